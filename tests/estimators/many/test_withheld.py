"""What has no valid test gets none, and the reason."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import robustm as rm
from robustm.exceptions import InputError
from tests.estimators.many.test_outputs import said

DATA = pd.DataFrame({"grp": np.repeat(list("ab"), 12), "block": np.repeat(list("pqrstu"), 4)})
TESTS = ["std_error", "statistic", "p_value", "conf_low", "conf_high", "p_adjusted"]


def blocked(genes):
    rng = np.random.default_rng(0)
    return 20 + rng.normal(size=(24, genes)) + np.repeat(rng.normal(0, 3, (6, genes)), 4, axis=0)


@pytest.mark.parametrize("genes", [3, 120])
@pytest.mark.parametrize("holes", [False, True])
def test_blocks_within_groups_leave_no_test_of_the_groups(genes, holes, tmp_path):
    y = blocked(genes)
    if holes:  # no response has all the levels
        y[4:8] = np.nan
    fit = rm.rlm_many("~ grp + block", DATA, responses=y, loss="squared")
    # lm drops the last block, and so compares it with the first.
    assert_allclose(fit.params["grp[T.b]"], y[20:].mean(axis=0) - y[:4].mean(axis=0))
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        lost = each.tidy().query("term in ['grp[T.b]', 'block[T.s]', 'block[T.t]']")
        assert lost[TESTS].isna().all(axis=None)
        assert each.anova().query("term == 'grp'")["pvalue"].isna().all()
        assert "confounded There is no test of grp[T.b]" in said(each)
        assert each.bse[["Intercept", "block[T.r]"]].notna().all(axis=None)
    assert len(fit.reasons) == genes * holes
    for call in (fit.top, fit.plot, lambda: fit.t_test("grp[T.b]"), lambda: fit.top("grp")):
        with pytest.raises(InputError, match="cannot separate"):
            call()
    fit.report(tmp_path / "report.html")
    assert "grp[T.b] could not be tested" in (tmp_path / "report.html").read_text("utf-8")
    # What the blocks alone can tell is still tested, even with the column that was dropped.
    alone = rm.rlm_many("~ block", DATA, responses=y, loss="squared")
    within = "block[T.u] - block[T.s]"
    assert_allclose(fit.t_test(within)[TESTS], alone.t_test(within)[TESTS], rtol=1e-6)


@pytest.mark.parametrize("genes", [3, 120])
@pytest.mark.parametrize("bar", ["+", "|"])
def test_a_coefficient_is_tested_only_if_the_rows_span_it(genes, bar):
    """Groups b and c share their blocks, and a has its own. One response lacks a group."""
    data = DATA.assign(grp=[*"a" * 8, *"bc" * 8], x=np.arange(24) % 5)
    y = blocked(genes)
    y[data["grp"] == "c", 0] = np.nan
    fit = rm.rlm_many(f"~ grp + x {bar} block", data, responses=y)
    X = pd.get_dummies(data, prefix_sep="[T.", drop_first=True, dtype=float).assign(Intercept=1)
    X = X.rename(columns=lambda name: name + "]" * ("[" in name))
    for response in (0, 1):
        rows = X[~np.isnan(y[:, response])]
        for name in fit.params.columns:
            rank = np.linalg.matrix_rank(np.vstack([rows, X.columns == name]))
            assert np.isfinite(fit.bse.loc[response, name]) == (rank == np.linalg.matrix_rank(rows))
    assert fit.t_test("grp[T.c] - grp[T.b]")["p_value"].notna().tolist()[:2] == [False, True]


@pytest.mark.parametrize("genes", [3, 200])
@pytest.mark.parametrize("right", ["0 + grp", "0 + grp + x", "0 + a + b", "0 + grp:half", "1"])
def test_means_tested_against_zero_are_no_discoveries(genes, right):
    data = DATA.assign(x=np.arange(24) % 5, half=list("uv") * 12, a=[1] * 12 + [0] * 12)
    y = 20 + np.random.default_rng(0).normal(size=(24, genes))
    fit = rm.rlm_many(f"~ {right}", data.assign(b=1 - data["a"]), responses=y)
    first = fit.params.columns[0]
    assert "means No discoveries are counted" in said(fit)
    counts = fit._describe(0.05, None, "fdr_bh")["discoveries"]
    assert {row["term"] for row in counts if row["tested"]} == {"x"} & set(fit.params)
    assert fit.anova().query("term != 'x'")["p_adjusted"].isna().all()
    assert fit.bse.notna().all(axis=None)
    for call in (fit.top, fit.plot, lambda: fit.top(f"2 * {first}")):
        with pytest.raises(InputError, match="means against 0"):
            call()
    assert (fit.top(f"{first} = 0")["p_adjusted"] < 1e-6).all()


def test_the_contrast_that_is_advised_is_the_test_of_the_groups():
    y = blocked(120)
    fit = rm.rlm_many("~ 0 + grp", DATA, responses=y)
    advised = said(fit).split('term="')[1].split('"')[0]
    usual = rm.rlm_many("~ grp", DATA, responses=y)
    assert_allclose(fit.top(advised)[TESTS], usual.top()[TESTS], rtol=1e-6)
    assert fit.plot(term=advised).axes[0].collections
    pyplot.close("all")


def test_a_level_of_one_row_has_no_test():
    data = DATA.assign(grp=[*"a" * 12, *"b" * 11, "c"])
    fit = rm.rlm_many("~ grp", data, responses=np.random.default_rng(0).normal(size=(24, 120)))
    assert fit.params.notna().all(axis=None)
    assert fit.pvalues.count().tolist() == [120, 120, 0]
    assert fit.anova()["pvalue"].isna().all()
    assert "small_group There is no test of grp and grp[T.c]" in said(fit)
    with pytest.raises(InputError, match="One row decides"):
        fit.t_test("grp[T.c] - grp[T.b]")


def test_nor_has_one_that_missing_cells_leave_with_one_row():
    y = np.random.default_rng(0).normal(size=(24, 120))
    y[17:, 0] = np.nan
    fit = rm.rlm_many("~ grp", DATA.assign(grp=np.repeat(list("abc"), 8)), responses=y)
    assert fit.params.notna().all(axis=None)
    assert fit.pvalues.count().tolist() == [120, 120, 119]
    assert fit.anova()["pvalue"].isna().tolist() == [True] + [False] * 119
    assert list(fit.reasons.index) == [0]


def test_a_pooled_test_of_noisier_rows_is_corrected_or_withheld(study):
    data, _ = study()
    y = np.random.default_rng(0).normal(size=(24, 4000))
    y[:6] *= 3
    fit = rm.rlm_many("~ g", data, responses=y, loss="squared")
    for p in (fit.pvalues["g[T.c]"], fit.anova()["pvalue"]):
        assert 0.03 < (p < 0.05).mean() < 0.05 + 3 * np.sqrt(0.05 / 4000)
    pinned = rm.rlm_many("~ g", data, responses=y, loss="squared", cov_type="rhat")
    assert pinned.pvalues["g[T.c]"].isna().all()
    assert pinned.anova()["pvalue"].isna().all()
    assert "heteroskedastic There is no test of g," in said(pinned)
    with pytest.raises(InputError, match='cov_type="uneven"'):
        pinned.t_test("g[T.c]")
