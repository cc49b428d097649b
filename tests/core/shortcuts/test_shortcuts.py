"""Stepping thresholds together, and letting go of those that cannot win, changes no answer."""

import pickle
import threading

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.rows.kinds import cluster_design
from robustm._core.thresholds import path
from robustm._core.thresholds.curve import PendingCurve
from tests.helpers import draw, gradient_share
from tests.studies.settings import NOISES, Setting
from tests.studies.shortcuts import (
    awkward,
    awkward_panel,
    differences,
    panel_gaps,
    with_and_without,
)

seeds = st.integers(0, 2**32 - 1)
noises = st.sampled_from([*NOISES, "rounded"])
rules = st.sampled_from(["stable", "argmin"])
designs = st.sampled_from(["normal", "factor", "binary", "t(6)"])


def problem(seed, n, p, noise, design):
    X, y = Setting(n, p, noise.replace("rounded", "t(2)"), design).draw(np.random.default_rng(seed))
    return X, np.round(5 * y) if noise == "rounded" else y


def assert_same_path(fast, plain):
    assert fast.converged
    assert_allclose(fast.path.threshold, plain.path.threshold, rtol=1e-8)
    assert fast.path.trace_v.equals(plain.path.trace_v)
    assert fast.path.eligible.equals(plain.path.eligible)
    assert_allclose(fast.path.risk, plain.path.risk, rtol=1e-7)
    assert_allclose(fast.conf_int(), plain.conf_int(), rtol=1e-6, atol=1e-8)


@settings(max_examples=60)
@given(seeds, st.integers(2600, 9000), st.sampled_from([2, 5, 30, 150]), noises, designs, rules)
def test_lockstep_and_rough_fits(seed, n, p, noise, design, rule):
    X, y = problem(seed, n, p, noise, design)
    y *= 1 + seed % 2 * np.abs(X[:, 1])
    fast, plain = with_and_without(X, y, {"rule": rule})
    assert not differences(fast, plain)
    assert_same_path(fast, plain)


@settings(max_examples=40)
@given(seeds)
@example(10531)  # 343 distinct rows, on which a small gradient hides a large error
@example(2677)  # thresholds far above the noise, and a start far from their fits
@example(10022)  # a small level moves much further than the first step suggests
@example(1019)  # the choice is at the end of a grid, with no row beyond it
def test_copied_rows_rare_levels_and_dominant_rows(seed):
    assert not differences(*with_and_without(*awkward(seed)))


@pytest.mark.parametrize("n", [500, 2600])
@pytest.mark.parametrize("seed", range(8))
def test_a_response_without_noise_is_an_exact_fit(seed, n):
    X, _ = draw(seed, n, 3)
    with pytest.warns(rm.RobustmWarning):
        fit = rm.rlm_adaptive_fit(X, X @ [1.0, -2.0, 0.3])
    assert "exact_fit" in fit.diagnostics().flags
    assert_allclose(fit.params, [1.0, -2.0, 0.3])


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize("n", [500, 3000])
def test_a_vast_threshold_is_least_squares(n, unit):
    X, y = draw(0, n, 3)
    fit = rm.rlm_adaptive_fit(X, y * unit, grid=[unit / 2, unit, 1e100, 1e160, np.inf])
    assert_allclose(fit.path.risk[2:4], fit.path.risk[4], rtol=1e-10)


def test_a_grid_on_which_no_threshold_has_enough_degrees_of_freedom():
    fast, plain = with_and_without(*draw(0, 6000, 4), {"grid": np.geomspace(0.05, 0.15, 8)})
    assert not plain.path.eligible.any()
    assert not differences(fast, plain)


@pytest.mark.parametrize("grid", [None, np.geomspace(0.5, 50, 40)])
def test_least_squares_is_reported_at_the_first_threshold_with_no_row_beyond(grid):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 4))
    fit = rm.rlm_adaptive_fit(X, rng.uniform(-1, 1, 4000), grid=grid)
    assert fit.threshold == fit.path.threshold[fit.path.downweighted == 0].min() < np.inf


def test_thresholds_that_cannot_win_wait_until_they_are_asked_for():
    X, y = draw(0, 20_000, 10)
    fit = rm.rlm_adaptive_fit(X, y)
    fit.summary()
    assert "_finished" not in vars(fit._fit.estimate.curve)
    assert isinstance(fit._fit.estimate.curve, PendingCurve)
    for threshold, params in pickle.loads(pickle.dumps(fit)).coef_path.iterrows():
        assert gradient_share(X, y, params, threshold) < 1e-10


@pytest.mark.parametrize(
    ("n", "p", "grid"), [(150_000, 5, None), (3200, 320, np.geomspace(1, 10, 60))]
)
def test_the_shortcuts_do_most_of_the_work_at_their_sizes(monkeypatch, n, p, grid):
    walked, solution = [], path.Path.solution

    def watched(self, threshold):
        walked.extend([threshold] * (self.n == n))
        return solution(self, threshold)

    monkeypatch.setattr(path.Path, "solution", watched)
    fit = rm.rlm_adaptive_fit(*draw(0, n, p), grid=grid, rule="argmin")
    assert len(walked) < len(fit.path) / 4


def test_fits_in_threads_do_not_disturb_each_other():
    from concurrent.futures import ThreadPoolExecutor

    from threadpoolctl import threadpool_info

    tables, start = [draw(seed, 400, 100) for seed in range(4)], threading.Barrier(4)
    alone, before = [rm.rlm_adaptive_fit(*table).conf_int() for table in tables], threadpool_info()

    def fit(table):
        start.wait()
        return rm.rlm_adaptive_fit(*table).conf_int()

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(fit, tables)), alone, rtol=1e-9)
    assert threadpool_info() == before


@pytest.mark.parametrize("seed", [0, 2, 7, 15, 18])
def test_the_shortcuts_of_absorbed_effects_change_no_answer(seed):
    fit, errors, intervals, diagnostics = panel_gaps(seed)
    assert max(fit, errors, diagnostics) < 1e-8
    assert intervals < 4e-3  # the degrees of freedom are an approximation on either way


def test_a_large_panel_takes_those_shortcuts():
    formula, data, options = awkward_panel(2)
    fit = rm.rlm_adaptive(formula, data, **options)
    assert isinstance(fit._fit.estimate.curve, PendingCurve)
    seen = fit._fit.informative
    assert cluster_design(seen.estimate.held.rows, [seen.groups], None).crossing(0)
    assert pickle.loads(pickle.dumps(fit)).path.equals(fit.path)
    assert fit.path.query("chosen").risk.item() == pytest.approx(fit.risk)
