import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.helpers import CONVEX, draw
from tests.studies import calibration, inference
from tests.studies.settings import Setting, replicate


@pytest.mark.parametrize("loss", CONVEX)
def test_argmin_takes_the_least_r_hat_of_the_grid(loss):
    X, y = draw(1, 120, 20)
    grid = [4.0, 0.5, 1.0, 2.0, 1.0]
    fit = rm.rlm_adaptive_fit(X, y, loss=loss, grid=grid, rule="argmin")
    risks = {t: rm.rlm_fit(X, y, loss=loss, threshold=t).risk for t in grid}
    assert fit.path.threshold.tolist() == [0.5, 1, 2, 4]
    assert fit.threshold == min(risks, key=risks.get)
    assert fit.risk_adjusted == fit.risk == pytest.approx(min(risks.values()))


def test_the_default_reports_the_papers_r_hat_and_scales_intervals_by_the_adjusted_one():
    X, y = draw(2, 100, 20)
    fit = rm.rlm_adaptive_fit(X, y, cov_type="rhat")
    assert_allclose(fit.risk, rm.rlm_fit(X, y, threshold=fit.threshold).risk)
    assert fit.risk_adjusted != fit.risk
    assert_allclose(fit.cov_params(), fit.risk_adjusted * 80 / 20 * np.linalg.inv(X.T @ X))


def test_the_default_grid_spans_the_scale_and_least_squares():
    X, y = draw(3, 100, 5)
    fit = rm.rlm_adaptive_fit(X, y)
    multiples = fit.path.threshold / fit.scale
    assert multiples.is_monotonic_increasing
    assert multiples.iloc[0] <= 1 / 8
    assert 8 <= multiples.iloc[-2] < multiples.iloc[-1] == np.inf
    assert_allclose(fit.coef_path.iloc[-1], np.linalg.lstsq(X, y, rcond=None)[0])


@pytest.mark.parametrize("rule", ["stable", "argmin"])
def test_the_default_grid_extends_past_its_edge(rule):
    # A fifth of the rows are a hundred times as precise, which only a small threshold can use.
    rng = np.random.default_rng(4)
    y = rng.normal(size=40_000) * np.where(np.arange(40_000) % 5, 1, 0.01)
    fit = rm.rlm_adaptive("y ~ 1", {"y": y}, rule=rule)
    assert fit.path.threshold.iloc[0] < fit.threshold < fit.scale / 8
    assert "grid_edge" not in fit.diagnostics().flags


def test_a_given_grid_is_not_extended_but_its_edge_is_flagged():
    X, y = draw(5, 300, 5, df=1)
    fit = rm.rlm_adaptive_fit(X, y, grid=[10, 20, 40])
    assert (fit.threshold, len(fit.path)) == (10, 3)
    assert "smallest threshold" in fit.diagnostics().advice["grid_edge"]


def test_smoothing_ignores_how_the_grid_is_spaced():
    X, y = draw(6, 80, 10)
    sparse = rm.rlm_adaptive_fit(X, y, grid=[0.7, 1.5, 6]).path
    dense = rm.rlm_adaptive_fit(X, y, grid=[0.01, 0.7, *np.linspace(1.5, 1.6, 40), 6]).path
    shared = dense[dense.threshold.isin(sparse.threshold)]
    assert_allclose(shared.risk_steadied, sparse.risk_steadied, rtol=1e-9)


def test_a_grid_of_one_point_is_a_fixed_threshold():
    X, y = draw(7, 60, 6)
    tuned, fixed = rm.rlm_adaptive_fit(X, y, grid=[1.3]), rm.rlm_fit(X, y, threshold=1.3)
    assert tuned.risk_adjusted == tuned.risk
    assert_allclose(tuned.conf_int(), fixed.conf_int())


def test_the_default_becomes_the_papers_rule_with_many_rows():
    X, y = draw(8, 200_000, 2)
    stable, argmin = (rm.rlm_adaptive_fit(X, y, rule=rule) for rule in ("stable", "argmin"))
    assert stable.path.eligible.all()
    assert_allclose(stable.path.risk_steadied, stable.path.risk, rtol=2e-3)
    assert_allclose(stable.risk_adjusted, argmin.risk, rtol=2e-3)


@pytest.mark.parametrize(("n", "p"), [(3000, 3), (1000, 500), (1000, 900)])
def test_the_scale_estimates_sigma_at_any_ratio(n, p):
    rng = np.random.default_rng(9)
    fit = rm.rlm_fit(rng.normal(size=(n, p)), 3 * rng.normal(size=n), threshold=5)
    assert_allclose(fit.scale, 3, rtol=3 * np.sqrt(1 / (n - p)))


def test_a_small_part_of_the_calibration_study():
    found = calibration.measure(Setting(60, 30, "t(2)"), "huber", 400, jobs=1)
    assert 0.93 <= found["95%"] <= 0.97
    assert found["risk / best fixed"] <= 1.10
    assert found["argmin 95%"] < 0.92


def test_prediction_intervals_follow_skewed_noise():
    setting = Setting(200, 60, "lognormal")
    below, above = replicate(inference.predicted, 60, setting, jobs=1).mean(axis=0)
    assert 0.88 <= 1 - below - above <= 0.92
    assert abs(below - above) < 0.02


def test_clustered_intervals_cover_where_the_default_does_not():
    *clustered, default = replicate(inference.clustered, 400, "equal", "t(2)", jobs=1).mean(axis=0)
    assert np.mean(clustered) >= 0.92
    assert default < 0.8


def test_flags_are_rare_and_the_error_of_r_hat_is_right_under_the_model():
    risk, error, flagged = replicate(inference.diagnosed, 150, Setting(200, 60, "t(3)"), jobs=1).T
    assert flagged.mean() <= 0.1
    assert 0.75 < error.mean() / risk.std() < 1.33
