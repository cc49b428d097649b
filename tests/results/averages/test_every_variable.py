"""Calls that a newcomer makes: no variable to compare, and a response of two words."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm.exceptions import DataError, InputError


@pytest.fixture
def data():
    x, noise = np.random.default_rng(0).normal(size=(2, 240))
    return pd.DataFrame({"x": x, "g": [*"abc"] * 80, "u": np.arange(240) // 30, "y": x + noise})


def test_without_a_variable_each_is_compared(data):
    fit = rm.rlm("y ~ x + g | u", data)
    found = fit.avg_comparisons()
    assert found.contrast.tolist() == ["+1", "b - a", "c - a"]
    assert_allclose(found[["estimate", "std_error"]], np.c_[fit.params, fit.bse], rtol=1e-6)
    assert set(fit.avg_comparisons(by="g").term) == {"x"}
    assert set(fit.avg_comparisons(at={"x": [0, 1]}).term) == {"g"}
    assert fit.avg_comparisons(pairwise=True).contrast.tolist() == ["b - a", "c - a", "c - b"]
    with pytest.raises(InputError, match="No predictor is left"):
        rm.rlm("y ~ g", data).avg_comparisons(by="g")


def test_each_is_compared_at_each_quantile(data):
    fits = rm.rq("y ~ x + g", data, tau=[0.4, 0.6])
    slopes = fits.tidy().query("term != 'Intercept'")
    assert_allclose(fits.avg_comparisons().estimate, slopes.estimate)


@pytest.mark.parametrize("dtype", [object, pd.CategoricalDtype(["yes", "no"])])
def test_a_response_of_yes_and_no_gets_the_formula_to_write(data, dtype):
    data["y"] = pd.Series(np.where(data.y > 0, "yes", "no")).astype(dtype)
    with pytest.raises(DataError, match=r'write I\(y == "yes"\)'):
        rm.rlm("y ~ x", data)
    fit = rm.rlm('I(y == "yes") ~ 1', data, loss="squared")
    assert fit.params.item() == pytest.approx((data.y == "yes").mean())
