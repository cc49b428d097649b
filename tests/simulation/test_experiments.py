"""Small versions of the paper's experiments, against the theory and against direct fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustm as rm
from robustm import theory
from robustm.simulation import _findings as findings
from robustm.simulation import _tasks as tasks
from robustm.simulation import make_data, replicate
from robustm.simulation._summaries import spread_rate, summarised

SIZE = {"n": 300, "p": 60}


def assert_near_the_limit(table):
    """Allow four standard errors, and a bias of the order of 1 / p."""
    for name in ("R", "R_hat"):
        allowed = 4 * table[f"{name}_se"] + table["limit"] / table["p"]
        assert (abs(table[f"{name}_mean"] - table["limit"]) < allowed).all()
        assert (allowed < 0.25 * table["limit"]).all()  # or else the check has no power


@pytest.mark.parametrize("noise", ["t2", "discrete"])
def test_risk_and_estimate_follow_the_limit(noise):
    frame = replicate(tasks.along_thresholds, 50, settings=[SIZE | {"noise": noise}])
    assert_near_the_limit(findings.along_thresholds(frame).table)


def test_every_design_has_the_gaussian_limit():
    settings = [SIZE | {"design": name} for name in ("rademacher", "uniform", "t4")]
    frame = replicate(tasks.at_threshold_one, 40, settings=settings)
    assert_near_the_limit(findings.designs(frame).table)


def test_a_smooth_loss_with_correlated_predictors_and_a_sum_of_noises():
    noise = theory.independent_sum(stats.norm(), stats.cauchy())
    cov = 0.7 ** abs(np.subtract.outer(range(60), range(60)))

    def task(rng, n, p):
        data = make_data(n, p, noise, cov=cov, coef=np.arange(p), seed=rng)
        fit = rm.rlm_fit(data.X, data.y, loss="log_cosh", threshold=2)
        return {"R": data.risk(fit.params), "R_hat": fit.risk, "kappa": p / fit.trace_v}

    table = summarised(replicate(task, 50, settings=[SIZE]), ["p"], ["R", "R_hat", "kappa"])
    limit = theory.solve("log_cosh", 2, noise, 0.2)
    assert_near_the_limit(table.assign(limit=limit.risk))
    assert abs(table["kappa_mean"][0] - limit.kappa) < 4 * table["kappa_se"][0]


def test_the_discrete_noise_is_three_times_the_floor():
    law = tasks.noise_named("discrete")
    np.testing.assert_allclose(law.cdf([-3, 0, 4]), stats.t(2).cdf([0, 1, 2]))


def test_one_path_gives_what_tuning_at_each_noise_scale_gives():
    shared = tasks.tuned(np.random.default_rng(3), 120, 30)
    data = make_data(120, 30, stats.t(2), seed=3)
    assert shared["sigma"].iloc[[0, -1]].tolist() == pytest.approx([1, 3.02], abs=1e-3)
    for row in shared.iloc[::2].itertuples():
        grid = 10 ** (np.arange(101) / 100)
        fit = rm.rlm_adaptive_fit(data.X, row.sigma * data.y, grid=grid, rule="argmin")
        direct = fit.threshold, data.risk(fit.params), data.risk(fit.coef_path).min()
        assert (row.threshold, row.tuned, row.oracle) == pytest.approx(direct)


def test_the_ridge_penalty_fades_as_n_grows():
    settings = [{"n": 50, "p": 15}, {"n": 400, "p": 120}]
    table = findings.ridge(replicate(tasks.ridge_ratios, 10, settings=settings)).table
    for name in ("coef", "psi", "trace"):
        small, large = abs(table.query("c == 1")[f"{name}_mean"] - 1)
        assert large < min(small, 0.05)


def test_the_fitted_rate_and_its_error_on_a_known_rate():
    rng, n = np.random.default_rng(0), np.repeat([100, 400, 1600], 200)
    frames = (pd.DataFrame({"n": n, "x": rng.uniform(size=600) / n**0.5}) for _ in range(100))
    rates, errors = np.array([spread_rate(frame, "x") for frame in frames]).T
    assert rates.mean() == pytest.approx(-0.5, abs=4 * rates.std() / 10)
    assert errors.mean() == pytest.approx(rates.std(), rel=0.3)


def test_an_infinite_estimate_is_not_averaged_away():
    frame = pd.DataFrame({"n": 1, "x": [1.0, 2.0, np.inf]})
    row = summarised(frame, ["n"], ["x"]).iloc[0]
    assert (row.x_mean, row.x_sd, row.x_median, row.x_q90) == (np.inf, np.inf, 2, np.inf)
