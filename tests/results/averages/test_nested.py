"""Balanced averages of nested factors are those of R's emmeans (reference/nested.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm

R = json.loads((Path(__file__).parents[2] / "reference" / "nested.json").read_text())


def fitted(formula, table="two"):
    return rm.rlm(formula, pd.DataFrame(R["tables"][table]), loss="squared", cov_type="rhat")


@pytest.mark.filterwarnings("ignore:No estimate for", "ignore:.* is nested in")
@pytest.mark.parametrize("case", R["cases"], ids=lambda x: f"{x['formula']}: {x['factor']}")
def test_means(case):
    found = fitted(case["formula"], case["table"]).avg_predictions(case["factor"], balanced=True)
    assert found[case["factor"]].tolist() == case["levels"]
    for name in ("estimate", "std_error"):
        assert_allclose(found[name], np.array(case[name], dtype=float), rtol=1e-8)


def test_comparisons_and_slopes_use_the_same_grid():
    fit = fitted("y ~ town/school * x", "three")
    means = fit.avg_predictions("town", at={"x": [0, 1]}, balanced=True).estimate.to_numpy()
    gaps = fit.avg_comparisons("town", at={"x": 0}, balanced=True)
    assert np.isfinite(means).all()
    assert_allclose(gaps.estimate, means[1:3] - means[0])
    assert_allclose(fit.avg_slopes(by="town", balanced=True).estimate, means[3:] - means[:3])


def test_a_nesting_that_the_formula_does_not_state_is_told():
    with pytest.warns(rm.RobustmWarning, match="'sub' is nested in 'grp'"):
        fitted("y ~ grp + sub").avg_comparisons("grp", balanced=True)


def test_pairs_that_do_not_exist_have_no_estimate():
    with pytest.warns(rm.RobustmWarning, match="do not determine"):
        found = fitted("y ~ grp/sub").avg_predictions(["grp", "sub"], balanced=True)
    cells = pd.DataFrame(R["tables"]["two"]).groupby(["grp", "sub"]).y.mean()
    assert_allclose(found.estimate.dropna(), cells)


def test_two_names_for_one_factor_are_not_a_nest():
    data = pd.DataFrame(R["tables"]["two"]).assign(copy=lambda x: x["sub"].str.upper())
    with pytest.warns(rm.RobustmWarning, match="do not determine"):
        found = rm.rlm("y ~ sub + copy", data).avg_comparisons("sub", balanced=True)
    assert found.estimate.isna().all()


def test_many_full_nests_need_no_joint_grid():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (400, 30))).add_prefix("d")
    formula = f"y ~ g/({' + '.join(data)})"
    fit = rm.rlm(formula, data.assign(g=["a", "b"] * 200, y=rng.normal(size=400)))
    middle = pd.DataFrame(0.5, range(2), data.columns).assign(g=["a", "b"])
    assert_allclose(fit.avg_predictions("g", balanced=True).estimate, fit.predict(middle))
