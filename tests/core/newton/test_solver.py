"""The solver reaches the optimum, whatever the shape, threshold or coding of the problem."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.newton.line_search import huber_step
from robustm.losses import huber
from tests.helpers import CONVEX, draw, gradient_share

# Near least absolute deviations tr(V) is 0, which is warned of.
pytestmark = pytest.mark.filterwarnings("ignore:tr.V. is 0")

seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(st.integers(1, 25), st.integers(2, 60)).map(lambda s: (s[0] + s[1], s[0]))
losses = st.sampled_from(CONVEX)


@settings(max_examples=150)
@given(seeds, shapes, losses, st.floats(-4, 3))
def test_the_gradient_vanishes(seed, shape, loss, log_threshold):
    X, y = draw(seed, *shape, df=1)
    fit = rm.rlm_fit(X, y, loss=loss, threshold=10**log_threshold)
    assert fit.converged
    assert gradient_share(X, y, fit.params, fit.threshold, loss) < 1e-8


@settings(max_examples=40)
@given(seeds, losses, st.floats(-3, 1))
@pytest.mark.filterwarnings("ignore:.*exactly on one plane")
def test_the_gradient_vanishes_with_rare_levels_and_ties(seed, loss, log_threshold):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(50), np.eye(15)[rng.integers(15, size=50), 1:]])
    y = np.round(4 * rng.standard_cauchy(50))
    fit = rm.rlm_fit(X, y, loss=loss, threshold=10**log_threshold)
    assert fit.converged
    assert gradient_share(X, y, fit.params, fit.threshold, loss) < 1e-8


@pytest.mark.parametrize("loss", ["huber", "pseudo_huber"])
@pytest.mark.parametrize(("n", "p"), [(200, 190), (500, 150), (30_000, 4)])
def test_every_point_of_a_large_path_is_optimal(n, p, loss):
    X, y = draw(5, n, p)
    fit = rm.rlm_adaptive_fit(X, y, loss=loss, grid=np.geomspace(1e-3, 1e3, 25), rule="argmin")
    q = np.linalg.qr(X)[0]
    for threshold, params in fit.coef_path.iterrows():
        psi = getattr(rm.losses, loss).psi((y - X @ params.to_numpy()) / threshold)
        assert np.linalg.norm(q.T @ psi) < 1e-8 * np.linalg.norm(psi)


@settings(max_examples=25)
@given(seeds, shapes, losses)
def test_a_path_equals_separate_fits(seed, shape, loss):
    X, y = draw(seed, *shape)
    fit = rm.rlm_adaptive_fit(X, y, loss=loss, grid=[0.3, 0.8, 2, 9, np.inf])
    for row, (threshold, params) in zip(
        fit.path.itertuples(), fit.coef_path.iterrows(), strict=True
    ):
        alone = rm.rlm_fit(X, y, loss=loss, threshold=threshold)
        assert_allclose(params, alone.params, rtol=1e-6, atol=1e-6)
        assert_allclose(row.trace_v, alone.trace_v, rtol=1e-5, atol=1e-7)


@settings(max_examples=60)
@given(seeds, shapes, losses, st.sampled_from([1e-8, -3.0, 1e8]))
def test_a_tuned_fit_is_equivariant(seed, shape, loss, factor):
    X, y = draw(seed, *shape)
    rng = np.random.default_rng(seed + 1)
    n, p = shape
    order, shift = rng.permutation(n), 100 * rng.normal(size=p)
    mixing = np.linalg.qr(rng.normal(size=(p, p)))[0] * rng.uniform(0.1, 10, p)
    fit = rm.rlm_adaptive_fit(X, y, loss=loss)
    moved = rm.rlm_adaptive_fit((X @ mixing)[order], factor * (y + X @ shift)[order], loss=loss)
    assert_allclose(moved.threshold, abs(factor) * fit.threshold, rtol=1e-7)
    assert_allclose(moved.risk_adjusted, factor**2 * fit.risk_adjusted, rtol=1e-6)
    assert_allclose(mixing @ moved.params / factor - shift, fit.params, rtol=1e-6, atol=1e-6)


@settings(max_examples=40)
@given(seeds)
def test_a_flat_loss_still_has_one_answer(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(40), np.eye(10)[np.arange(40) % 10, 1:]])
    y, shift, order = 5 * rng.standard_cauchy(40), 50 * rng.normal(size=10), rng.permutation(40)
    fit = rm.rlm_fit(X, y, threshold=0.2)
    moved = rm.rlm_fit(X[order], (y + X @ shift)[order], threshold=0.2)
    assert_allclose(moved.params - shift, fit.params, atol=1e-6)
    assert moved.trace_v == fit.trace_v


def test_a_tiny_threshold_gives_least_absolute_deviations():
    from scipy.optimize import linprog

    X, y = draw(6, 60, 5)
    program = linprog(-y, A_eq=X.T, b_eq=np.zeros(5), bounds=(-1, 1))
    assert_allclose(rm.rlm_fit(X, y, threshold=1e-9).params, -program.eqlin.marginals, atol=1e-7)


@given(seeds)
def test_the_line_search_is_exact(seed):
    resid, move = np.random.default_rng(seed).standard_cauchy((2, 30))
    move *= np.sign(move @ huber.psi(resid))
    descent = move @ huber.psi(resid)
    step = huber_step(resid, move, 1.0, descent)
    assert abs(move @ huber.psi(resid - step * move)) < 1e-9 * np.abs(move).sum()
