"""A real array, by the options of rlm_many, by every method of its result.

As in `sweep`, each cell must give finite numbers, or else say why not. For all of them:
python -m tests.studies.many_sweep
"""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd

import robustm as rm
from robustm._estimators.many import findings
from tests.studies import many, sweep

FORMULAS = (
    "~ kind + x",
    "~ after * kind",
    "~ after | pair",
    "~ poly(x, 2) + offset(x)",
    "~ 0 + kind",
    "~ 1",
    "~ after + factor(pair) + I(2 * after)",
    "~ x | pair + after",
)
OPTIONS = {
    "default": {},
    "missing cells": {"change": lambda y, rng: np.where(rng.random(y.shape) < 0.3, np.nan, y)},
    "squared": {"loss": "squared"},
    "squared, uneven": {"loss": "squared", "cov_type": "uneven"},
    "rhat": {"cov_type": "rhat"},
    "weights": {"weights": "W"},
    "subset": {"subset": "pair %% 4 > 0"},
    "rounded": {"change": lambda y, rng: np.round(y)},
    "wild cells": {"change": lambda y, rng: y + 1e9 * (rng.random(y.shape) < 0.05)},
    "far from 0": {"change": lambda y, rng: y + 1e9},
    "mostly empty": {"change": lambda y, rng: np.where(rng.random(y.shape) < 0.8, np.nan, y)},
}


def _plot(fit):
    from matplotlib import pyplot

    figure = fit.plot(term=_contrast(fit))
    figure.canvas.draw()
    pyplot.close(figure)
    return []


def _first(fit):
    return np.eye(fit.params.shape[1])[fit._record.withheld.index("")]


def _contrast(fit):
    """A design with nothing but means, or confounded, has no default term to rank by."""
    if findings.main_term(fit._record) in findings.untested(fit._record):
        return f"{fit.params.columns[fit._record.withheld.index('')]} = 0"
    return None


METHODS = {
    **{
        x: lambda fit, x=x: getattr(fit, x) for x in ("params", "bse", "tvalues", "pvalues", "nobs")
    },
    "threshold": lambda fit: 1 / fit.threshold,
    "reasons": lambda fit: [1 / len(reason) for reason in fit.reasons],
    "tidy": lambda fit: fit.tidy(0.1, "bonferroni"),
    "t_test": lambda fit: fit.t_test(_first(fit)),
    "anova": lambda fit: fit.anova(),
    "methods": lambda fit: sweep._text(fit.methods()),
    "top": lambda fit: fit.top(_contrast(fit)),
    "summary": lambda fit: sweep._text(
        str(x := fit.summary()) + x.as_html() + x.as_latex() + x.as_markdown()
    ),
    "pickle": lambda fit: pickle.loads(pickle.dumps(fit)).tidy(),
    "plot": _plot,
    "report": sweep._report,
}


def fitted(formula, count, option):
    rng, options, place = np.random.default_rng(0), dict(OPTIONS[option]), np.arange(32)
    data = pd.DataFrame({"kind": np.repeat(list("abc"), [6, 10, 16]), "x": rng.normal(size=32)})
    data = data.assign(pair=place // 2, after=place % 2, W=1 + place % 7 / 3)
    y = options.pop("change", lambda y, _: y)(many.array("NCI60")[:32, :count], rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.RobustmWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return rm.rlm_many(formula, data, responses=y, **options)


def _explained(fit, found):
    """Each missing number must be of a response that has a reason, or of a term that has one."""
    aliased = list(findings.untested(fit._record))
    if "response" in found:
        found = found[found["df_num"] > 0] if "df_num" in found else found  # as in a single fit
        found = found[~found["term"].isin(aliased)].set_index("response")
    found = (
        pd.DataFrame(found)
        .drop(columns=aliased, errors="ignore")
        .drop(fit.reasons.index, errors="ignore")
    )
    return np.isfinite(sweep.numbers_in(found)).all()


def faults(formula, count, option, methods=METHODS):
    found = {}
    try:
        fit = fitted(formula, count, option)
    except Exception as fault:
        return {"fit": repr(fault)}
    for name in methods:
        try:
            end, said = sweep.outcome(
                lambda x=name: METHODS[x](fit), lambda x=name: _explained(fit, METHODS[x](fit))
            )
        except Exception as fault:
            end, said = "refused", repr(fault)
        if end == "refused":  # none of these calls gives a reason to
            found[name] = said
    return found


if __name__ == "__main__":
    cells, failed = list(itertools.product(FORMULAS, (3, 300), OPTIONS)), 0
    for place, cell in enumerate(cells):
        if found := faults(*cell, [x for x in METHODS if x not in sweep.DRAWN or place % 3 == 0]):
            failed += 1
            print(*cell, found, flush=True)
    print(len(cells), "fits, of which", failed, "met a fault")
