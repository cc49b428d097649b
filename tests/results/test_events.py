"""An event study from the table to the figure: i(), panel=, the plot and the report."""

import html
import json
import pickle
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import robustm as rm
from robustm._design import build_design
from robustm.cli import main
from robustm.exceptions import DataError, FormulaError, InputError
from tests.reference.events import CASES, TABLES, castle
from tests.studies.grouped import load

PYFIXEST = json.loads((Path(__file__).parents[1] / "reference" / "events.json").read_text())
PANEL = {"panel": ("sid", "year")}
EVENT = "l_homicide ~ i(rel, ref=c(-1, NA)) | sid + year"
BY_YEAR = "l_homicide ~ i(year, treat, ref=2005) | sid + year"


@pytest.fixture(scope="module")
def data():
    return castle()


@pytest.fixture(scope="module")
def fit(data):
    return rm.rlm_adaptive(EVENT, data, **PANEL)


def text_of(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(("table", "formula", "theirs"), CASES)
def test_least_squares_is_that_of_pyfixest(table, formula, theirs):
    read, *panel = TABLES[table]
    fit = rm.rlm(formula, read(), loss="squared", panel=panel, cov_type="rhat")
    expected = PYFIXEST[f"{table}: {formula}"]
    names = fit.params.index if theirs else expected["names"]  # the same names, too
    assert (fit.nobs, len(fit.params)) == (expected["n"], len(names))
    assert_allclose(fit.params[names], expected["coef"], rtol=1e-6)
    assert_allclose(fit.bse[names], expected["se"], rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("i(g)", "Intercept g::b g::c"),
        ("0 + i(g)", "g::a g::b g::c"),
        ("i(g, ref='b') + x", "Intercept g::a g::c x"),
        ("0 + i(g, ref=['a', 'c']) + h", "g::b h[p] h[q]"),
        ("i(g, x) + h", "Intercept g::a:x g::b:x g::c:x h[T.q]"),
        ("x + i(g, var=x, ref='a')", "Intercept x g::b:x g::c:x"),
        ("0 + i(g, x, 'a') + x:h", "g::b:x g::c:x x:h[p] x:h[q]"),
        ("0 + i(g, x > 3, ref='a')", "g::b:x>3 g::c:x>3"),
        ("0 + i(g, x + 1, ref=c('a', 'b'))", "g::c:x+1"),
        ("0 + i(g, h, ref='a')", "g::b:h::p g::c:h::p g::b:h::q g::c:h::q"),
        ("i(g, ref=c('a', 'b')) * x", "Intercept g::c x g::c:x"),
        ("0 + i(g, ref=c('a', 'b')):h", "g::c:h[p] g::c:h[q]"),
        ("i(x > 3, ref='False')", "Intercept x>3::True"),
        ("0 + i(x, ref=0:9)", "x::10 x::11"),
    ],
)
def test_the_columns_of_i(right, names):
    data = {"y": np.arange(24.0), "x": [*range(12)] * 2, "g": [*"abc"] * 8, "h": [*"pq"] * 12}
    design = build_design(f"y ~ {right}", data)
    assert [name.replace(" ", "") for name in design.layout.columns] == names.split()
    assert_allclose(design.encoder.encode(data).X, design.X)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("i(year, ref=1999)", "reference '1999' is not among the levels"),
        ("i(year, 2005)", "name a reference"),
        ("i(year, ref=treat)", "ref must be fixed values"),
        ("i(treat, ref=0:1)", "every level is a reference"),
        ("i(year, keep=2005)", "no argument 'keep'"),
        ("I(i(year, treat))", "must be a term"),
        ("i(treat == 1, ref=TRUE)", 'as in ref="False"'),
        ("i(treat, poverty, ref=FALSE)", "ref=TRUE means the first level"),
        ("i(year, factor(treat))", r"Write interaction\(year, factor\(treat\)\)"),
        ("post | i(year, ref=2005)", "no level is a reference"),
    ],
)
def test_bad_input_to_i(data, right, message):
    with pytest.raises((FormulaError, DataError), match=message):
        rm.rlm(f"l_homicide ~ {right}", data)


def test_tests_predictions_and_averages_go_through_i(data, fit):
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.nobs == len(data)
    assert fit.t_test("rel::1 - rel::-2").effect == pytest.approx(
        fit.params["rel::1"] - fit.params["rel::-2"]
    )
    assert_allclose(fit.predict(data), fit.fittedvalues)
    coded = rm.rlm_adaptive(EVENT.replace("rel", "code").replace("NA", "-1000"), data, **PANEL)
    assert_allclose(coded.conf_int(), fit.conf_int(), rtol=1e-6)
    for each, name in ((fit, "rel"), (coded, "code")):
        found = each.avg_comparisons(name).set_index("contrast")
        assert_allclose(found.loc["2 - -1", "std_error"], fit.bse["rel::2"], rtol=1e-6)
    by_year = rm.rlm_adaptive(BY_YEAR, data, **PANEL)
    slopes = by_year.avg_comparisons("treat", by="year").estimate
    assert_allclose(slopes, np.insert(by_year.params.to_numpy(), 5, 0), atol=1e-12)
    with pytest.raises(DataError, match="never saw"):
        fit.predict(data.assign(rel=9))


