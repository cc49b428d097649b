"""With the squared loss, balanced averages are those of R's emmeans (reference/emmeans.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm

R = json.loads((Path(__file__).parents[2] / "reference" / "emmeans.json").read_text())
NUMBERS = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
pytestmark = pytest.mark.filterwarnings("ignore:No estimate for")


def each_model(models):
    return pytest.mark.parametrize("model", models, ids=lambda m: f"{m['table']}: {m['formula']}")


def fitted(model):
    data = pd.DataFrame(R["tables"][model["table"]])
    return rm.rlm(model["formula"], data, loss="squared", cov_type="rhat", weights=model["weights"])


def assert_same(found, expected, rtol):
    for name, values in expected.items():
        if name in NUMBERS:
            # R's ptukey is good to about 1e-8, and its qtukey to four decimals.
            wanted = np.array(values, dtype=float)
            slack = {"p_value": 2e-8, "conf_low": 1, "conf_high": 1}.get(name, 0)
            atol = slack if name == "p_value" else slack * rtol * found.std_error.max()
            assert_allclose(found[name], wanted, rtol=rtol, atol=np.nan_to_num(atol), err_msg=name)
        else:
            assert (
                found[name].map(lambda x: x if isinstance(x, str) else f"{x:g}").tolist() == values
            )


@each_model(R["models"])
def test_means(model):
    by = [name for name in (model["by"], model["factor"]) if name]
    found = fitted(model).avg_predictions(by, at=model["at"] or None, balanced=True)
    assert_same(found, model["means"], 1e-8)


@each_model(R["models"])
@pytest.mark.parametrize("adjust", ["tukey", "holm", "bonferroni", "fdr_bh"])
def test_pairs(model, adjust):
    options = dict(by=model["by"], at=model["at"] or None, balanced=True, adjust=adjust)
    found = fitted(model).avg_comparisons(model["factor"], pairwise=True, **options)
    levels = len(set(model["means"][model["factor"]]))
    # R lists the pairs by their later level.
    order = np.argsort([b * levels + a for a in range(levels) for b in range(a + 1, levels)])
    found = found.iloc[np.arange(len(found)).reshape(-1, len(order))[:, order].ravel()]
    assert_same(found, model["pairs"][adjust], 1e-4 if adjust == "tukey" else 1e-8)


@each_model([model for model in R["models"] if model["trend"]])
def test_trends(model):
    options = dict(by=model["factor"], at=model["at"] or None, balanced=True)
    found = fitted(model).avg_slopes(model["trend"], **options)
    assert_same(found, model["trends"], 1e-4)  # R takes a one-sided difference


def test_anova_of_several_fits():
    data = pd.DataFrame(R["tables"]["cars"])
    sides = ("wt * factor(cyl) + hp", "wt", "wt + factor(cyl)")
    large, *others = (
        rm.rlm(f"mpg ~ {side}", data, loss="squared", cov_type="rhat") for side in sides
    )
    found = large.anova(*others)
    assert found.index.tolist() == ["factor(cyl)", "hp + wt:factor(cyl)"]
    assert_allclose(found[["df_num", "statistic", "pvalue"]].T, list(R["nested"].values()))
