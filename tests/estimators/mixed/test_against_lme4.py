"""With the squared loss, a mixed fit is that of lme4; see reference/mixed.py."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustm as rm
from robustm._estimators.mixed.tables import label
from tests.studies.grouped import load

CASES = json.loads((Path(__file__).parents[2] / "reference" / "mixed.json").read_text())


@pytest.mark.parametrize("theirs", CASES, ids=lambda x: " ".join(x["case"][1:3]))
def test_reml(theirs):
    package, item, formula, weights = theirs["case"]
    fit = rm.rlm(formula, load(package, item), loss="squared", weights=weights, cov_type="rhat")
    assert fit.converged
    assert_allclose(fit.params, theirs["params"], rtol=1e-5)
    assert_allclose(fit.bse, theirs["bse"], rtol=1e-4)
    assert_allclose(fit.fittedvalues[:20], theirs["fitted"], rtol=1e-5, atol=1e-6)
    assert_allclose(fit.augment()[".leverage"][:20], theirs["hat"], atol=1e-5)
    ours = fit.variance_components
    spreads = [x["sdcor"] for x in theirs["components"] if "var2" not in x]
    correlations = [x["sdcor"] for x in theirs["components"] if "var2" in x]
    assert_allclose(np.sort(ours.sd.dropna()), np.sort(spreads), rtol=1e-5, atol=1e-6)
    assert_allclose(ours["corr"].dropna(), correlations, atol=1e-5)
    assert list(fit.random_effects) == list(theirs["effects"])
    for name, effects in fit.random_effects.items():
        due = theirs["effects"][name]
        found = effects.set_axis([label(x) for x in effects.index]).loc[due["levels"]]
        assert_allclose(found, due["values"], atol=1e-5 * fit.scale)


def test_a_balanced_split_plot_has_the_tests_of_the_analysis_of_variance():
    """Yates's oats, whose table is in Venables and Ripley (2002, section 10.2)."""
    formula, oats = "yield ~ Variety + factor(nitro) + (1 | Block/Variety)", load("nlme", "Oats")
    fit = rm.rlm(formula, oats, loss="squared", cov_type="rhat")
    assert_allclose(fit.tidy().df[1:], [10, 10, 51, 51, 51], rtol=1e-3)
    test = fit.wald_test(keep="Variety")
    assert (test.statistic, test.df_denom) == pytest.approx((1.485, 10), rel=1e-3)


def test_few_balanced_groups_give_the_t_interval_of_their_means():
    data = load("lme4", "Dyestuff")
    fit, means = rm.rlm("Yield ~ (1 | Batch)", data, loss="squared"), data.groupby("Batch").Yield
    due = stats.ttest_1samp(means.mean(), 0).confidence_interval()
    assert_allclose(fit.conf_int().iloc[0], due, rtol=1e-6)
    between, within = means.mean().var() - means.var().mean() / 5, means.var().mean()
    assert fit.icc == pytest.approx(between / (between + within), rel=1e-6)


def test_dropout_does_not_mislead_as_it_does_clustered_errors():
    """lmer gives 2.33 at six months, where the patients who stayed differ by 4.7."""
    wide = load("HSAUR", "BtheB").assign(id=range(100))
    months = {"bdi.2m": 2, "bdi.4m": 4, "bdi.6m": 6, "bdi.8m": 8}
    long = pd.melt(wide, ["id", "treatment", "bdi.pre"], list(months), "month", "bdi")
    long["month"] = long.month.map(months) - 6
    formula = "bdi ~ bdi.pre + month * treatment"
    mixed = rm.rlm_adaptive(f"{formula} + (1 | id)", long)
    pooled = rm.rlm_adaptive(formula, long, groups="id")
    assert mixed.params["treatment[T.TAU]"] == pytest.approx(2.33, abs=0.3)
    assert pooled.params["treatment[T.TAU]"] > 4
