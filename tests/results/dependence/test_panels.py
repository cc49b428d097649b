"""Real panels: least squares is pyfixest's, and the default clusters where rows depend."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm.exceptions import InputError
from tests.studies import grouped as study
from tests.studies.dependent import generator

PANELS = {panel[1]: panel for panels in study.PANELS.values() for panel in panels}
PYFIXEST = json.loads((Path(__file__).parents[2] / "reference" / "panels.json").read_text())


def fit_of(name, fitter=rm.rlm_adaptive, order=1, **options):
    package, item, formula, *factors = PANELS[name]
    return fitter(
        f"{formula} | {' + '.join(factors[::order])}", study.load(package, item), **options
    )


def text_of(fit):
    return " ".join(str(fit.summary()).split())


def panel(units, times, seed, dependence=0.0):
    rng = generator("panel", units, times, seed)
    unit, time = np.indices((units, times)).reshape(2, -1)
    x, noise = (
        np.ravel(values + dependence * values.cumsum(axis=1))
        for values in rng.normal(size=(2, units, times))
    )
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "y": x + unit % 5 + noise})


@pytest.mark.parametrize("name", PANELS)
def test_least_squares_is_that_of_pyfixest(name):
    fit, theirs = fit_of(name, rm.rlm, loss="squared", cov_type="rhat"), PYFIXEST[name]
    assert_allclose(fit.params, theirs["coef"], rtol=1e-6)
    assert_allclose(fit.bse, theirs["se"], rtol=1e-6)
    clustered = fit.with_cov("cluster", PANELS[name][3])
    usual = clustered.df_inference / (clustered.df_inference + 1)  # the jackknife's (G - 1) / G
    assert_allclose(clustered.bse, np.multiply(theirs["jackknife_se"], usual**0.5), rtol=1e-5)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", ["Guns", "Crime", "Males", "Fatalities", "castle"])
def test_the_default_clusters_by_the_unit(name, order):
    fit, unit = fit_of(name, order=order), PANELS[name][3]
    assert fit.cov_type == "cluster"
    assert_allclose(fit.conf_int(), fit_of(name, groups=unit).conf_int(), rtol=1e-6)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert re.search(rf"by {unit} \(.*\), as rows in the same group", text_of(each))
    assert "unchecked" not in fit.diagnostics().flags


def test_an_explicit_covariance_is_kept():
    fit = fit_of("castle")
    for kind in ("rhat", "uneven", "sandwich"):
        explicit = fit_of("castle", cov_type=kind)
        assert explicit.cov_type == kind
        assert_allclose(explicit.bse, fit.with_cov(kind).bse)
        assert_allclose(explicit.with_cov("auto").bse, fit.bse)
        assert 'Pass groups="sid"' in explicit.diagnostics().advice["grouped_rows"]
    with pytest.warns(rm.RobustmWarning, match='clustered by sid; .* with_cov\\("uneven"\\)'):
        fit.avg_predictions()


def test_a_placebo_law_is_seldom_significant():
    found = [study.rejects(PANELS["Fatalities"], None, k) for k in range(30)]
    default, _, independent, *_ = np.sum(found, axis=0)
    assert default <= 4 < independent


def test_independent_rows_are_seldom_clustered():
    fits = [rm.rlm_adaptive("y ~ x | unit + time", panel(12, 6, seed)) for seed in range(40)]
    assert sum(fit.cov_type == "cluster" for fit in fits) <= 6


@pytest.mark.parametrize("units", [2, 3, 4])
def test_too_few_levels_are_not_clustered_by(units):
    fit = rm.rlm_adaptive("y ~ x | unit", panel(units, 30, 0, dependence=1.0))
    assert fit.cov_type == "HAC"
    fit = rm.rlm_adaptive("y ~ x | unit", panel(units, 6, 0)[["x", "y", "unit"]])
    assert "assume that rows are independent within the levels of unit" in text_of(fit)
    assert text_of(rm.rlm_adaptive("y ~ x | unit + time", panel(units, 30, 0)))


@pytest.mark.parametrize("formula", ["y ~ x | unit + b", "y ~ x + factor(unit) + factor(b)"])
def test_the_order_of_levels_changes_nothing(formula):
    kinds = set()
    for seed in range(12):
        data = panel(20, 8, seed).rename(columns={"time": "b"})
        data["y"] = data.x + generator("levels", seed).normal(size=160) * np.exp(0.08 * data.b)
        turned = data.assign(b=-data.b, unit=data.unit * 7 % 20)
        one, other = (rm.rlm_adaptive(formula, each) for each in (data, turned))
        assert one.cov_type == other.cov_type
        assert one.bse["x"] == pytest.approx(other.bse["x"], rel=1e-6)
        kinds.add(one.cov_type)
    assert {"rhat", "uneven"} <= kinds


def test_a_panel_is_not_taken_for_one_series():
    data = panel(30, 40, 0)
    with pytest.raises(InputError, match="time="):
        rm.rlm_adaptive("y ~ x | unit", data, cov_type="HAC")
    with pytest.raises(InputError, match="time="):
        rm.rlm("y ~ x | unit", data.sample(frac=1, random_state=0)).with_cov("HAC")
    months = panel(20, 12, 0).set_axis(["year", "month", "x", "y"], axis=1)
    assert rm.rlm("y ~ x | month", months, cov_type="HAC").cov_type == "HAC"
