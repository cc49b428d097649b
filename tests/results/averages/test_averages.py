"""Averages equal those of `predict` on changed data, whatever the terms."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustm as rm
from robustm.exceptions import InputError
from tests.helpers import our_warnings
from tests.studies import averages as study
from tests.studies.settings import replicate

SIDES = [
    "x + I(x^2) + g",
    "x * g * z",
    "poly(x, 3) * C(g, Sum) + z",
    "ns(x, 4) + bs(z, 5) + x:g",
    "0 + g + g:log(x + 9) + I(x * z) + offset(x^2 / 9) + offset(w)",
    "cr(x, df=4) + ordered(g) + scale(x):z",
    "np.tanh(x) + bent(x + z) + relevel(factor(g), 'c')",
    "x:I(z > 0) + I(g == 'a') + ifelse(g == 'b', x, 0) + pmax(x - 0.5, 0) + I(x > 1)",
    "x * interaction(g, z > 0) + cut(x, c(-9, 0, 9))",
]


@pytest.fixture(params=SIDES)
def fit(request, table):
    options = {"weights": "w", "groups": "site", "context": {"bent": lambda v: np.sin(v)}}
    fit = rm.rlm_adaptive(f"y ~ {request.param}", table, **options)
    return pickle.loads(pickle.dumps(fit))


def mean_prediction(fit, table, by=None, **changes):
    predicted = fit.predict(table.assign(**changes))
    return predicted.mean() if by is None else predicted.groupby(table[by]).mean().to_numpy()


def test_predictions(fit, table):
    found = fit.avg_predictions("site", at={"g": ["c", "a"], "x": [-1, 0.25]})
    assert list(found) == ["g", "x", "site", *list(fit.tidy())[1:]]
    expected = [mean_prediction(fit, table, "site", g=g, x=x) for g in "ca" for x in (-1, 0.25)]
    assert_allclose(found.estimate, np.ravel(expected))
    assert_allclose(fit.avg_predictions().estimate, fit.fittedvalues.mean())


def test_errors_are_those_of_the_mean_row(fit, table):
    rows = [fit.design_matrix(table.assign(g=g)).mean() for g in "abc"]
    found = fit.avg_predictions(at="g").sort_values("g")
    cov = fit.cov_params().fillna(0)
    assert_allclose(found.std_error, [np.sqrt(row @ cov @ row) for row in rows])


def test_comparisons(fit, table):
    found = fit.avg_comparisons("g", by="site", pairwise=True)
    means = {g: mean_prediction(fit, table, "site", g=g) for g in "abc"}
    expected = [
        (means[row.contrast[0]] - means[row.contrast[-1]])[row.site] for row in found.itertuples()
    ]
    assert len(found) == 3 * 25
    assert_allclose(found.estimate, expected, atol=1e-12)
    more = mean_prediction(fit, table, x=table.x + 1) - mean_prediction(fit, table)
    assert_allclose(fit.avg_comparisons("x").estimate, more)


def test_slopes_are_finite_differences(fit, table):
    low, high = (mean_prediction(fit, table, "g", x=table.x + h) for h in (-1e-6, 1e-6))
    found = fit.avg_slopes("x", by="g").sort_values("g")
    assert_allclose(found.estimate, (high - low) / 2e-6, rtol=1e-6)
    low, high = (mean_prediction(fit, table, x=0.3 + h) for h in (-1e-6, 1e-6))
    assert_allclose(fit.avg_slopes("x", at={"x": 0.3}).estimate, (high - low) / 2e-6, rtol=1e-6)


def test_the_slope_beside_a_square_is_the_typed_test(table):
    fit = rm.rlm_adaptive("y ~ x + I(x^2)", table, groups="site")
    typed = fit.t_test([0, 1, 2 * table.x.mean()])
    found = fit.avg_slopes(alpha=0.1).iloc[0]
    assert_allclose([found.estimate, found.p_value], [typed.effect, typed.pvalue], rtol=1e-7)
    assert_allclose([found.conf_low, found.conf_high], typed.conf_int(0.1).iloc[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "x", "derivative"),
    [
        ("log(x)", np.geomspace(1e-9, 1e3, 60), lambda x: 1 / x),
        (
            "I(1 / x)",
            np.r_[-np.geomspace(1e-4, 9, 30), np.geomspace(1e-3, 5, 30)],
            lambda x: -1 / x**2,
        ),
        ("I(x^1.5)", np.arange(60.0), lambda x: 1.5 * np.sqrt(x)),
        ("abs(x - 20)", np.arange(60.0), lambda x: np.sign(x - 20)),
        ("I(x * (x >= 30))", np.arange(60.0), lambda x: x >= 30),
        ("I(x + 5 * floor(x))", np.arange(60.0), np.ones_like),
        ("I((x - 1e9)^2)", 1e9 + np.arange(60.0), lambda x: 2 * (x - 1e9)),
        ("exp(x)", np.r_[1e-17, np.linspace(-2, 2, 59)], np.exp),
    ],
)
def test_awkward_derivatives_against_closed_forms(term, x, derivative):
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(size=60)})
    fit = rm.rlm(f"y ~ {term}", data, loss="squared")
    assert_allclose(fit.avg_slopes().estimate, fit.params.iloc[1] * derivative(x).mean(), rtol=1e-6)


@pytest.mark.parametrize(
    ("side", "ask", "reason"),
    [
        ("x + twin", lambda fit: fit.avg_slopes("x"), "collinear"),
        ("x + twin", lambda fit: fit.avg_slopes("twin"), "aliased: twin"),
        ("I(x * 1e9) + I(twin * 1e9)", lambda fit: fit.avg_comparisons("x"), "collinear"),
        ("g + factor(block)", lambda fit: fit.avg_comparisons("g"), "collinear"),
        ("cut(x, 3)", lambda fit: fit.avg_slopes("x"), "only in steps"),
        ("floor(x)", lambda fit: fit.avg_slopes("x"), "only in steps"),
        ("sqrt(site)", lambda fit: fit.avg_slopes("site"), "no finite value or slope"),
        ("sqrt(24 - site)", lambda fit: fit.avg_slopes("site"), "no finite value or slope"),
        ("log(w)", lambda fit: fit.avg_predictions(at={"w": -1}), r"\(-1\): 'log\(w\)'"),
    ],
)
def test_what_cannot_be_estimated_is_nan_with_its_reason(table, side, ask, reason):
    data = table.assign(twin=2 * table.x, block=table.g + (table.site % 2).astype(str))
    with our_warnings() as caught:
        found = ask(rm.rlm(f"y ~ {side}", data))
    assert found.loc[:, "estimate":"conf_high"].isna().all(axis=None)
    assert found.attrs["notes"] == [str(caught[0].message)]
    assert re.search(reason, found.attrs["notes"][0])


def test_an_aliased_term_spares_what_does_not_need_it(table):
    fit = rm.rlm("y ~ x + twin + z + g", table.assign(twin=2 * table.x + 1))
    assert_allclose(fit.avg_slopes("z").estimate, fit.params.z)
    assert fit.avg_predictions(at="g", balanced=True).estimate.notna().all()


@pytest.mark.parametrize(
    "term",
    ["relevel(factor(g), 'b')", "C(g, Treatment('b'))", "factor(g, levels=c('b', 'a', 'c'))"],
)
def test_the_reference_is_the_model_s(table, term):
    fit = rm.rlm(f"y ~ {term} + x", table)
    found = fit.avg_comparisons("g")
    assert found.contrast.tolist() == ["a - b", "c - b"]
    assert_allclose(found.loc[:, "estimate":], fit.tidy().loc[1:2, "estimate":])


def test_columns_of_other_kinds(table):
    data = table.assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(table.site, "D"),
        flag=table.z > 0,
        long=1_500_000_000_000_000_000 + table.site % 3,
        estimate=(table.w > 1) * 5,
    )
    data["day"] = data.day.dt.date
    fit = rm.rlm("y ~ day + flag + factor(long) + estimate", data)
    fit, params = pickle.loads(pickle.dumps(fit)), fit.params.to_numpy()
    assert_allclose(fit.avg_slopes().estimate, params[[1, 5]])
    week = fit.avg_comparisons("day", at={"day": ["2024-01-01", "2024-01-08"]})
    assert_allclose(week.estimate, 7 * params[1])
    assert_allclose(fit.avg_comparisons("long").estimate, params[3:5])
    assert fit.avg_comparisons("flag").contrast.tolist() == ["True - False"]
    assert fit.avg_predictions(at="estimate").estimate_.tolist() == [0, 5]


def test_a_date_as_text_is_in_the_column_s_zone(table):
    data = table.assign(t=pd.date_range("2020", periods=150, freq="h", tz="America/New_York"))
    fit = rm.rlm("y ~ t", data)
    found = fit.avg_predictions(at={"t": ["2020-01-01 12:00", "2020-01-01 17:00Z"]})
    assert_allclose(found.estimate, fit.fittedvalues[12])


def test_a_missing_group_keeps_its_rows(table):
    data = table.assign(team=table.g.where(table.g != "a"))
    found = rm.rlm("y ~ x", data).avg_predictions("team")
    assert found.team.isna().tolist() == [False, False, True]


def test_a_balanced_grid_of_many_factors_is_never_built():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abc"), (400, 40))).add_prefix("f")
    fit = rm.rlm("y ~ .", data.assign(y=rng.normal(size=400)))
    assert_allclose(
        fit.avg_predictions(balanced=True).estimate, fit.params.iloc[0] + fit.params[1:].sum() / 3
    )


def test_tukey_s_p_values_for_many_pairs(table):
    data = table.assign(y=table.y + table.site / 2)
    fit = rm.rlm("y ~ x + factor(site)", data, loss="squared")
    found = fit.avg_comparisons("site", pairwise=True, adjust="tukey").iloc[::30]
    expected = stats.studentized_range.sf(found.statistic.abs() * 2**0.5, 25, fit.df_inference)
    assert_allclose(found.p_value, expected, rtol=1e-4, atol=1e-9)


def test_design_matrix_and_formula(table):
    formula = 'y ~ x * I(g == "b")'
    fit = rm.rlm(formula, table, weights="w", subset="z > 0")
    assert fit.formula == formula
    X = fit.design_matrix()
    assert_allclose(X @ fit.params, fit.fittedvalues)
    assert X.index.equals(fit.resid.index)
    assert fit.design_matrix({"x": [2.0], "g": ["b"]}).to_numpy().tolist() == [[1, 2, 1, 2]]
    for method in ("M", "MM"):
        wider = X.assign(twin=X.x + 3)
        arrays = rm.rlm_fit(wider, table.y[X.index], weights=table.w[X.index], method=method)
        assert arrays.formula is None
        assert_allclose(arrays.design_matrix(), wider, atol=1e-10)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.avg_slopes("g"), "is a factor.*avg_comparisons"),
        (lambda fit: fit.avg_slopes("X"), "Did you mean 'x'"),
        (lambda fit: fit.avg_predictions(at={"z": 1}), "not a column of the data that the model"),
        (lambda fit: fit.avg_predictions(at={"g": "d"}), "no level 'd'"),
        (lambda fit: fit.avg_predictions(at={"x": "one"}), "held numbers"),
        (lambda fit: fit.avg_predictions(at={"x": [np.nan]}), "must be finite"),
        (lambda fit: fit.avg_predictions(at={"x": []}), "no value"),
        (lambda fit: fit.avg_predictions(at={"x": np.eye(2)}), "flat list"),
        (lambda fit: fit.avg_predictions(at="x"), "say which values"),
        (lambda fit: fit.avg_predictions("g", at="g"), "both by and at"),
        (lambda fit: fit.avg_predictions("nothing"), "no column 'nothing'"),
        (lambda fit: fit.avg_predictions(balanced="yes"), "True or False"),
        (lambda fit: fit.avg_comparisons("g", by="g"), "cannot be in by"),
        (lambda fit: fit.avg_comparisons("g", adjust="tukey"), "pairwise=True"),
        (lambda fit: fit.avg_comparisons("g", adjust="Holm"), "Did you mean 'holm'"),
        (lambda fit: fit.avg_comparisons("x", pairwise=True), "which values to compare"),
        (lambda fit: fit.avg_comparisons("x", at={"x": 1}), "two or more values"),
    ],
)
def test_bad_input(table, ask, message):
    with pytest.raises(InputError, match=message):
        ask(rm.rlm("y ~ x + g", table))


def test_fits_that_cannot_vary_their_columns_say_so(table):
    import dask.dataframe as dd

    fits = {
        "outside the data": rm.rlm("y ~ v", table, context={"v": table.x.to_numpy()}),
        "need a formula": rm.rlm_fit(table[["x"]], table.y),
        "Dask frame": rm.rlm("y ~ x", dd.from_pandas(table, npartitions=2)),
    }
    for message, fit in fits.items():
        with pytest.raises(InputError, match=message):
            fit.avg_slopes()


def test_pairwise_tests_hold_their_size():
    rejected = replicate(study.any_rejected, 400, study.DESIGNS[0], "t(2)", jobs=1)
    assert 0.02 <= rejected[:, 0].mean() <= 0.08  # 0.05, within 2.75 standard errors
