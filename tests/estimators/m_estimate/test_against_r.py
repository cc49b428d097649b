"""Whole fits against R's MASS::rlm, lm, sandwich and car."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm


@pytest.fixture(params=["stackloss", "cars", "air", "chicks", "weighted"])
def case(request, r_fits):
    cases = {case["name"]: case for case in r_fits["cases"]}
    if request.param == "weighted":
        data = pd.DataFrame(cases["cars"]["data"])
        return r_fits["weighted"], dict(formula="mpg ~ hp + qsec", data=data, weights="w")
    found = cases[request.param]
    return found, dict(formula=found["formula"], data=pd.DataFrame(found["data"]))


def test_the_classical_fit_is_that_of_mass(case):
    expected, arguments = case[0]["rlm"], case[1]
    fit = rm.rlm(**arguments)
    assert_allclose(fit.params, expected["coef"], rtol=1e-8)
    assert_allclose(fit.threshold, expected["threshold"], rtol=1e-8)
    assert_allclose(fit.weights, expected["weights"], rtol=1e-8)


def test_h1_is_close_to_the_errors_of_mass(case):
    # MASS takes the variance of psi' over n - 1 rows, where statsmodels and Huber take n.
    fit = rm.rlm(**case[1], cov_type="H1")
    inside = fit.weights == 1
    ours, theirs = (
        1 + fit.rank / fit.nobs * inside.var(ddof=k) / inside.mean() ** 2 for k in (0, 1)
    )
    assert_allclose(fit.bse * theirs / ours, case[0]["rlm"]["se"], rtol=1e-7)


def test_the_squared_loss_gives_the_table_of_lm(case):
    expected, fit = case[0]["lm"], rm.rlm(**case[1], loss="squared", cov_type="rhat")
    table = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues])
    assert_allclose(table, expected["table"], rtol=1e-8)
    assert_allclose(fit.conf_int(0.1), expected["interval"], rtol=1e-8)
    summary = [expected[name] for name in ("sigma", "r_squared", "f")]
    assert_allclose([fit.scale, fit.rsquared, fit.fvalue], summary, rtol=1e-9)


def test_the_squared_loss_gives_hc3(case):
    fit = rm.rlm(**case[1], loss="squared", cov_type="sandwich")
    expected = np.array(case[0]["lm"]["hc3"])
    assert_allclose(fit.cov_params(), expected, rtol=1e-8, atol=1e-12 * expected.max())


def test_the_squared_loss_gives_the_row_diagnostics_of_lm(case):
    expected, rows = case[0]["lm"], rm.rlm(**case[1], loss="squared", cov_type="rhat").augment()
    assert_allclose(rows[".leverage"], expected["hat"], rtol=1e-9)
    assert_allclose(rows[".influence"], expected["cooks"], rtol=1e-7)
    assert_allclose(rows[".loo_resid"], expected["loo"], rtol=1e-8)


def test_the_squared_loss_gives_the_confidence_band_of_lm(case):
    fit = rm.rlm(**case[1], loss="squared", cov_type="rhat")
    band = fit.predict(case[1]["data"].head(7), interval="confidence")
    assert_allclose(band, np.array(case[0]["lm"]["confidence"], dtype=float), rtol=1e-9)


def test_anova_is_the_type_ii_table_of_car(case):
    expected, table = (
        case[0]["lm"]["anova"],
        rm.rlm(**case[1], loss="squared", cov_type="rhat").anova(),
    )
    assert table.df_num.tolist() == expected["df"]
    assert_allclose(table.statistic, expected["f"], rtol=1e-8)
    assert_allclose(table.pvalue, expected["p"], rtol=1e-6)


def test_anova_under_the_sandwich_is_that_of_car(case):
    table = rm.rlm(**case[1], loss="squared", cov_type="sandwich").anova()
    assert_allclose(table.statistic, case[0]["lm"]["anova_hc3"], rtol=1e-8)


def test_nested_fits_give_the_anova_of_lm(r_fits):
    cars = pd.DataFrame(r_fits["cases"][1]["data"])
    small, large = (
        rm.rlm(f, cars, loss="squared", cov_type="rhat")
        for f in ("mpg ~ hp", "mpg ~ hp + cyl * am")
    )
    expected = [r_fits["nested"][name] for name in ("df", "f", "p")]
    for table in (small.anova(large), large.anova(small)):
        assert table.index.tolist() == ["cyl + am + cyl:am"]
        assert_allclose(table[["df_num", "statistic", "pvalue"]].iloc[0], expected, rtol=1e-9)


def test_clusters_give_the_jackknife_over_groups(r_fits):
    chicks = pd.DataFrame(r_fits["cases"][3]["data"])
    fit = rm.rlm("weight ~ Time * Diet", chicks, loss="squared", cov_type="cluster", groups="Chick")
    assert_allclose(fit.cov_params(), r_fits["jackknife"], rtol=1e-7)
    assert fit.df_inference == 49
