"""The fast routes for many rows and for many columns give the plain walk's answer."""

import pickle
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.estimate import RoughCurve
from robustm._core.shortcuts import lockstep
from robustm._core.thresholds import path
from tests.helpers import draw, gradient_share
from tests.studies.settings import NOISES, Setting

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
    fast = rm.rlm_adaptive_fit(X, y, rule=rule)
    found = fast.diagnostics()  # before the path is asked for
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lockstep, "suits", lambda rows: False)
        plain = rm.rlm_adaptive_fit(X, y, rule=rule)
        expected = plain.diagnostics()
    assert found.flags == expected.flags
    for name in ("risk_adjusted", "risk_se", "ratio_to_classical", "threshold_range"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8)
    assert_same_path(fast, plain)


def test_thresholds_that_cannot_win_wait_until_they_are_asked_for():
    X, y = draw(0, 20_000, 10)
    fit = rm.rlm_adaptive_fit(X, y)
    fit.summary()
    assert "_finished" not in vars(fit._fit.estimate.curve)
    assert isinstance(fit._fit.estimate.curve, RoughCurve)
    for threshold, params in pickle.loads(pickle.dumps(fit)).coef_path.iterrows():
        assert gradient_share(X, y, params, threshold) < 1e-10


@settings(max_examples=40)
@given(seeds, st.integers(120, 400), noises, designs)
def test_stretches(seed, n, noise, design):
    X, y = problem(seed, n, 60, noise, design)
    grid = np.geomspace(0.3, 30, 120)
    plain = rm.rlm_adaptive_fit(X, y, grid=grid)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("robustm._core.shortcuts.many_columns._LEAST_COLUMNS", 1)
        patch.setattr("robustm._core.newton.hessian._SMALL", 30)
        assert_same_path(rm.rlm_adaptive_fit(X, y, grid=grid), plain)


@pytest.mark.parametrize(
    ("n", "p", "grid"), [(150_000, 5, None), (1200, 320, np.geomspace(1, 10, 60))]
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
