"""The default allows for the serial correlation that it finds, and for noise that wanders."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.studies import default_intervals as study
from tests.studies.dependent import autoregression, generator
from tests.studies.grouped import load, shuffled

TIMES = {
    "year": lambda n: 1700 + np.arange(n),
    "when": lambda n: pd.date_range("2001-01-01", periods=n, freq="MS"),
    "text": lambda n: pd.date_range("2001-01-01", periods=n).astype(str),
    "quarter": lambda n: pd.period_range("1950Q1", periods=n, freq="Q"),
}


def correlated(n=200):
    x, noise = autoregression(generator("correlated", n).normal(size=(2, n + 100)), 0.7)
    return pd.DataFrame({"x": x, "y": x + noise})


def test_lake_huron_gets_the_interval_of_its_time():
    lake = load("datasets", "LakeHuron")
    told = rm.rlm_adaptive("value ~ time", lake, time="time")
    for data in (lake, shuffled("datasets", "LakeHuron")):
        fit = rm.rlm_adaptive("value ~ time", data)
        assert_allclose(fit.conf_int(), told.conf_int(), rtol=1e-6)
        assert fit.pvalues["time"] > 0.05
        assert not fit.diagnostics().warnings


@pytest.mark.parametrize("name", TIMES)
def test_shuffled_rows_go_by_their_time_column(name):
    data = correlated().assign(**{name: TIMES[name](200)})
    fit = rm.rlm_adaptive("y ~ x", data.sample(frac=1, random_state=0))
    assert (fit.cov_type, fit._fit.dependence.names) == ("HAC", (name,))
    assert_allclose(fit.bse, rm.rlm_adaptive("y ~ x", data, time=np.arange(200)).bse, rtol=0.01)


@pytest.mark.parametrize("fitter", [rm.rlm_adaptive_fit, rm.rlm_fit, rm.rq_fit])
def test_arrays_go_by_their_order(fitter):
    data = correlated().assign(one=1.0)
    assert fitter(data[["one", "x"]].to_numpy(), data.y.to_numpy()).cov_type == "HAC"


def test_a_dask_frame_allows_for_the_series_in_its_sample():
    data = correlated()
    fit = rm.rlm_adaptive("y ~ x", dd.from_pandas(data, npartitions=3))
    assert fit.cov_type == "HAC"
    assert_allclose(fit.bse, rm.rlm_adaptive("y ~ x", data).bse, rtol=1e-4)


def test_unrelated_real_series_are_seldom_significant():
    pairs = list(itertools.permutations(study.values_of("tuning"), 2))[::7]
    found = [
        rm.rlm_adaptive("y ~ x", {"y": y[:n], "x": x[:n]}).pvalues["x"] < 0.05
        for y, x in pairs
        if (n := min(len(y), len(x), 100))
    ]
    assert np.mean(found) <= 0.1


def test_random_walks_are_seldom_significant():
    walks = generator("walks", 0).normal(size=(150, 2, 120)).cumsum(axis=2)
    fits = [rm.rlm_adaptive("y ~ x", {"y": y, "x": x}) for y, x in walks]
    assert np.mean([fit.pvalues["x"] < 0.05 for fit in fits]) <= 0.1


def test_a_predictor_that_does_not_wander_keeps_its_interval():
    rng = generator("planted", 0)
    x, walk = rng.normal(size=300), rng.normal(size=300).cumsum()
    fit = rm.rlm_adaptive("y ~ x", {"x": x, "y": x + walk})
    assert_allclose(fit.bse["x"], fit.with_cov("HAC").bse["x"], rtol=0.05)


def test_a_pinned_covariance_is_kept_with_a_warning():
    x = load("datasets", "austres").value.to_numpy()
    data = pd.DataFrame({"gdp": load("AER", "USMacroG").gdp[: len(x)], "x": x})
    fit, pinned = (rm.rlm_adaptive("gdp ~ x", data, cov_type=x) for x in ("auto", "uneven"))
    assert pinned.cov_type == "uneven"
    assert "serial_correlation" in pinned.diagnostics().warnings
    assert "serial_correlation" in fit.diagnostics().notes


@pytest.mark.parametrize(
    ("package", "item", "formula"),
    [
        ("HistData", "Galton", "child ~ parent"),
        ("datasets", "cars", "dist ~ speed"),
        ("datasets", "faithful", "eruptions ~ waiting"),
    ],
)
def test_a_sorted_table_is_no_series(package, item, formula):
    rows = shuffled(package, item)
    tables = [rows.sort_values(by, kind="stable") for by in formula.split(" ~ ")]
    for data in tables + [load(package, item)] * (item == "Galton"):
        assert rm.rlm_adaptive(formula, data).cov_type != "HAC"


def test_a_survey_with_its_zeros_at_the_end_is_no_series():
    formula = "visits ~ gender + age + income + illness + reduced + health + private"
    assert rm.rlm_adaptive(formula, load("AER", "DoctorVisits")).cov_type == "uneven"


def test_times_that_differ_by_rounding_are_one_period():
    unit, step = np.indices((6, 60)).reshape(2, -1)
    x, y = generator("rounding", 0).normal(size=(2, 360))
    data = pd.DataFrame({"x": x, "y": y, "t": np.where(unit % 2, step / 10, step * 0.1)})
    fit, whole = (rm.rlm_adaptive("y ~ x", data, time=time) for time in ("t", step))
    assert_allclose(fit.conf_int(), whole.conf_int())
