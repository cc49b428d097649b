"""Warnings of rows that depend on each other: forgotten groups, and trends."""

import pickle

import numpy as np
import pandas as pd
import pytest

import robustm as rm
from robustm._results.checks import flags, forgotten_groups
from tests.studies import grouped, trending
from tests.studies.dependent import generator
from tests.studies.grouped import load, named


def schools(seed, n=600, spread=1.0):
    rng = generator("schools", seed)
    school = rng.permutation(np.arange(n) % 40)
    x = rng.normal(size=40)[school] + rng.normal(size=n)
    y = x + spread * rng.normal(size=40)[school] + rng.standard_t(4, n)
    return pd.DataFrame({"x": x, "y": y, "school": school, "colour": rng.integers(9, size=n)})


@pytest.mark.parametrize("case", grouped.GROUPED["tuning"][:7], ids=lambda case: case[1])
def test_the_group_of_a_real_table_is_named_in_any_order(case):
    package, item, formula, group = case
    for data in (load(package, item), grouped.shuffled(package, item)):
        fit = rm.rlm_adaptive(formula, data)
        matters = (fit.with_cov("cluster", group).bse / fit.bse)[1:].max() > 1.3
        assert named(fit) == group or not matters


@pytest.mark.parametrize("form", [int, float, str, lambda k: pd.Timestamp(2000 + k, 1, 1)])
def test_the_advice_gives_a_call_that_mends_it(form):
    data = schools(0)
    data = data.assign(school=data.school.map(form), lists=[[1]] * 600, empty=None)
    fit = rm.rlm_adaptive("y ~ x", data)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert "grouped_rows" in each.diagnostics().warnings
        assert 'groups="school"' in each.diagnostics().advice["grouped_rows"]
    assert not fit.with_cov("cluster", groups="school").diagnostics().warnings


def test_a_unit_that_entered_as_a_factor_is_named():
    formula = "l_homicide ~ post + factor(sid) + factor(year)"
    assert named(rm.rlm_adaptive(formula, grouped.shuffled("causaldata", "castle"))) == "sid"


def test_labels_that_group_nothing_are_not_named():
    assert not [k for k in range(40) if named(rm.rlm_adaptive("y ~ x", schools(k, spread=0.0)))]
    data = schools(0, spread=0.0)
    assert not named(rm.rlm_adaptive("y ~ x", data.assign(grade=pd.qcut(data.y, 20))))


def test_a_wide_and_long_table_gets_few_full_tests(monkeypatch):
    data, rng, seen = schools(0, 20_000), generator("wide", 0), []
    others = pd.DataFrame(rng.integers(50, size=(len(data), 300))).add_prefix("c")
    labels_of = forgotten_groups.spare_columns.labels_of
    monkeypatch.setattr(
        forgotten_groups.spare_columns, "labels_of", lambda x: seen.append(len(x)) or labels_of(x)
    )
    assert named(rm.rlm_adaptive("y ~ x", others.join(data))) == "school"
    assert sum(seen) < len(data) * 300 / 4


def test_columns_that_were_not_tried_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(forgotten_groups, "_MOST_COLUMNS", 1)
    found = rm.rlm_adaptive("y ~ x", schools(0).iloc[:, ::-1]).diagnostics()
    assert "only the first 1 of the unused columns" in found.advice["unchecked"]


def test_a_check_that_fails_costs_only_itself(monkeypatch):
    fit = rm.rlm_adaptive("y ~ x", schools(0))
    monkeypatch.setattr(flags, "TimeOrder", lambda fit: 1 / 0)
    with pytest.raises(ZeroDivisionError):  # as in every test
        fit.summary()
    monkeypatch.setattr("robustm._results.checks.unchecked.SURVIVED", (Exception,))
    assert "could not check for series" in " ".join(str(fit.summary()).split())
    assert "grouped_rows" in fit.diagnostics().warnings
    assert "unchecked" in fit.diagnostics().notes


@pytest.mark.parametrize("cov_type", ["auto", "HAC"])
@pytest.mark.parametrize("other", ["Nile", "austres", "BJsales"])
def test_two_trending_series_get_a_warning(other, cov_type):
    x = load("datasets", other).value.to_numpy()[:100]
    data = pd.DataFrame({"gdp": load("AER", "USMacroG").gdp[: len(x)], "x": x})
    fit = rm.rlm_adaptive("gdp ~ x", data, cov_type=cov_type)
    assert trending.OF_SERIES & {*fit.diagnostics().warnings} or fit.pvalues["x"] > 0.05
    if other == "austres":
        assert "differences" in fit.diagnostics().advice["trending"]
        changes = rm.rlm_adaptive("gdp ~ x", data.diff(), cov_type=cov_type)
        assert "trending" not in changes.diagnostics().flags


def test_a_trend_in_time_itself_is_no_spurious_regression():
    fit = rm.rlm_adaptive("value ~ time", load("datasets", "austres"), time="time")
    assert "trend over time" not in str(fit.diagnostics().advice)


@pytest.mark.parametrize(
    ("package", "item", "formula"),
    [
        ("HistData", "Galton", "child ~ parent"),
        ("datasets", "cars", "dist ~ speed"),
        ("datasets", "faithful", "eruptions ~ waiting"),
    ],
)
def test_a_sorted_table_is_no_series(package, item, formula):
    shuffled = grouped.shuffled(package, item)
    tables = [shuffled.sort_values(by, kind="stable") for by in formula.split(" ~ ")]
    for data in tables + [load(package, item)] * (item == "Galton"):
        assert not trending.OF_SERIES & {*rm.rlm_adaptive(formula, data).diagnostics().warnings}


def test_one_far_row_does_not_make_its_group_look_dependent():
    for seed in range(10):
        data = schools(seed, spread=0.0)
        data.loc[0, ["x", "y"]] = 35.0, 300.0
        assert not named(rm.rlm("y ~ x", data, loss="squared"))
