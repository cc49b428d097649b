import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustm as rm

FORMULA = "y ~ x + z + g"


@pytest.fixture
def fit(table):
    return rm.rlm_adaptive(FORMULA, table)


def test_a_result_cannot_be_changed(table):
    X, y, w = table[["x", "z"]].to_numpy(copy=True), table.y.to_numpy(copy=True), np.ones(150)
    fit = rm.rlm_adaptive_fit(X, y, weights=w)
    before = str(fit.with_cov("sandwich").summary()), fit.augment(), fit.path
    with pytest.raises(AttributeError, match="immutable"):
        fit.threshold = 1
    for view in (fit.params, fit.bse, fit.resid, fit.weights, fit.coef_path, fit.path.risk):
        view.iloc[:] = 0
    X[:], y[:], w[:] = 1, 2, 3
    assert str(fit.with_cov("sandwich").summary()) == before[0]
    assert fit.augment().equals(before[1])
    assert fit.path.equals(before[2])


def test_rows_keep_their_labels_and_dropped_ones_are_counted(table):
    table.index = [f"r{i}" for i in range(150)]
    table.loc[["r1", "r2"], "x"], table.loc["r3", "w"] = np.nan, 0
    fit = rm.rlm_adaptive(FORMULA, table, weights="w", subset=np.arange(150) < 140)
    used = table.iloc[[0, *range(4, 140)]]
    assert fit.resid.index.equals(used.index)
    assert_allclose(fit.fittedvalues + fit.resid, used.y)
    assert_allclose(fit.params, rm.rlm_adaptive(FORMULA, used, weights="w").params)
    text = " ".join(str(fit.summary()).split())
    assert "2 with missing values, 10 outside the subset, 1 with zero weight" in text


def test_weights_scale_the_rows(table):
    root = np.sqrt(table.w.to_numpy())
    X = np.column_stack([np.ones(150), table.x]) * root[:, None]
    weighted = rm.rlm_adaptive("y ~ x", table, weights="w", cov_type="sandwich")
    scaled = rm.rlm_adaptive_fit(X, table.y * root, cov_type="sandwich")
    assert_allclose(weighted.conf_int(), scaled.conf_int())
    assert_allclose(weighted.resid * root, scaled.resid)


def test_an_offset_is_subtracted_and_added_back(table):
    fit, plain = (rm.rlm_adaptive(f, table) for f in ("y ~ x + offset(-z)", "y + z ~ x"))
    assert_allclose(fit.params, plain.params)
    assert_allclose(fit.fittedvalues, plain.fittedvalues - table.z)
    assert_allclose(fit.predict(table), fit.fittedvalues)


def test_a_formula_sees_the_callers_names_unless_given_a_context(table):
    def shrunk(values):
        return values / 10

    assert_allclose(rm.rlm("y ~ shrunk(x)", table).params, rm.rlm("y ~ x", table).params * [1, 10])
    with pytest.raises(rm.RobustmError, match="shrunk"):
        rm.rlm("y ~ shrunk(x)", table, context={})


@pytest.mark.parametrize("kind", ["rhat", "sandwich", "cluster", "HAC", "H1", "H2", "H3"])
def test_every_output_uses_the_one_covariance(table, fit, kind):
    groups = "site" if kind == "cluster" else None
    other = fit.with_cov(kind, groups)
    direct = rm.rlm_adaptive(FORMULA, table, cov_type=kind, groups=groups)
    assert (fit.cov_type, other.cov_type) == ("uneven", kind)
    assert str(other.summary()) == str(direct.summary())

    cov, b, df = other.cov_params().to_numpy(), other.params.to_numpy(), other.df_inference
    row, joint = np.array([1, 2, 3, 1, 0]), other.wald_test("g[T.b] = 0, g[T.c] = 0")
    joint_df = row_df = df
    if kind in ("cluster", "HAC"):  # each contrast then has its own
        df, joint_df, row_df = other.tidy().df, joint.df_denom, other.t_test(row).df
    errors, quantile = np.sqrt(np.diag(cov)), stats.t.ppf(0.95, df)
    assert_allclose(other.bse, errors)
    assert_allclose(other.pvalues, 2 * stats.t.sf(abs(b) / errors, df))
    assert_allclose(other.conf_int(0.1)[1], b + quantile * errors)
    assert_allclose(other.tidy(0.1).conf_low, b - quantile * errors)
    assert_allclose(other.t_test("x").statistic, b[1] / errors[1])
    wald = b[3:] @ np.linalg.solve(cov[3:, 3:], b[3:]) / 2
    assert_allclose(joint.statistic, wald)
    assert_allclose(other.anova().loc["g", "pvalue"], stats.f.sf(wald, 2, joint_df))
    assert_allclose(other.glance().statistic, b[1:] @ np.linalg.solve(cov[1:, 1:], b[1:]) / 4)
    band = other.predict({"x": [2], "z": [3], "g": ["b"]}, interval="confidence", alpha=0.1)
    assert_allclose(band.upper, row @ b + stats.t.ppf(0.95, row_df) * np.sqrt(row @ cov @ row))


def test_clusters_of_one_row_give_the_sandwich(fit):
    alone = fit.with_cov("cluster", np.arange(150))
    assert_allclose(alone.cov_params(), fit.with_cov("sandwich").cov_params() * 149 / 150)
    assert_allclose(alone.with_cov("cluster").bse, alone.bse)


