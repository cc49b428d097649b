"""Rows that never form Q, and step in single precision, give the fits of those that do neither."""

import gc
import pickle
import weakref
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.rows.dense.factored import FactoredRows

pytestmark = pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")


def draw(p, n=2900, kind="normal"):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(n, p))
    if kind == "correlated":
        X = X + 2 * rng.normal(size=(n, 1)) * (np.arange(p) < 20)
    if kind == "rare levels":  # some have no inlier, so the Hessian is singular
        X[:, -30:] = np.arange(n)[:, None] // 2 == np.arange(30)
    X[:, 0] = 1.0
    y = X @ rng.normal(size=p) / np.sqrt(p) + rng.standard_t(2, n)
    if kind == "units":
        X[:, 1:] = (X[:, 1:] + 100) * 10.0 ** rng.integers(-50, 50, p - 1)
        y *= 1e45
    if kind == "fill value":
        y[7] = 1e40
    if kind == "uneven":
        y += 3 * np.abs(X[:, 1]) * rng.normal(size=n)
    return X, y


@contextmanager
def plainly():
    with (
        patch("robustm._core.rows.dense.factored.suits", lambda design: False),
        patch("robustm._core.shortcuts.lockstep.suits", lambda rows: False),
    ):
        yield


def assert_same(fit, plain):
    assert isinstance(fit._fit.held_rows, FactoredRows) or not fit._fit.estimate.convex
    assert not isinstance(plain._fit.held_rows, FactoredRows)
    assert fit.cov_type == plain.cov_type
    assert_allclose((fit.params - plain.params) / plain.bse.fillna(1), 0, atol=1e-8)
    assert_allclose(fit.bse, plain.bse, rtol=1e-8)


@pytest.mark.parametrize("p", [45, 210])
@pytest.mark.parametrize(
    "kind", ["normal", "correlated", "rare levels", "units", "fill value", "uneven"]
)
def test_the_default_fit_and_its_checks(kind, p):
    X, y = draw(p, kind=kind)
    fit = rm.rlm_adaptive_fit(X, y)
    with plainly():
        plain = rm.rlm_adaptive_fit(X, y)
        expected = plain.diagnostics()
    assert_same(fit, plain)
    assert_allclose([fit.threshold, fit.risk], [plain.threshold, plain.risk], rtol=1e-8)
    found = fit.diagnostics()
    assert found.flags == expected.flags
    assert_allclose(found.threshold_range, expected.threshold_range, rtol=1e-8)
    assert_allclose(found.risk_se, expected.risk_se, rtol=1e-5)  # it rests on rough leverages
    psi, q = fit.resid.clip(-fit.threshold, fit.threshold), np.linalg.qr(X / np.abs(X).max(0))[0]
    assert np.linalg.norm(psi @ q) < 1e-10 * np.linalg.norm(psi)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (rm.rlm_adaptive_fit, {"loss": "pseudo_huber"}),
        (rm.rlm_adaptive_fit, {"target": "mean"}),
        (rm.rlm_adaptive_fit, {"weights": np.arange(2900) % 3 + 1}),
        (rm.rlm_adaptive_fit, {"groups": np.arange(2900) % 70}),
        (rm.rlm_adaptive_fit, {"time": np.arange(2900)[::-1]}),
        (rm.rlm_fit, {"cov_type": "H3"}),
        (rm.rlm_fit, {"loss": "bisquare"}),
        (rm.rq_fit, {"tau": 0.4}),
    ],
)
def test_other_fits_and_what_they_say_of_each_row(call, options):
    X, y = draw(42, kind="correlated")
    fit = call(X, y, **options)
    with plainly():
        plain = call(X, y, **options)
    assert_same(fit, plain)
    assert str(fit.summary()) == str(plain.summary())
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(each.augment(), plain.augment(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("p", [45, 14])
def test_the_checks_of_random_effects_count_the_groups_in_the_leverages(p):
    X, y = draw(p, n=7200)
    pairs = np.arange(len(y)) // 2
    data = pd.DataFrame(X[:, 1:]).add_prefix("x")
    formula = f"y ~ {' + '.join(data.columns)} + (1 | pair)"
    data = data.assign(y=y + 2 * np.random.default_rng(0).normal(size=len(y))[pairs], pair=pairs)
    fit = rm.rlm_adaptive(formula, data)
    with plainly():
        plain = rm.rlm_adaptive(formula, data)
    assert_same(fit, plain)
    assert_allclose(fit.diagnostics().risk_se, plain.diagnostics().risk_se, rtol=1e-7)
    assert str(fit.summary()) == str(plain.summary())


def test_least_squares_is_that_of_statsmodels():
    X, y = draw(45, kind="correlated")
    fit, ols = rm.rlm_fit(X, y, loss="squared", cov_type="rhat"), sm.OLS(y, X).fit()
    assert_allclose([fit.params, fit.bse], [ols.params, ols.bse], rtol=1e-10)
    assert_allclose(fit.augment()[".leverage"], ols.get_influence().hat_matrix_diag, rtol=1e-11)


def test_q_is_formed_only_for_a_design_that_is_ill_conditioned():
    X, y = draw(45)
    fit = rm.rlm_adaptive_fit(X, y)
    fit.summary()
    assert "_formed" not in vars(fit._fit.held_rows)
    X[:, 2] = X[:, 1] + 0.02 * X[:, 2]
    assert not isinstance(rm.rlm_adaptive_fit(X, y)._fit.held_rows, FactoredRows)


def test_a_fit_frees_its_rows_without_the_collector():
    fit = rm.rlm_adaptive_fit(*draw(45))
    fit.summary()
    gc.disable()
    try:
        rows = weakref.ref(fit._fit.held_rows)
        del fit
        assert rows() is None
    finally:
        gc.enable()