def test_units_that_are_never_treated_are_not_dropped_in_silence(data):
    with pytest.raises(DataError, match=r"never treated.*ref=c\(-1, NA\)"):
        rm.rlm(EVENT.replace("c(-1, NA)", "-1"), data, **PANEL)
    with pytest.raises(DataError, match="all 319 such rows would be dropped, as subset is"):
        rm.rlm(EVENT, data, subset="rel > -6", **PANEL)
    assert rm.rlm(EVENT, data, subset="is.na(rel) | rel > -6", **PANEL).nobs > 319
    rm.rlm("l_homicide ~ i(rel, ref=-1)", data, subset="!is.na(rel)")


def test_i_on_a_dask_frame(data):
    formula = "l_homicide ~ i(rel, ref=c(-1, NA)) + i(year, poverty, ref=2005)"
    ours, expected = (rm.rlm(formula, x) for x in (dd.from_pandas(data, 7), data))
    pd.testing.assert_series_equal(ours.params, expected.params, rtol=1e-6)
    formula, parts = "l_homicide ~ i(rel, ref=-1)", dd.from_pandas(data, 3)
    with pytest.raises(DataError, match="never treated"):
        rm.rlm(formula, parts)
    assert rm.rlm(formula, parts, subset="!is.na(rel)").nobs == data.rel.count()


def test_panels_and_lags_are_refused_on_a_dask_frame(data):
    parts = dd.from_pandas(data, 3)
    with pytest.raises(InputError, match="panel is not offered on a Dask frame"):
        rm.rlm("l_homicide ~ post", parts, **PANEL)
    with pytest.raises(FormulaError, match="read other rows, which is not offered on a Dask"):
        rm.rlm("l_homicide ~ d(post)", parts)


