"""Driscoll and Kraay's errors, for times that repeat."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustm as rm
from tests.studies.dependent import shared_shocks
from tests.studies.grouped import load

FORMULA = "lgaspcar ~ lincomep + lrpmg"


@pytest.fixture(scope="module")
def gasoline():
    return load("plm", "Gasoline")


def test_least_squares_gets_the_mean_of_three_real_jackknives(gasoline):
    fit = rm.rlm(f"{FORMULA} | country", gasoline, loss="squared", time="year")
    period, variances = gasoline.year - 1960, []
    for start in (0, 1, 3):  # 19 years make 4 stretches
        stretch = (period + start) % 19 * 4 // 19
        left_out = [smf.ols(f"{FORMULA} + country", gasoline[stretch != k]).fit() for k in range(4)]
        variances.append(
            sum((x.params[fit.params.index] - fit.params) ** 2 for x in left_out) * 3 / 4
        )
    assert_allclose(fit.bse**2, np.mean(variances, axis=0))


def test_with_many_periods_it_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    time = np.arange(3 * 2500) // 3
    x, y = rng.normal(size=(2, 2500))[:, time] + rng.normal(size=(2, len(time)))
    data = {"x": x, "y": y, "time": time}
    theirs = smf.ols("y ~ x", data).fit(
        cov_type="hac-groupsum", cov_kwds={"time": time, "maxlags": 49}
    )
    assert_allclose(rm.rlm("y ~ x", data, loss="squared", time="time").bse, theirs.bse, rtol=0.06)


def test_it_covers_under_lasting_shared_shocks():
    ours, by_unit, *_ = np.mean(
        [shared_shocks(12, 40, 0.7, "| unit", k) for k in range(60)], axis=0
    )
    assert by_unit < 0.8
    assert ours > 0.87


def test_the_order_of_rows_is_free_and_few_periods_warn(gasoline):
    fit = rm.rlm_adaptive(f"{FORMULA} | country", gasoline, time="year")
    shuffled = rm.rlm_adaptive(fit.formula, gasoline.sample(frac=1, random_state=0))
    assert_allclose(shuffled.with_cov("HAC", time="year").conf_int(), fit.conf_int(), rtol=1e-6)
    text = " ".join(str(pickle.loads(pickle.dumps(fit)).summary()).split())
    assert "Driscoll-Kraay, for dependence within and between the 19 periods" in text
    assert "only 19 periods" in fit.diagnostics().advice["small_group"]


def test_the_effect_of_one_period_is_withheld(gasoline):
    fit = rm.rlm(f"{FORMULA} + I(year == 1970)", gasoline, time="year")
    assert fit.bse.isna().tolist() == [False, False, False, True]
    drawn = fit.plot("coefficients").axes[0]
    assert sum(len(lines.get_segments()) for lines in drawn.collections) == 2
    assert "no interval" in [text.get_text() for text in drawn.get_legend().get_texts()]
