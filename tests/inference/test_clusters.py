"""Clusters in one way and in two, against R (reference/dependent.R) and a known truth."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustm as rm
from robustm.exceptions import InputError
from tests.studies import dependent as study
from tests.studies.settings import replicate

R = json.loads((Path(__file__).parents[1] / "reference" / "dependent.json").read_text())


def test_degrees_of_freedom_are_clubsandwich_s():
    fit = rm.rlm("weight ~ Time * Diet", R["chicks"], loss="squared", groups="Chick")
    fit = pickle.loads(pickle.dumps(fit))
    table = fit.tidy()
    assert_allclose(table.df, R["satterthwaite"]["df"])
    assert_allclose(fit.pvalues, 2 * stats.t.sf(fit.tvalues.abs(), table.df))
    assert_allclose(fit.conf_int()[1], fit.params + fit.bse * stats.t.isf(0.025, table.df))
    test = fit.t_test([0, 1, 0, 0, 0, 0.25, 0.25, 0.25])
    assert test.df == pytest.approx(R["satterthwaite"]["contrast"])
    assert_allclose(
        fit.avg_slopes(balanced=True).loc[0, ["df", "p_value"]].tolist(), [test.df, test.pvalue]
    )
    assert fit.wald_test("Time = 0").pvalue == pytest.approx(fit.pvalues["Time"])
    assert_allclose(fit.t_test(np.eye(8)).conf_int(), fit.conf_int())
    assert f"{table.df[0]:.1f}" in str(fit.summary())


def test_the_approximations_for_large_problems_stay_close(monkeypatch):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(900), np.r_[[60] * 10, [2] * 890])
    X, y = rng.normal(size=(len(g), 12)) + rng.normal(size=(900, 12))[g], rng.normal(size=len(g))

    def degrees():
        return rm.rlm_fit(X, y, loss="squared", groups=g).tidy().df

    usual = degrees()
    monkeypatch.setattr("robustm._inference.jackknife._LISTED", 0)
    exact = degrees()
    monkeypatch.setattr("robustm._inference.shares._MOST_WORK", 0)
    for rough in (usual, degrees()):
        assert_allclose(stats.t.isf(0.025, rough), stats.t.isf(0.025, exact), rtol=0.005)


def test_one_treated_cluster_gets_no_interval(table, tmp_path):
    data = table.assign(treated=table.site == 3)
    fit = rm.rlm_adaptive("y ~ x + treated", data, groups="site")
    row = fit.tidy().iloc[2]
    assert np.isfinite(row.estimate)
    assert row["std_error":].isna().all()
    assert np.isfinite(fit.conf_int().iloc[:2]).all(axis=None)
    assert fit.cov_params().iloc[2].isna().all()
    assert "withheld for treated" in fit.diagnostics().advice["one_cluster"]
    assert "one_cluster" in fit.diagnostics().warnings
    assert "rest on single groups" in " ".join(str(fit.summary()).split())
    fit.report(tmp_path / "report.html")
    assert (
        "For treated some or all of the effect cannot be judged"
        in (tmp_path / "report.html").read_text()
    )
    asks = [
        lambda: fit.t_test("treated[T.True] = x").pvalue,
        lambda: fit.wald_test("treated[T.True], x").pvalue,
        lambda: fit.avg_comparisons("treated").conf_low[0],
        lambda: fit.predict({"x": [0], "treated": [True]}, interval="confidence").lower[0],
    ]
    for ask in asks:
        with pytest.warns(rm.RobustmWarning, match="withheld"):
            assert np.isnan(ask())
    assert np.isfinite(fit.predict(data[:5], interval="prediction")).all(axis=None)


def test_dummies_for_the_clusters_leave_the_jackknife_of_the_slopes(table):
    fit = rm.rlm("y ~ x + z + factor(site)", table, loss="squared", groups="site")
    others = (table[table.site != site] for site in range(25))
    left_out = [rm.rlm(fit.formula, x, loss="squared").params[["x", "z"]] for x in others]
    moves = np.array(left_out) - fit.params[["x", "z"]].to_numpy()
    assert_allclose(fit.bse[["x", "z"]], np.sqrt((moves**2).sum(axis=0) * 24 / 25))
    assert fit.bse.drop(["x", "z"]).isna().all()
    assert "one_cluster" in fit.diagnostics().notes
    assert "not available" in str(fit.summary())


def test_two_ways_against_sandwich():
    fit = rm.rlm("y ~ x", R["firms"], loss="squared", groups=["firm", "year"])
    one, other = (fit.with_cov("cluster", way).cov_params() for way in ("firm", "year"))
    cells = fit.with_cov("cluster", np.arange(400)).cov_params()
    assert_allclose(one + other - cells, R["two_way"])
    assert np.linalg.eigvalsh((one + other) / 2 - cells).min() > 0  # so nothing is raised
    assert_allclose(fit.cov_params(), R["two_way"])
    assert fit.df_inference == 9
    assert "40 by 10" in str(fit.summary())


@pytest.mark.parametrize("seed", range(20))
def test_two_ways_are_always_valid_and_take_any_order(seed):
    rng = np.random.default_rng(seed)
    X, y, ways = rng.normal(size=(60, 5)), rng.standard_t(3, 60), rng.integers(4, size=(60, 2))
    fit = rm.rlm_adaptive_fit(X, y, groups=ways)
    mean = sum(fit.with_cov("cluster", way).cov_params() for way in ways.T) / 2
    assert np.linalg.eigvalsh(fit.cov_params() - mean).min() > -1e-12
    for given in ([ways[:, 1], ways[:, 0]], pd.DataFrame(ways)):
        assert_allclose(fit.with_cov("cluster", given).conf_int(), fit.conf_int())


def test_fits_with_other_groups_are_not_compared(table):
    with pytest.raises(InputError, match="differ in their groups"):
        rm.rlm("y ~ x", table, groups="site").anova(rm.rlm("y ~ x + z", table, groups="g"))


def test_of_nested_groupings_the_coarser_counts(table):
    data = table.assign(region=table.site // 3)
    fit = rm.rlm_adaptive("y ~ x", data, groups=["site", "region"])
    assert_allclose(fit.conf_int(), fit.with_cov("cluster", ["region"]).conf_int())


def test_a_missing_group_in_either_way_drops_the_row(table):
    fit = rm.rlm("y ~ x", table.assign(g=table.g.mask(table.index < 4)), groups=["site", "g"])
    assert (fit.nobs, fit.glance().n_missing[0]) == (146, 4)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["site", "g", "w"], "one grouping or two, but has 3"),
        (["site", "nothing"], "no column 'nothing'"),
        (["site", "one"], "at least two groups"),
        ("one", "at least two groups"),
    ],
)
def test_bad_groups(table, groups, message):
    with pytest.raises(InputError, match=message):
        rm.rlm("y ~ x", table.assign(one=1), groups=groups)


def test_coverage_with_few_treated_with_dummies_and_in_two_ways():
    assert replicate(study.few_treated, 100, 3, "equal", "t(2)", jobs=1).mean() >= 0.92
    # Within three standard errors of 0.95.
    assert 0.91 <= replicate(study.with_dummies, 130, 40, 2, "t(2)", jobs=1).mean() <= 0.99
    assert replicate(study.crossed, 150, (30, 25), "both", "t(2)", jobs=1).mean() >= 0.89


def test_a_term_within_more_interactions_than_clusters_is_not_tested():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["x", "z", "y"])
    data = data.assign(g=rng.choice(list("abcde"), 600), site=rng.integers(4, size=600))
    found = rm.rlm_adaptive("y ~ g * x + z", data, groups="site").anova()
    assert found.pvalue.isna().to_dict() == {"g": True, "x": True, "z": False, "g:x": True}
    assert found.df_num.tolist() == [4, 1, 1, 4]
    fits = [rm.rlm_adaptive(f, data, groups="site") for f in ("y ~ 1", "y ~ x", "y ~ poly(x, 4)")]
    assert fits[0].anova(*fits[1:]).pvalue.isna().tolist() == [True, False]


def test_the_withheld_effects_of_one_treated_unit_are_a_warning():
    unit, wave = np.indices((20, 6)).reshape(2, -1)
    data = {"unit": unit, "wave": wave, "first": 1.0 * (unit == 0)}
    data["y"], data["x"] = np.random.default_rng(0).normal(size=(2, 120))
    event = rm.rlm_adaptive("y ~ i(wave, first, ref=2) | unit + wave", data, groups="unit")
    assert "one_cluster" in event.diagnostics().warnings
    dummies = rm.rlm_adaptive("y ~ x + factor(unit)", data, groups="unit")
    assert "one_cluster" in dummies.diagnostics().notes
