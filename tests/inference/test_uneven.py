"""The default covariance, and prediction intervals, under even and under uneven noise."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robustm as rm
from tests.studies import inference, real_tables, uneven
from tests.studies.settings import Setting, replicate


@pytest.fixture
def funnel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "z": rng.normal(size=600)})
    return data.assign(y=data.x + np.exp(data.x / 2) * rng.standard_t(4, 600))


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_even_noise_gets_the_intervals_of_r_hat_digit_for_digit():
    kinds = []
    for seed in range(40):
        X, y = Setting(300, 6, "t(3)").draw(np.random.default_rng(seed))
        fit = rm.rlm_adaptive_fit(X, y)
        kinds.append(fit.cov_type)
        asked = rm.rlm_adaptive_fit(X, y, cov_type=fit.cov_type)
        assert_array_equal(fit.conf_int(), asked.conf_int())
        assert ("looks evenly spread" in words(fit)) == (fit.cov_type == "rhat")
    assert kinds.count("rhat") >= 28


def test_uneven_noise_changes_the_covariance_alone_and_says_why(funnel):
    fit, plain = (rm.rlm_adaptive("y ~ x + z", funnel, cov_type=kind) for kind in ("auto", "rhat"))
    assert (fit.cov_type, fit.risk, fit.threshold) == ("uneven", plain.risk, plain.threshold)
    assert "as the noise's spread clearly varies" in words(fit)
    assert "Chosen because" not in words(plain)
    X = np.c_[np.ones(600), funnel.x, funnel.z]
    error = np.trace(fit.cov_params() @ X.T @ X) / 597
    assert_allclose(fit.diagnostics().risk_under_uneven, error)
    assert f"Error under uneven noise {error:.4g}" in " ".join(repr(fit.diagnostics()).split())
    assert plain.diagnostics().risk_under_uneven is None


def test_auto_is_every_default_and_the_call_shows_any_other(funnel):
    tuned, classical = rm.rlm_adaptive("y ~ x", funnel), rm.rlm("y ~ x", funnel)
    assert classical.cov_type == rm.rlm("y ~ x", funnel, method="MM").cov_type == "uneven"
    assert "cov_type" not in repr(tuned) + repr(tuned.with_cov("rhat").with_cov("auto"))
    assert 'cov_type="rhat"' in repr(tuned.with_cov("rhat"))
    assert 'cov_type="rhat"' in repr(classical.with_cov("rhat"))
    with pytest.raises(rm.RobustmError, match="rows that this fit rejects"):
        rm.rlm("y ~ x", funnel, method="MM", cov_type="rhat")


def test_with_many_rows_least_squares_gets_the_errors_of_statsmodels_hc3():
    X, noise = Setting(20_000, 4, "normal").draw(np.random.default_rng(1))
    y = noise * np.exp(X[:, 1] / 2)
    fit = rm.rlm_adaptive_fit(X, y, loss="squared")
    assert_allclose(fit.bse, sm.OLS(y, X).fit(cov_type="HC3").bse, rtol=2e-3)


@pytest.mark.parametrize("p", [120, 600])
def test_under_the_papers_model_it_nears_r_hat_where_the_sandwich_does_not(p):
    ours, sandwich = uneven.variance_ratios(Setting(1200, p, "t(2)"), 0)
    assert 0.95 < ours < 1.1 < 1.3 < sandwich


def test_the_covariance_does_not_depend_on_units_or_the_order_of_rows(funnel):
    fit = rm.rlm_adaptive("y ~ x + z", funnel)
    other = rm.rlm_adaptive("I(1000 * y + 7) ~ I(x / 10 + 5) + z", funnel[::-1])
    assert_allclose(other.bse[1:], fit.bse[1:] * [10_000, 1000], rtol=1e-6)


def test_tests_of_few_constraints_are_the_usual_ones(funnel):
    fit = rm.rlm_adaptive("y ~ x + z", funnel)
    slopes, cov = fit.params[1:], fit.cov_params().iloc[1:, 1:]
    statistic = slopes @ np.linalg.solve(cov, slopes) / 2
    assert_allclose(fit.fvalue, statistic)
    assert_allclose(fit.f_pvalue, stats.f.sf(statistic, 2, fit.df_inference))


def test_a_test_of_many_constraints_keeps_its_size():
    setting = Setting(150, 50, "normal")
    fits = (
        rm.rlm_adaptive_fit(*setting.draw(setting.rng("joint", i)), cov_type="uneven")
        for i in range(100)
    )
    assert np.mean([fit.f_pvalue < 0.05 for fit in fits]) <= 0.1


def test_nested_fits_can_be_compared_whatever_each_resolved_to(funnel):
    larger = rm.rlm_adaptive("y ~ x + z", funnel)
    smaller = rm.rlm_adaptive("y ~ z", funnel, cov_type="rhat")
    assert_allclose(smaller.anova(larger).pvalue, larger.pvalues["x"])


def test_the_best_of_the_losses_has_it_too_with_its_allowance(funnel):
    best = rm.compare_losses("y ~ x + z", funnel).best
    alone = rm.rlm_adaptive("y ~ x + z", funnel, loss=best.loss)
    assert best.cov_type == "uneven"
    assert best.risk_adjusted > alone.risk_adjusted
    assert_allclose(best.bse, alone.bse * np.sqrt(best.risk_adjusted / alone.risk_adjusted))


def test_even_noise_without_a_signal_is_not_flagged_at_many_columns():
    runs = replicate(uneven.under_even_noise, 40, Setting(200, 100, "t(2)"), jobs=1)
    for covered, width, _, flagged in runs.mean(axis=0):
        assert 0.94 <= covered <= 0.965
        assert width <= 1.04
        assert flagged <= 0.075


def test_a_noisy_slope_is_covered():
    setting = Setting(300, 6, "normal")
    runs = replicate(uneven.first_slope_covered, 300, setting, "0.2 + abs(x1)", jobs=1)
    default, rhat = runs.mean(axis=0)
    assert default >= 0.91 > 0.8 > rhat


def test_skewed_noise_in_small_levels_is_covered():
    setting = Setting(160, 20, "lognormal", "factor")
    default, rhat, _ = replicate(inference.in_small_levels, 150, setting, jobs=1).mean(axis=0)
    assert default >= 0.93 > rhat


@pytest.fixture(scope="module")
def house_prices():
    return real_tables.load(*next(x for x in real_tables.TABLES["tuning"] if x[1] == "ames"))


def test_a_real_table_is_covered(house_prices):
    path = real_tables.whole_path(*house_prices)
    runs = replicate(real_tables.covered, 150, *house_prices, 500, *path, jobs=1)
    default, rhat = runs.mean(axis=(0, 2))[:2]
    assert 0.93 <= default <= 0.97
    assert rhat < 0.9


def test_predictions_for_a_real_table_follow_its_spread(house_prices):
    marks = real_tables.fifths(*house_prices)
    default, rhat = replicate(real_tables.predicted, 40, *house_prices, 500, *marks, jobs=1).mean(0)
    assert 0.89 <= default[0] <= 0.91
    assert default[1] >= 0.87 > 0.8 > rhat[1]
    assert default[2] <= 0.93 < rhat[2]
    assert default[3] < rhat[3]


def test_predictions_under_even_noise_lose_nothing():
    default, rhat, score = replicate(uneven.scores, 100, Setting(200, 5, "t(2)"), jobs=1).mean(0)
    assert abs(default - rhat) < 0.003
    assert score < 1.005


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "groups": np.arange(4000) // 4}])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_prediction_interval_is_that_of_the_true_spread(options, weighted):
    rng = np.random.default_rng(5)
    x, w = rng.normal(size=4000), rng.choice([1.0, 4.0] if weighted else [1.0], 4000)
    data = {"x": x, "y": x + np.exp(x / 2) * rng.normal(size=4000) / np.sqrt(w)}
    fit = rm.rlm_adaptive("y ~ x", data, weights=w, **options)
    new = np.array([-1.0, 0, 1, np.nan, 1e6])
    band = fit.predict({"x": new}, interval="prediction", alpha=0.1, weights=1)
    half = (band.upper - band.lower).to_numpy() / 2
    assert_allclose(half[:3], stats.norm.ppf(0.95) * np.exp(new[:3] / 2), rtol=0.1)
    assert np.isnan(half[3])
    assert np.isfinite(half[4])


@pytest.mark.parametrize("calm", [0.2, 1])
def test_a_prediction_interval_for_a_level_follows_that_level(calm):
    group = np.arange(1000) % 2
    covered = []
    for seed in range(10):
        counts = np.random.default_rng(seed).poisson(calm + 5 * group)
        band = rm.rlm_adaptive("y ~ g", {"g": group, "y": counts}).predict(
            {"g": [1]}, interval="prediction", alpha=0.1
        )
        covered.append(np.diff(stats.poisson(calm + 5).cdf(band[["lower", "upper"]].iloc[0])))
    assert np.mean(covered) > 0.85


def beside_a_calm_group(n, ratio, replication):
    group = np.arange(n) % 2
    noise = np.random.default_rng([6, replication]).normal(size=n) * np.where(group, 1, ratio)
    fit = rm.rlm_adaptive_fit(np.c_[np.ones(n), group], noise)
    return fit.pvalues.iloc[1] > 0.05, "Yes." in words(fit)


@pytest.mark.parametrize(("n", "ratio"), [(100, 0.01), (1000, 0.001)])
def test_a_group_whose_noise_dwarfs_the_threshold_is_covered(n, ratio):
    covered, praised = replicate(beside_a_calm_group, 100, n, ratio, jobs=1).mean(axis=0)
    assert covered >= 0.88  # three standard errors below 0.95
    assert praised < 0.5


def test_a_level_of_zeros_is_not_significant_by_rounding_error():
    means = np.repeat([0, 3, 5, 8], 100)
    for seed in range(10):
        data = {"g": means.astype(str), "y": np.random.default_rng(seed).poisson(means)}
        assert rm.rlm_adaptive("y ~ g", data).pvalues["Intercept"] > 0.9


@pytest.mark.parametrize("n", [400, 100_000])
def test_levels_of_exactly_a_tenth_of_the_rows_do_not_hang_on_rounding(n):
    rng, level = np.random.default_rng(0), np.arange(n) % 10
    X, y = np.eye(10)[level], rng.lognormal(size=n) * (1 + level / 4)
    errors = [rm.rlm_adaptive_fit(X * unit, y).bse * unit for unit in (1, 3, 0.7, 1.1, 13)]
    assert_allclose(errors, [errors[0]] * 5, rtol=1e-8)
