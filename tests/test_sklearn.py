import pickle

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robustm as rm
from robustm.sklearn import AdaptiveHuberRegressor

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "weights are precisions, not counts of rows; and the check has more features than rows"
    )
}


# Several checks fit a response without noise, of which robustm warns.
@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
def test_scikit_learn_s_own_checks():
    results = check_estimator(
        AdaptiveHuberRegressor(), expected_failed_checks=EXPECTED_FAILURES, on_skip=None
    )
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(EXPECTED_FAILURES)
    assert sum(r["status"] == "passed" for r in results) > 40


@pytest.mark.parametrize(
    "options", [{}, {"loss": "fair", "grid": [0.5, 1, 2, np.inf], "rule": "argmin"}]
)
def test_it_is_the_formula_s_fit(table, options):
    X = table[["x", "z"]]
    model = AdaptiveHuberRegressor(**options).fit(X, table.y, sample_weight=table.w)
    fit = rm.rlm_adaptive("y ~ x + z", table, weights="w", **options)
    np.testing.assert_allclose([model.intercept_, *model.coef_], fit.params)
    np.testing.assert_allclose(model.predict(X), fit.fittedvalues)
    assert model.threshold_ == pytest.approx(fit.threshold)
    assert model.results_.bse.to_dict() == pytest.approx(fit.bse.to_dict())


def test_without_an_intercept_and_with_an_aliased_feature(table):
    X = np.column_stack([table.x, table.z, table.x])
    model = AdaptiveHuberRegressor(fit_intercept=False).fit(X, table.y)
    np.testing.assert_allclose(model.coef_, [*rm.rlm_adaptive_fit(X[:, :2], table.y).params, 0])
    assert model.intercept_ == 0


def test_a_feature_may_be_named_intercept(table):
    model = AdaptiveHuberRegressor().fit(table[["x"]].set_axis(["Intercept"], axis=1), table.y)
    assert model.coef_[0] == model.results_.params["Intercept"] == pytest.approx(2, abs=0.4)


def test_in_a_pipeline_it_resists_outliers(table):
    X, y = table[["x", "z"]], table.y.where(table.index % 15 > 0, 500)
    robust, plain = (
        -cross_val_score(model, X, y, cv=3, scoring="neg_median_absolute_error").mean()
        for model in (make_pipeline(StandardScaler(), AdaptiveHuberRegressor()), LinearRegression())
    )
    assert robust < 1.5 < 10 < plain


def test_pickle_keeps_predictions_and_intervals(table):
    X = table[["x", "z"]]
    model = AdaptiveHuberRegressor().fit(X, table.y)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(X), model.predict(X))
    np.testing.assert_array_equal(copy.results_.conf_int(), model.results_.conf_int())


def test_bad_input_is_named(table):
    X, y = table[["x", "z"]], table.y
    with pytest.raises(rm.RobustmError, match="fit_intercept"):
        AdaptiveHuberRegressor(fit_intercept="no").fit(X, y)
    with pytest.raises(rm.RobustmError, match="NaN"):
        AdaptiveHuberRegressor().fit(X.where(X > -1), y)
    with pytest.raises(rm.RobustmError, match="sample_weight has the shape"):
        AdaptiveHuberRegressor().fit(X, y, sample_weight=[1, 2])