def test_the_joint_test_of_the_periods_before(fit):
    written = fit.wald_test([f"rel::{k} = 0" for k in range(-6, -1)])
    assert fit.wald_test(keep="::-") == written == fit.f_test(keep=["-[2-4]", "-[4-6]"])
    for given, message in [
        ({}, "Give either"),
        ({"constraints": "rel::0", "keep": "rel"}, "Give either"),
        ({"keep": "year"}, "matches no coefficient"),
        ({"keep": "("}, "Cannot read keep"),
        ({"keep": []}, "must be a regular expression"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.wald_test(**given)


@pytest.mark.parametrize("fitter", [rm.rlm, rm.rlm_adaptive, rm.rq])
@pytest.mark.parametrize("formula", [EVENT, "l_homicide ~ post"])
def test_a_panel_clusters_by_its_unit(data, fitter, formula):
    fit, expected = fitter(formula, data, **PANEL), fitter(formula, data, groups="sid")
    kind = "sandwich" if fitter is rm.rq else "rhat"
    plain = pickle.loads(pickle.dumps(fitter(formula, data, cov_type=kind, **PANEL)))
    assert plain.cov_type == kind
    assert f'cov_type="{kind}"' in repr(plain)
    for each in (fit, pickle.loads(pickle.dumps(fit)), plain.with_cov("auto")):
        assert_allclose(each.conf_int(), expected.conf_int())
        assert "by sid (jackknife of 50 groups), as that is the panel's unit" in text_of(each)
    for each in (plain.with_cov("cluster"), fitter(formula, data, cov_type="cluster", **PANEL)):
        assert_allclose(each.bse, expected.bse)
    by_year = fitter(formula, data, groups="year", **PANEL)
    assert_allclose(by_year.with_cov("auto").bse, fit.with_cov("cluster", "year").bse)


def test_four_units_are_too_few(data):
    fit = rm.rlm_adaptive("l_homicide ~ poverty", data[:44], **PANEL)
    assert fit.cov_type == "HAC"
    shuffled = data[:44].sample(frac=1, random_state=0)
    assert_allclose(rm.rlm_adaptive(fit.formula, shuffled, **PANEL).bse, fit.bse)
    short = rm.rlm_adaptive(fit.formula, data[:44].query("year < 2002"), **PANEL)
    assert "within the levels of sid, which are too few" in text_of(short)
    assert rm.rlm_adaptive("l_homicide ~ poverty", data[:55], **PANEL).cov_type == "cluster"


def test_hac_takes_the_panels_time():
    rng = np.random.default_rng(0)
    data = {"u": [1] * 60, "t": rng.permutation(60), "y": rng.normal(size=60)}
    fit, expected = rm.rlm("y ~ t", data, panel=("u", "t")), rm.rlm("y ~ t", data, time="t")
    for each in (fit.with_cov("HAC"), rm.rlm("y ~ t", data, panel=("u", "t"), cov_type="HAC")):
        assert_allclose(each.bse, expected.bse)


def test_hac_on_a_panel_is_that_of_its_repeated_times():
    data, formula = load("AER", "Guns"), "log(violent) ~ law | state"
    fit = rm.rlm(formula, data, panel=("state", "year"))
    expected = rm.rlm(formula, data, time="year")
    for options in ({"cov_type": "HAC"}, {"time": "year"}):
        assert_allclose(rm.rlm(formula, data, panel=("state", "year"), **options).bse, expected.bse)
    assert_allclose(fit.with_cov("HAC").bse, expected.bse)


def test_every_entry_point_takes_a_panel(data, tmp_path, capsys):
    formulas = ["l_homicide ~ lag(post) | sid", "l_homicide ~ l(post, 1:2) | sid"]
    best = rm.compare_losses(formulas[0], data, losses=["huber", "squared"], **PANEL).best
    assert (best.nobs, best.cov_type) == (500, "cluster")
    fits = rm.compare_formulas(formulas, data, **PANEL).fits.values()
    assert [(x.nobs, x.cov_type) for x in fits] == [(450, "cluster")] * 2
    data.to_csv(path := str(tmp_path / "castle.csv"), index=False)
    for command in ("fit", "compare"):
        assert main([command, path, formulas[0], "--panel", "sid,year"]) == 0
        assert "50 lost to lags" in " ".join(capsys.readouterr().out.split())
    assert main(["fit", path, formulas[0], "--panel", "sid,year", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_lost_to_lags"] == 50
    predicting = ["--panel", "sid,year", "--predict", path, "--format", "json"]
    assert main(["fit", path, formulas[0], *predicting]) == 0
    predicted = pd.DataFrame(json.loads(capsys.readouterr().out)["predictions"]).iloc[:, -1]
    assert_allclose(predicted, rm.rlm_adaptive(formulas[0], data, **PANEL).predict(data))
    assert main(["fit", path, formulas[0], "--panel", "sid"]) == 2


@pytest.mark.parametrize(
    ("right", "flagged"),
    [
        ("lag(l_homicide) | sid + year", True),
        ("exp(l(l_homicide, 2)) + factor(sid)", True),
        ("lag(l_homicide) | year", False),
        ("lag(poverty) | sid + year", False),
    ],
)
def test_a_lagged_response_beside_unit_effects(data, right, flagged):
    found = rm.rlm(f"l_homicide ~ {right}", data, **PANEL).diagnostics()
    assert ("lagged_response" in found.warnings) == flagged


@pytest.mark.parametrize("factor", ["C(year, Treatment(2005))", "relevel(factor(year), '2005')"])
def test_a_reference_that_r_does_not_keep_gets_the_i_to_write(data, factor):
    fit = rm.rlm(f"l_homicide ~ {factor}:treat | sid + year", data, loss="squared")
    assert fit.params.isna().tolist() == [False] * 10 + [True]
    of_lm = -0.07988546623226
    assert fit.params.filter(like="[2005]").item() == pytest.approx(of_lm, rel=1e-8)
    assert "write i(year, treat, ref=2005)." in fit.diagnostics().advice["confounded"]


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("post.shift()", "Write lag(post, 1)."),
        ("log(poverty).shift(periods=-2).fillna(0)", "Write lag(log(poverty), -2)."),
        ("np.roll(post, 3)", "Write lag(post, 3)."),
        ("poverty.diff(2)", "Write diff(poverty, 2)."),
        ("poverty.pct_change()", "Write I(diff(poverty, 1) / lag(poverty, 1))."),
        ("poverty.rolling(2).mean()", "I((poverty + lag(poverty, 1)) / 2)"),
        *[(x, "groupby") for x in ("post.cumsum()", "np.cumsum(post)", "post.ewm(2).mean()")],
    ],
)
def test_a_shift_across_units_gets_the_lag_to_write(data, term, advice):
    with pytest.raises(FormulaError, match=re.escape(advice)):
        rm.rlm(f"l_homicide ~ {term}", data, **PANEL)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("l_homicide ~ post.shift(1) | sid + year", {}),
        ("l_homicide ~ post.shift(1)", {"time": "year"}),
        ("l_homicide ~ post.shift(1)", {}),
        ("l_homicide.diff() ~ post", {"groups": "sid"}),
        ("l_homicide ~ post", {"subset": "poverty.diff() > 0"}),
    ],
)
def test_the_signs_that_rows_come_in_units(data, formula, options):
    with pytest.raises(FormulaError, match=r"one unit's values into the next.*panel="):
        rm.rlm(formula, data, **options)


