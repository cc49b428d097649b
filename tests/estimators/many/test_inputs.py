"""What rlm_many accepts, pairs and refuses."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import robustm as rm
from robustm.exceptions import InputError
from tests.helpers import our_warnings


def test_rows_are_paired_by_index_or_else_by_position(study, shared):
    data, y = study()
    before = y.copy()
    for given in (y.sample(frac=1, random_state=0), y.astype("Float64"), y.to_numpy()):
        assert_allclose(rm.rlm_many("~ g + age", data, responses=given).bse, shared.bse)
    other = rm.rlm_many("~ g + age", data, responses=pl.DataFrame(y.to_dict("list")))
    assert_allclose(other.bse, shared.bse)
    assert_frame_equal(y, before)


def test_rows_that_are_left_out_are_counted(study):
    data, y = study()
    data.loc["s4", "age"] = np.nan
    with pytest.warns(rm.RobustmWarning, match="2 rows that the data lacks.*'s0', 's1'"):
        fit = rm.rlm_many("~ age", data[2:], responses=y, subset="pair < 11")
    kept = data[2:22].dropna()
    assert_frame_equal(fit.bse, rm.rlm_many("~ age", kept, responses=y.loc[kept.index]).bse)
    counts = "1 with missing values, 2 outside the subset, 2 of the responses that the data lacks"
    assert counts in " ".join(str(fit.summary()).split())


def plain(frame):
    return pd.DataFrame(frame.to_numpy())


BAD = {
    "turned": (lambda d, y: (d, y.T), "wrong way round"),
    "turned and square": (lambda d, y: (d, y.iloc[:, :24].T), "wrong way round"),
    "turned array": (lambda d, y: (d, y.to_numpy().T), "wrong way round"),
    "turned, unlabelled": (lambda d, y: (d.reset_index(), plain(y.T)), "wrong way round"),
    "turned, some samples": (lambda d, y: (d.reset_index()[:20], y.T), "wrong way round"),
    "unlabelled, too long": (lambda d, y: (d.reset_index()[:20], plain(y.T)), "paired safely"),
    "labels in a column": (lambda d, y: (d.reset_index(), y), r"set_index\('index'\)"),
    "a sample short": (lambda d, y: (d, y[1:]), "no row for 1 of the data's 24: 's0'"),
    "short array": (lambda d, y: (d, y.to_numpy()[1:]), "23 rows, but the data has 24"),
    "repeated label": (lambda d, y: (d, y.rename({"s1": "s0"})), "repeats 's0'"),
    "text": (lambda d, y: (d, y.assign(note="x")), "response 'note' must be numeric"),
    "no columns": (lambda d, y: (d, y[[]]), "no columns"),
    "names": (lambda d, y: (d, ["age"]), "not list"),
}


@pytest.mark.parametrize("case", BAD)
def test_responses_that_cannot_be_used(study, case):
    change, message = BAD[case]
    data, y = change(*study())
    with pytest.raises(InputError, match=message):
        rm.rlm_many("~ g", data, responses=y)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ g", {"responses": None}, "needs responses"),
        ("age ~ g", {"responses": None}, "cbind"),
        ("cbind(age, w) ~ g", {}, "responses is given too"),
        ("g + age", {}, "needs a '~'"),
        ("~ g", {"rule": "argmin"}, "no argument 'rule'"),
        ("~ g", {"cov_type": "HAC"}, "Unknown cov_type 'HAC'"),
        ("~ g", {"loss": "asymmetric_huber"}, "offers only"),
        ("~ g", {"missing": "raise"}, "'gene2' is missing in .*s1"),
    ],
)
def test_calls_that_are_refused(study, formula, options, message):
    data, y = study()
    y.iloc[1, 2] = np.nan
    with pytest.raises(InputError, match=message):
        rm.rlm_many(formula, data, **{"responses": y} | options)


@pytest.mark.parametrize("genes", [8, 120])
def test_a_response_that_cannot_be_tested_has_its_reason_and_harms_no_other(study, genes):
    data, y = study(genes)
    odd = {
        "constant": 3.0,
        "empty": None,
        "infinite": y["gene0"].mask(data["pair"] == 0, -np.inf),
        "few": y["gene0"].where(data.index.isin(["s0", "s7", "s20"])),
        "exactly": (data["g"] == "b") * 2.0,
    }
    with our_warnings() as heard:
        fit = rm.rlm_many("~ g", data, responses=y.assign(**odd))
    assert "No tests for 5 responses" in str(heard[-1].message)
    assert [name for name, why in fit.reasons.items() if name in why] == list(odd)
    assert fit.pvalues[genes:].isna().all(axis=None)
    assert fit.params[genes:-1].isna().all(axis=None)
    assert fit.params.loc["exactly", "g[T.b]"] == pytest.approx(2)
    alone = rm.rlm_many("~ g", data, responses=y).tidy()
    assert_frame_equal(fit.tidy()[: len(alone)], alone)


def test_a_dot_leaves_out_the_responses_and_an_undefined_value_is_not_missing(study):
    data, y = study(2)
    data = data[["age"]].join(y)
    assert list(rm.rlm_many("~ .", data, responses=y).params) == ["Intercept", "age"]
    with pytest.warns(rm.RobustmWarning, match="logged .*undefined"):
        fit = rm.rlm_many("cbind(gene0, logged = log(gene1)) ~ .", data)
    assert list(fit.params) == ["Intercept", "age"]


@pytest.mark.parametrize("genes", [6, 120])
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_names_may_repeat_or_be_missing(study, tmp_path, genes, gap):
    data, y = study(genes)
    y.iloc[:, -2:] = 1.0
    names = ["TP53", "TP53", gap, gap, *y.columns[4:-2], "flat", "flat"]
    with our_warnings() as heard:
        plain = rm.rlm_many("~ g", data, responses=y)
        fit = rm.rlm_many("~ g", data, responses=y.set_axis(names, axis=1))
    assert f"2 responses: flat (column {genes - 2}) and flat" in str(heard[-1].message)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert list(each.params.index[:2]) == ["TP53", "TP53"]
        assert each.params.index[2:4].isna().all()
        assert list(each.reasons.index) == ["flat", "flat"]
        for call in (lambda x: x.tidy(), lambda x: x.anova(), lambda x: x.top("g[T.b]")):
            assert_frame_equal(call(each).iloc[:, 1:], call(plain).iloc[:, 1:])
        for label in ("TP53 (column 0) ", "TP53 (column 1) ", "column 2 ", "column 3 "):
            assert label in str(each.summary())
    fit.report(tmp_path / "report.html", term="g[T.b]")
    assert "TP53 (column 1)" in (tmp_path / "report.html").read_text("utf-8")
    assert list(rm.rlm_many("cbind(age, age) ~ g", data).nobs.index) == ["age", "age"]


@pytest.mark.parametrize("genes", [2, 120])
def test_a_column_that_the_pairs_explain_has_no_coefficient(study, genes):
    data, y = study(genes)
    fit = rm.rlm_many("~ I(pair > 5) + after | pair", data, responses=y)
    assert fit.params.notna().sum().tolist() == [0, genes]
    assert fit.top()["term"][0] == "after"
    with pytest.raises(InputError, match="collinear"):
        fit.t_test([1, 0])


def test_a_shift_across_units_is_refused(study):
    data, y = study()
    with pytest.raises(rm.exceptions.FormulaError, match="by the order of the rows"):
        rm.rlm_many("~ age.shift(1) | after", data, responses=y)


@pytest.mark.parametrize(("genes", "unit"), [(2, "responses"), (120, "blocks")])
def test_the_progress_bar(study, capsys, genes, unit):
    data, y = study(genes)
    rm.rlm_many("~ g", data, responses=y, progress=True)
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert unit in shown
