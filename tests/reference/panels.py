"""Writes panels.json: pyfixest's least squares on real panels, with unit and time effects.

Run from the repository's root: python -m tests.reference.panels   (needs pyfixest 0.60)
"""

import json
from pathlib import Path

import pandas as pd

from robustm._design import build_design
from tests.studies.grouped import PANELS, load


def reference(package, item, formula, unit, time):
    import pyfixest

    design = build_design(formula, load(package, item))  # which tests/design checks against R
    data = pd.DataFrame(design.X[:, 1:]).add_prefix("x")
    slopes, used = " + ".join(data), design.rows.frame()
    data = data.assign(y=design.y, unit=used[unit].factorize()[0], time=used[time].factorize()[0])
    plain, closely = pyfixest.ssc(k_adj=False, G_adj=False), pyfixest.MapDemeaner(fixef_tol=1e-10)
    fit, jackknife = (
        pyfixest.feols(f"y ~ {slopes} | unit + time", data, demeaner=closely, **options)
        for options in ({"vcov": "iid"}, {"vcov": {"CRV3": "unit"}, "ssc": plain})
    )
    found = {"coef": fit.coef(), "se": fit.se(), "jackknife_se": jackknife.se()}
    return {name: values.tolist() for name, values in found.items()}


if __name__ == "__main__":
    every = {panel[1]: reference(*panel) for panels in PANELS.values() for panel in panels}
    Path(__file__).with_suffix(".json").write_text(json.dumps(every) + "\n")