def test_a_shift_within_one_series_is_fitted(data):
    assert rm.rlm("l_homicide ~ poverty.shift(1)", data[:11]).nobs == 10
    series = data.assign(t=data.index)
    assert rm.rlm("l_homicide ~ poverty.shift(1) | year", series, time="t").nobs == 549
    assert rm.rlm("l_homicide ~ post.groupby(sid).shift(1) | sid + year", data).nobs == 500


def test_the_syntax_of_ivreg_is_refused(data):
    with pytest.raises(FormulaError, match=r"exper stands on both sides.*instruments are not"):
        rm.rlm("lwage ~ educ + exper | nearc4 + exper", load("wooldridge", "card"))
    for right in ("poverty * treat | treat + year", "poverty:year | year", "post | sid + year"):
        found = rm.rlm(f"l_homicide ~ {right}", data).diagnostics()
        assert "not_instruments" not in [*found.warnings, *found.notes]


def test_two_absorbed_levels_are_said_to_be_no_instrument():
    fit = rm.rlm("math12 ~ cathhs | parcath", load("wooldridge", "catholic"))
    assert "not_instruments" in fit.diagnostics().notes
    assert "each value of parcath. What follows it is no instrument" in text_of(fit)


def drawn(fit, **options):
    ax = Figure().subplots()
    fit.plot("event", ax, **options)
    bars = {x[0, 0]: x[:, 1] for each in ax.collections for x in each.get_segments()}
    points = {
        x: y for line in ax.lines if line.get_marker() != "None" for x, y in line.get_xydata()
    }
    return points, bars


@pytest.fixture(scope="module")
def whole(data):
    """The far event times are not merged, so single states stand behind them."""
    start = data.year.where(data.rel == 0).groupby(data.sid).transform("max")
    return data.assign(code=(data.year - start).fillna(-1000))


def test_the_plot_keeps_the_intervals_that_are_defined(whole):
    fit = rm.rlm("l_homicide ~ i(code, ref=c(-1000, -1)) | sid + year", whole, **PANEL)
    points, bars = drawn(fit)
    assert (sorted(points), points[-1], len(bars)) == ([*range(-10, 5)], 0, 12)
    assert points[4] == fit.params["code::4"]
    assert_allclose(bars[2], fit.conf_int().loc["code::2"])


def test_which_term_the_plot_draws(data):
    fit = rm.rlm("l_homicide ~ i(rel, ref=c(-1, NA)) + i(year, ref=2000) + post", data)
    with pytest.raises(InputError, match="Choose one with terms="):
        fit.plot("event")
    assert sorted(drawn(fit, terms="i(year, ref=2000)")[0]) == [*range(2000, 2011)]
    with pytest.raises(InputError, match="but terms has none"):
        fit.plot("event", terms="post")
    renamed = rm.rlm(BY_YEAR, data).with_names({"year::2006:treat": "first"})
    assert drawn(renamed)[0][2006] == renamed.params["first"]


def test_the_report_shows_the_event(fit, data, tmp_path):
    fit.report(path := tmp_path / "report.html")
    page = html.unescape(path.read_text("utf-8"))
    assert 'alt="Plot. The effect at each value of rel against rel = -1."' in page
    assert f"before the reference are 0: {fit.wald_test(keep='::-')}." in page
    named = data.rename(columns={"rel": "<b>$t$"})
    formula = "l_homicide ~ i(`<b>$t$`, ref=c(-1, NA)) + lag(l_homicide) | sid + year"
    rm.compare_losses(formula, named, losses=["huber", "squared"], **PANEL).report(path)
    assert "<b>" not in (page := path.read_text("utf-8"))
    assert "the lagged response biases" in page


@pytest.mark.parametrize(
    ("term", "subset", "sentence"),
    [
        ("i(code, ref=c(-1000, -1))", None, "before the reference have no joint test"),
        ("i(code, ref=-1)", "treat == 1", "Name one more reference, or add units that are never"),
    ],
)
def test_the_report_says_what_it_cannot_judge(whole, tmp_path, term, subset, sentence):
    fit = rm.rlm(f"l_homicide ~ {term} | sid + year", whole, subset=subset, **PANEL)
    fit.report(path := tmp_path / "report.html")
    assert sentence in path.read_text("utf-8")


def test_a_column_called_i_is_no_event(data, tmp_path):
    fit = rm.rlm("l_homicide ~ i + poverty", data.assign(i=pd.Categorical(data.year)))
    fit.report(path := tmp_path / "report.html")
    assert 'id="events"' not in path.read_text("utf-8")
    with pytest.raises(InputError, match="the model has none"):
        fit.plot("event")
