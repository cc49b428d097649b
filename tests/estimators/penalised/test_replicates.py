"""A penalty is tuned by leaving out whole samples, and takes no account of the levels' names."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.studies import replicates as study

penalties = pytest.mark.parametrize("penalty", ["ridge", "lasso"])


@penalties
def test_scans_of_one_sample_are_left_out_together(penalty):
    design = study.DESIGNS["tuning"][0]
    covers, ratio, sets = np.mean([study.judged(design, penalty, k) for k in range(8)], axis=0)
    assert sets == 30
    assert covers > 0.85
    assert 0.8 < ratio < 1.2


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_ridge_leaves_out_groups_as_refits_do(loss):
    rng = np.random.default_rng(0)
    X, g = rng.normal(size=(60, 8)), rng.permutation(np.arange(60) % 14)
    X = np.c_[np.ones(60), (X - X.mean(axis=0)) / X.std(axis=0)]
    y = X[:, 1] + rng.normal(size=14)[g] + rng.normal(size=60)
    # At so large a threshold Huber's fit is least squares, by another route.
    options = {"grid": [1e3]} if loss == "huber" else {"loss": loss}
    fit = rm.rlm_adaptive_fit(X, y, penalty="ridge", strength=5, groups=g, **options)
    left_out = np.empty(60)
    for k in range(14):
        rest, penalty = X[g != k], np.diag([0.0] + [5.0] * 8)
        beta = np.linalg.solve(rest.T @ rest + penalty, rest.T @ y[g != k])
        left_out[g == k] = y[g == k] - X[g == k] @ beta
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.augment()[".loo_resid"], left_out, atol=1e-8)
        assert "each of 14 sets" in " ".join(str(each.summary()).split())


@penalties
def test_frequencies_are_copies(penalty):
    table, _ = study.scanned((30, 1, 50, 0.0, 0.0), 0)
    counts = 1 + np.arange(30) % 3
    fit = rm.rlm_adaptive("y ~ .", table, penalty=penalty, freq_weights=counts)
    repeated = rm.rlm_adaptive("y ~ .", table.iloc[np.arange(30).repeat(counts)], penalty=penalty)
    assert_allclose(fit.params, repeated.params, atol=1e-7)
    assert fit.diagnostics().notes == ("repeated_rows",)


@penalties
def test_the_cells_of_factors_and_two_responses_are_no_copies(penalty):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 60))).add_prefix("x").assign(g=np.arange(100) % 20)
    for formula in (
        "x0 ~ factor(g)",
        "I(x0 + x1 > 0) ~ . - g",
        "x0 ~ poly(x1, 8)",
        "x0 ~ factor(g) * x1",
        "I(x0 > 0) ~ factor(g)",
    ):
        found = rm.rlm_adaptive(formula, data, penalty=penalty).diagnostics()
        assert "repeated_rows" not in found.flags


@penalties
def test_lags_take_their_time(penalty):
    x, noise = np.random.default_rng(0).normal(size=(2, 120))
    data = pd.DataFrame({"t": np.arange(120), "x": x, "y": 2 * np.roll(x, 1) + noise})
    fit = rm.rlm_adaptive("y ~ lag(x) + x", data, time="t", penalty=penalty)
    assert fit.params["lag(x)"] == pytest.approx(2, abs=0.4)


@penalties
@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ g * x", "y ~ g * h"])
def test_the_names_of_levels_do_not_change_the_fit(penalty, formula):
    rng = np.random.default_rng(0)
    level, x = np.arange(200) % 20, rng.normal(size=200)
    data = pd.DataFrame({"x": x, "y": 3 * (level == 0) + x + rng.normal(size=200)})
    data["h"] = rng.choice(list("uvw"), 200)
    first, last = (
        rm.rlm_adaptive(formula, data.assign(g=[f"l{k:02}" for k in names]), penalty=penalty)
        for names in (level, 19 - level)
    )
    assert_allclose(first.fittedvalues, last.fittedvalues, atol=1e-6)
    assert first.fittedvalues.groupby(level).mean().idxmax() == 0
    assert_allclose(first.predict(first.augment()), first.fittedvalues, atol=1e-9)
