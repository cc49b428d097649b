"""One value such as 1e20 does no more harm than an ordinary outlier."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.helpers import our_warnings
from tests.studies import sweep

NOT_ROBUST = ("squared", "mean")
OPTIONS = [
    name
    for name, (_, options) in sweep.OPTIONS.items()
    if not name.startswith(NOT_ROBUST) and set(options) <= {"loss", "penalty", "tau", "method"}
]


def spoilt(value, n=100):
    x, z, noise = np.random.default_rng(n).normal(size=(3, n))
    data = pd.DataFrame({"x": x, "z": z, "g": np.arange(n) % 5, "y": x + noise})
    data.loc[3, "y"] = value
    return data


@pytest.mark.parametrize("n", [25, 100])
@pytest.mark.parametrize("option", OPTIONS)
def test_every_estimator_fits_as_with_an_ordinary_outlier(option, n):
    fitter, options = sweep.OPTIONS[option]
    usual = fitter("y ~ x + z", spoilt(1e3, n), **options)
    for value in (1e15, 1e20, 9.97e36):
        fit = fitter("y ~ x + z", spoilt(value, n), **options)
        assert_allclose(fit.params, usual.params, atol=1e-3)
        if "penalty" not in options:
            assert_allclose(fit.bse, usual.bse, rtol=0.01)
        assert fit.resid[3] == pytest.approx(value)
        if not fit.tau:
            band = fit.predict(spoilt(0, n)[:1], interval="prediction", alpha=0.1)
            assert 2 < (band.upper - band.lower).item() < 7


@pytest.mark.parametrize("tau", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | g"])
@pytest.mark.parametrize("value", [1e20, -1e20])
def test_a_quantile_keeps_its_share_of_rows_below(tau, formula, value):
    fit = rm.rq(formula, spoilt(value, 200), tau=tau)
    assert abs((fit.resid < 0).mean() - tau) < 0.05
    assert abs(fit.params["x"] - 1) < 0.3


def test_a_quantile_of_a_dask_frame_is_that_in_memory():
    data = spoilt(1e20)
    assert_allclose(rm.rq("y ~ x", dd.from_pandas(data, 3)).params, rm.rq("y ~ x", data).params)


def test_the_bisquare_with_absorbed_effects_finds_its_way_back():
    assert abs(rm.rlm("y ~ x | g", spoilt(1e20), loss="bisquare").params["x"] - 1) < 0.3


@pytest.mark.parametrize("formula", ["y ~ x | pair", "y ~ x + factor(pair)"])
@pytest.mark.parametrize("value", [1e15, 1e20])
def test_a_pair_that_holds_the_value_spoils_no_other(formula, value):
    tables = (spoilt(x, 40).assign(pair=np.arange(40) // 2) for x in (value, 1e3))
    fit, usual = (rm.rlm_adaptive(formula, x, cov_type="rhat") for x in tables)
    assert_allclose(fit.conf_int().loc["x"], usual.conf_int().loc["x"], rtol=1e-4)


def test_a_penalised_fit_of_the_mean_keeps_the_value():
    fit = rm.rlm_adaptive("y ~ x + z", spoilt(1e20), penalty="ridge", loss="squared")
    assert fit.fittedvalues.mean() == pytest.approx(1e18)


@pytest.mark.parametrize("value", [99999999999, -999])
def test_a_fit_of_the_mean_points_to_the_value(value):
    with our_warnings() as heard:
        fit = rm.rlm_adaptive("y ~ x", spoilt(value), target="mean")
    assert [f"Row 3 has y = {value}," in str(x.message) for x in heard] == [True]
    assert fit.diagnostics().warnings == ("wild_response",)
    assert "wild_response" in rm.rlm("y ~ x", spoilt(value), loss="squared").diagnostics().warnings
    assert "wild_response" not in rm.rlm_adaptive("y ~ x", spoilt(value)).diagnostics().flags
