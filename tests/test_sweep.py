"""A part of tests/studies/sweep.py: each option on a panel and on a plain table."""

import importlib
import pkgutil

import pytest

import robustm as rm
from tests import studies
from tests.studies import sweep

PANELS = [
    x for x in sweep.TABLES if x.item in ("Guns", "Fatalities", "jtrain", "castle", "Grunfeld")
]
PLAIN = [x for x in sweep.TABLES if x.item in ("ChickWeight", "Oats", "airquality", "mtcars")]


@pytest.mark.parametrize("tables", [PANELS, PLAIN], ids=["panel", "plain"])
@pytest.mark.parametrize("option", sweep.OPTIONS)
def test_every_method_gives_numbers_or_a_reason(tables, option):
    place = list(sweep.OPTIONS).index(option)
    methods = [x for x in sweep.METHODS if x not in sweep.DRAWN or place % 8 == 0]
    assert not sweep.faults(sweep.cell(tables[place % len(tables)], option, methods))


def test_predictions_of_a_clustered_fit_without_a_finite_covariance_are_withheld():
    (table,) = (x for x in sweep.TABLES if x.item == "NaturalGas" and "|" in x.formula)
    found = sweep.cell(table, "sunab, weights, bisquare", ["confidence", "avg_predictions"])
    assert [found[x][0] for x in ("confidence", "avg_predictions")] == ["explained"] * 2


def test_the_sweep_leaves_out_no_method():
    public = {x for x in dir(rm.RLMResults) if x[0] != "_" and callable(getattr(rm.RLMResults, x))}
    assert public - {"f_test"} <= set(sweep.METHODS)


def test_the_sweep_sees_a_fault(monkeypatch):
    monkeypatch.setitem(sweep.METHODS, "params", lambda fit: fit.params / 0)
    monkeypatch.setitem(sweep.METHODS, "tidy", lambda fit: fit.tidy()["no such column"])
    found = sweep.cell(PLAIN[0], "default", ["params", "tidy", "conf_int"])
    assert list(sweep.faults(found)) == ["params", "tidy"]


@pytest.mark.parametrize("study", [x.name for x in pkgutil.iter_modules(studies.__path__)])
def test_every_study_can_start(study):
    assert importlib.import_module(f"tests.studies.{study}").__doc__
