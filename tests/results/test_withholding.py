"""An interval or a p-value that is known to be invalid is withheld, with its reason."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustm as rm
from tests.helpers import our_warnings
from tests.studies import equal_slopes
from tests.studies.grouped import load


def panel(units, periods):
    rng = np.random.default_rng(units)
    unit, t = np.indices((units, periods)).reshape(2, -1)
    x = rng.uniform(size=len(unit))
    y = rng.normal(size=units)[unit] + (1 + 2 * x) * rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "t": t, "x": x, "y": y})


def words(fit):
    return " ".join(str(fit.summary()).split())


INVALID = {
    "did not converge": lambda: rm.rlm("y ~ x", panel(50, 4), threshold=0.01, maxiter=1),
    "exactly on the fit": lambda: rm.rq("med ~ lc + age", load("Ecdat", "MedExp"), tau=0.1),
    "beyond the quantile": lambda: rm.rq("y ~ x | unit", panel(200, 10), tau=0.9),
    "not convex": lambda: rm.rlm("y ~ x + factor(unit)", panel(20, 2), loss="bisquare"),
    "lagged response": lambda: rm.rlm("y ~ x + lag(y) | unit", panel(50, 5), panel=("unit", "t")),
}


@pytest.mark.parametrize("reason", INVALID)
def test_no_method_gives_an_invalid_interval(reason):
    with our_warnings() as heard:
        made = INVALID[reason]()
        for fit in (made, pickle.loads(pickle.dumps(made))):
            name = fit.params.index[-1]
            assert fit.params.notna().all()
            assert fit.conf_int().isna().all(axis=None)
            assert fit.tidy()[["statistic", "p_value"]].isna().all(axis=None)
            assert np.isnan([fit.f_pvalue, *fit.anova().pvalue]).all()
            heard.clear()
            row = np.eye(len(fit.params))[-1]
            assert np.isnan([fit.t_test(row).pvalue, fit.wald_test(row).pvalue]).all()
            assert fit.delta_method(f"2 * `{name}`").conf_low.isna().all()
            assert fit.avg_slopes().conf_low.isna().all()
            assert [reason in str(x.message) for x in heard] == [True] * 4
            assert reason in words(fit)


def test_a_quantile_with_enough_rows_beyond_it_keeps_its_intervals():
    for periods, tau in [(4, 0.5), (40, 0.9)]:
        assert rm.rq("y ~ x | unit", panel(50, periods), tau=tau).conf_int().notna().all(axis=None)


@pytest.mark.parametrize(("formula", "tau"), [("trips ~ quality", 0.1), ("-trips ~ quality", 0.9)])
def test_a_quantile_on_the_floor_of_a_count_is_that_floor(formula, tau):
    with pytest.warns(rm.RobustmWarning, match="heap"):
        fit = rm.rq(f"I({formula.replace(' ~', ') ~')}", load("AER", "RecreationDemand"), tau=tau)
    assert_allclose(fit.params, 0, atol=1e-8)  # as quantreg's exact fit
    assert fit.conf_int().isna().all(axis=None)


def test_equal_slopes_with_absorbed_effects_have_even_p_values():
    found = []
    for k in range(40):
        data = equal_slopes.clustered(np.random.default_rng(k), 30, 30)
        with our_warnings():  # of clusters that only some quantiles showed
            found += [*rm.rq("y ~ x + z | g", data, tau=equal_slopes.QUARTILES).anova().pvalue[:2]]
    assert abs(np.mean(found) - 0.5) < 0.1  # three standard errors


def test_pre_trends_that_nothing_identifies_have_no_test():
    data = panel(40, 10)
    data["rel"] = data.t - (3 + data.unit % 4)
    fit = rm.rlm_adaptive("y ~ i(rel, ref=-1) | unit + t", data.assign(y=data.y + data.rel.clip(0)))
    with pytest.warns(rm.RobustmWarning, match="cannot separate"):
        assert np.isnan(fit.wald_test(keep="::-").pvalue)
    assert fit.pvalues.isna().all()
    assert "cannot separate" in words(fit)


def test_a_confounded_coefficient_keeps_the_value_of_lm_and_loses_its_test(table):
    table["sum"] = table.x + table.z
    fit = rm.rlm("y ~ x + z + w + sum", table, loss="squared", cov_type="rhat")
    lm = smf.ols("y ~ x + z + w", table).fit()
    assert_allclose(fit.params[:4], lm.params)
    assert_allclose(fit.pvalues, [lm.pvalues["Intercept"], np.nan, np.nan, lm.pvalues["w"], np.nan])
    assert_allclose(fit.t_test("x = z").pvalue, lm.t_test("x = z").pvalue)
    assert_allclose(fit.t_test("x + sum = 2").pvalue, lm.t_test("x = 2").pvalue)
    with our_warnings() as heard:
        assert np.isnan(fit.t_test("x = 2").pvalue)
        assert fit.delta_method("x / w").p_value.isna().all()
        new = table[:1].assign(sum=9.0)
        assert fit.predict(new, interval="confidence").lower.isna().all()
    assert len(heard) == 3
