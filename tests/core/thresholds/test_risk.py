import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.helpers import CONVEX, draw, psi_of


def trace_by_differences(X, y, threshold, loss):
    def psi(response):
        fit = rm.rlm_fit(X, response, loss=loss, threshold=threshold)
        return psi_of(X, response, fit.params, threshold, loss)

    steps = 1e-4 * np.eye(len(y))
    return sum((psi(y + h)[i] - psi(y - h)[i]) / 2e-4 for i, h in enumerate(steps))


@pytest.mark.parametrize("loss", CONVEX)
def test_the_trace_equals_finite_differences(loss):
    X, y = draw(7, 40, 8)
    fit = rm.rlm_fit(X, y, loss=loss, threshold=0.9)
    trace = trace_by_differences(X, y, 0.9, loss)
    assert_allclose(fit.trace_v, trace, rtol=1e-5)
    assert_allclose(fit.risk, 8 * np.sum(psi_of(X, y, fit.params, 0.9, loss) ** 2) / trace**2, 1e-4)


def test_the_trace_subtracts_only_the_rank_of_the_inliers():
    X, y = draw(8, 30, 3)
    X = np.column_stack([X, np.arange(30) < 2])
    y[:2] = -40, 40
    fit = rm.rlm_fit(X, y, threshold=1.0)
    assert fit.trace_v == (fit.resid.abs() <= 1).sum() - 3
    assert_allclose(fit.trace_v, trace_by_differences(X, y, 1.0, "huber"), rtol=1e-6)


@pytest.mark.parametrize("name", ["huber", "log_cosh"])
def test_the_monte_carlo_trace_is_close_and_repeatable(name):
    X, y = draw(9, 300, 60)
    known = getattr(rm.losses, name)
    blind = rm.losses.Loss(known.rho, known.psi)
    exact, guessed = (rm.rlm_fit(X, y, loss=loss, threshold=1.0) for loss in (known, blind))
    assert_allclose(guessed.params, exact.params, atol=1e-8)
    assert guessed.trace_v != exact.trace_v
    assert_allclose(guessed.trace_v, exact.trace_v, rtol=0.04)  # 3 standard errors
    backwards = rm.rlm_fit(X[::-1], y[::-1], loss=blind, threshold=1.0)
    assert_allclose(backwards.trace_v, guessed.trace_v, rtol=1e-5)


def test_r_hat_matches_the_true_risk_and_its_limit():
    rng = np.random.default_rng(10)
    fits = [
        rm.rlm_fit(rng.normal(size=(1000, 300)), rng.standard_t(2, 1000), threshold=1.0)
        for _ in range(16)
    ]
    estimated = np.mean([fit.risk for fit in fits])
    assert_allclose(estimated, np.mean([(fit.params**2).sum() for fit in fits]), rtol=0.1)
    assert_allclose(estimated, 1.00717, rtol=0.1)  # alpha^2 by quadrature


def test_without_spare_inliers_the_risk_is_infinite():
    with pytest.warns(rm.RobustmWarning, match=r"tr\(V\) is 0"):
        fit = rm.rlm_fit(*draw(0, 31, 3), threshold=1e-7)
    assert (fit.trace_v, fit.risk) == (0, np.inf)
    for kind in ("rhat", "sandwich"):
        assert np.isinf(fit.with_cov(kind).conf_int()).all(axis=None)
    assert fit.pvalues.isna().all()
    assert "unstable_risk" in str(fit.summary())


@pytest.mark.parametrize("loss", ["huber", "fair"])
def test_no_square_matrix_of_the_rows_is_formed(loss):
    X, y = draw(0, 20_000, 3)
    tracemalloc.start()
    rm.rlm_adaptive_fit(X, y, loss=loss, cov_type="sandwich").summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * y.nbytes