def test_leave_one_out_residuals_are_close_to_refits(table):
    fit = rm.rlm(FORMULA, table, loss="pseudo_huber", threshold=1.5)
    for row, approximate in fit.augment()[".loo_resid"][:15].items():
        refit = rm.rlm(FORMULA, table.drop(row), loss="pseudo_huber", threshold=1.5)
        exact = table.y[row] - refit.predict(table.loc[[row]]).item()
        assert abs(approximate - exact) < 0.1 * abs(fit.resid[row] - exact)


def test_augment_keeps_the_data_and_marks_an_outlier(table):
    table.loc[7, "y"] = 90
    fit = rm.rlm_adaptive(FORMULA, table)
    rows = fit.augment()
    assert rows[table.columns].equals(table)
    assert rows.loc[7, ".outlier"]
    assert rows[".outlier"].mean() < 0.1
    assert_allclose(rows[".weight"], np.minimum(1, fit.threshold / fit.resid.abs()))


def test_one_outlier_barely_moves_r_squared(table, fit):
    table.loc[7, "y"] = 1e9
    assert_allclose(rm.rlm_adaptive(FORMULA, table).rsquared, fit.rsquared, atol=0.02)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_predictions_have_a_row_for_each_new_row(fit, interval):
    new = pd.DataFrame({"x": [0, np.nan, 30], "z": 0, "g": "a"}, index=["p", "q", "p"])
    band = fit.predict(new, interval=interval)
    assert band.index.equals(new.index)
    assert band.isna().all(axis=1).tolist() == [False, True, False]
    near, _, far = band.upper - band.lower
    assert far > 2 * near
    assert fit.predict(new[:0], interval=interval).shape == (0, 3)


def test_a_prediction_interval_is_that_of_lm_under_normal_noise():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(20_000), rng.normal(size=20_000)])
    fit = rm.rlm_fit(X, rng.normal(size=20_000), loss="squared")
    band = fit.predict([[1, 0], [1, 300]], interval="prediction")
    expected = 1.96 * np.sqrt(1 + np.array([0, 300**2]) / 20_000)
    assert_allclose((band.upper - band.lower) / 2, expected, rtol=0.03)


def test_a_weighted_fit_needs_weights_for_a_prediction_interval(table):
    fit = rm.rlm_adaptive(FORMULA, table, weights="w")
    with pytest.raises(rm.RobustmError, match="Pass weights="):
        fit.predict(table, interval="prediction")
    by_name = fit.predict(table, interval="prediction", weights="w")
    assert_allclose(by_name, fit.predict(interval="prediction"))


def test_too_few_rows_for_a_prediction_interval_is_warned_of(stackloss):
    fit = rm.rlm_adaptive("stack.loss ~ .", stackloss)
    with pytest.warns(rm.RobustmWarning, match="needs 39 residuals.* has 21"):
        fit.predict(interval="prediction")


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda fit, table: fit.conf_int(95), "between 0 and 1"),
        (lambda fit, table: fit.predict(table, interval="both"), "confidence, prediction"),
        (lambda fit, table: fit.predict(table, alpha=0.1), "alpha needs interval"),
        (lambda fit, table: fit.predict(table, weights="w"), "only with newdata and"),
        (lambda fit, table: fit.predict(table, level=0.9), "no argument 'level'"),
        (lambda fit, table: fit.with_cov("cluster"), "needs groups"),
        (lambda fit, table: fit.with_cov("sandwich", "site"), "only by cov_type"),
        (lambda fit, table: fit.wald_test("x = 0, 2*x = 1"), "repeat or contradict"),
        (lambda fit, table: fit.t_test({"x": 0}), "as text"),
        (lambda fit, table: fit.with_cov("cluster", "g").wald_test("x, z, g[T.b]"), "at most 2"),
        (lambda fit, table: fit.anova(fit), "not nested"),
        (lambda fit, table: fit.anova(rm.rlm("y ~ w", table)), "not nested"),
        (lambda fit, table: fit.anova(rm.rlm("y ~ x", table[1:])), "different rows"),
        (lambda fit, table: fit.anova(rm.rlm("w ~ x", table)), "their response"),
        (lambda fit, table: fit.anova(rm.rlm("y ~ x", table, loss="fair")), "their loss"),
        (lambda fit, table: rm.rlm("y ~ x + I(2*x)", table).t_test("I(2*x)"), "collinear"),
    ],
)
def test_misuse_names_its_cause(table, fit, misuse, message):
    with pytest.raises(rm.RobustmError, match=message):
        misuse(fit, table)


@pytest.mark.parametrize("method", ["anova", "conf_int", "summary", "tidy", "t_test", "report"])
def test_an_unknown_keyword_is_answered_with_the_known_ones(fit, method):
    with pytest.raises(rm.RobustmError, match=r"no argument 'typ'.* Its arguments are"):
        getattr(fit, method)(typ=3)


@pytest.mark.parametrize("argument", ["subset", "weights"])
def test_a_lazy_expression_is_refused_by_name(table, argument):
    polars = pytest.importorskip("polars")
    with pytest.raises(rm.RobustmError, match=f"{argument} is a lazy Expr"):
        rm.rlm(FORMULA, table, **{argument: polars.col("w") > 1})
