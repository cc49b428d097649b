import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import robustm as rm
from robustm.cli import main
from robustm.exceptions import InputError
from tests.studies import designs
from tests.studies.grouped import PANELS, load

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = json.loads((REFERENCE / "designs.json").read_text())["events"]
PATH = REFERENCE / "designs_data" / "base_stagg.csv.xz"
PANEL, FORMULA = pd.read_csv(PATH), CASES[0]["formula"]


def squares(formula, data, **options):
    return rm.rlm(formula, data, loss="squared", **options)


def castle():
    data = load("causaldata", "castle")
    return data.assign(start=data.year.where(data.post == 1).groupby(data.sid).transform("min") - 1)


@pytest.mark.parametrize("case", CASES, ids=lambda x: x["formula"])
def test_the_estimates_are_those_of_fixest(case):
    fit = squares(case["formula"], PANEL, **dict(case["options"]))
    assert fit.params.to_dict() == pytest.approx(case["period"], abs=1e-7)
    for by in ("att", "period", "cohort"):
        found = fit.aggregate(by).set_index("term")["estimate"].to_dict()
        assert found == pytest.approx({k: x for k, x in case[by].items() if k != "x1"}, abs=1e-7)


def test_the_error_is_that_of_leaving_out_each_unit_under_the_same_shares():
    fit, treated = squares(FORMULA, PANEL), PANEL.year >= PANEL.year_treated
    wide = PANEL.pivot(index=["year_treated", "id"], columns="year", values="y")

    def average(rows):
        means = rows.groupby("year_treated").mean()
        gaps = means - means.loc[10000]
        cells = PANEL[treated]
        return np.mean(
            [
                gaps.loc[c, t] - gaps.loc[c, c - 1]
                for c, t in zip(cells.year_treated, cells.year, strict=True)
            ]
        )

    moves = np.array([average(wide.drop(unit)) for unit in wide.index]) - average(wide)
    assert_allclose(fit.aggregate().std_error, np.sqrt(moves @ moves * (1 - 1 / len(moves))))
    assert "clustered by id" in str(fit.summary())


def test_a_cohort_of_one_unit_borrows_the_noise_of_the_others():
    data = castle().query("start != start or start == 2005")
    row = squares("l_homicide ~ sunab(start, year) | sid + year", data).aggregate().iloc[0]
    wide = data[data.start.isna()].pivot(index="sid", columns="year", values="l_homicide")
    changes = wide.loc[:, 2005:].mean(axis=1) - wide[2004]
    assert row.std_error == pytest.approx(changes.std() * np.sqrt(1 + 1 / len(wide)), rel=0.1)
    assert row.df == pytest.approx(len(wide) - 1)


def test_tables_tests_plots_and_pickles_show_event_times(tmp_path):
    fit = rm.rlm_adaptive("l_homicide ~ sunab(start, year) + unemployrt | sid + year", castle())
    names = ["unemployrt", *(f"year::{k}" for k in range(-9, 6) if k != -1)]
    for shown in (fit.conf_int(), fit.cov_params(), fit.coef_path.T, fit.tidy().set_index("term")):
        assert list(shown.index) == names
    assert_allclose(fit.aggregate("period").iloc[:, 1:], fit.tidy().iloc[1:, 1:])
    assert fit.wald_test(keep="::-").df_num == 8
    assert_allclose(fit.t_test(np.eye(len(names))[10]).sd, fit.bse.iloc[10])
    assert_allclose(fit.predict(castle()), fit.fittedvalues)
    stored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(stored.aggregate("cohort"), fit.aggregate("cohort"))
    assert not fit.diagnostics().warnings
    figure = fit.plot("event")
    assert "event time" in figure.axes[0].get_xlabel()
    pyplot.close(figure)
    stored.report(tmp_path / "report.html")
    assert "The average effect on the treated is +0.1" in (tmp_path / "report.html").read_text()


def test_other_spellings_of_the_design_agree():
    expected = squares(FORMULA, PANEL).aggregate().estimate.item()
    start = PANEL.year_treated.where(PANEL.year_treated < 100)
    as_date = {k: pd.to_datetime("2020-01-31") + pd.offsets.MonthEnd(k) for k in range(11)}
    tables = [
        PANEL.assign(year_treated=start),
        PANEL.assign(year_treated=start.fillna(np.inf)),
        PANEL.assign(year_treated=2 * start, year=2 * PANEL.year),
        PANEL.assign(year_treated=start.map(as_date), year=PANEL.year.map(as_date)),
    ]
    fits = [squares(FORMULA, data) for data in tables]
    fits.append(squares("y ~ sunab(period=year, year_treated) + factor(id) + factor(year)", PANEL))
    assert_allclose([x.aggregate().estimate.item() for x in fits], expected)


@pytest.mark.parametrize(
    ("data", "cause", "same"),
    [
        (PANEL.query("year_treated < 100"), "no controls", "year < 10"),
        (PANEL.query("year > 2"), "treated from its first row on", "year_treated > 3"),
        (PANEL.query("year != 4 or year_treated < 100"), "no controls", "year != 4"),
        (
            PANEL.query("year != 4 or year_treated != 5"),
            "no row at its reference",
            "year_treated != 5",
        ),
    ],
)
def test_effects_without_a_comparison_are_refused_with_the_rows_to_keep(data, cause, same):
    data = data.query("year_treated != 5") if same == "year != 4" else data
    with pytest.raises(InputError, match=cause) as refusal:
        squares(FORMULA, data)
    advised = squares(FORMULA, data, subset=re.search("subset='(.*)'", str(refusal.value))[1])
    assert_allclose(advised.params, squares(FORMULA, data.query(same)).params)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ sunab(year_treated, year) | id", "an effect for each unit and for each period"),
        ("y ~ sunab(year_treated + (x1 > 0), year) | id + year", "same cohort"),
        ("y ~ sunab(year_treated, year) * x1 | id + year", "a term of its own"),
        ("y ~ sunab(year_treated + 20, year) | id + year", "no row is treated"),
        ("y ~ sunab(year_treated, year, ref.p=0) | id + year", "before the treatment"),
        ("y ~ x1 | id + year", "needs a term sunab"),
    ],
)
def test_other_mistakes_are_named(formula, cause):
    with pytest.raises(InputError, match=cause):
        squares(formula, PANEL).aggregate()


def test_the_callers_own_function_keeps_its_meaning():
    fit = squares("y ~ sunab(x1, year)", PANEL, context={"sunab": lambda a, b: a * b})
    assert_allclose(fit.params, squares("y ~ I(x1 * year)", PANEL).params)


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("y ~ post + x1 | id + year", "year > 0"),
        ("y ~ law + factor(id) + factor(year)", "year > 2"),
        ("y ~ I(post > 0) | year + id", "year_treated < 100"),
    ],
)
def test_two_way_effects_point_to_the_staggered_estimate(formula, rows):
    data = PANEL.assign(post=1 * (PANEL.year >= PANEL.year_treated)).query(rows)
    data = data.assign(
        law=np.where(data.post, "yes", "no"), y=data.y + 2 * (data.year - data.year_treated).clip(0)
    )
    fit = rm.rlm_adaptive(formula, data)
    advice = fit.diagnostics().advice["staggered_adoption"]
    assert pickle.loads(pickle.dumps(fit)).diagnostics().advice["staggered_adoption"] == advice
    pattern = r"treated is (\S+), with 95% interval (\S+) to (\S+)\. "
    pattern += r"For that, fit (.*?)(?: with subset='(.*)')?\.$"
    *shown, formula, subset = re.search(pattern, advice).groups()
    due = rm.rlm_adaptive(formula, data, subset=subset).aggregate()
    assert_allclose(
        [*map(float, shown)], due[["estimate", "conf_low", "conf_high"]].iloc[0], rtol=2e-3
    )


def test_they_are_left_alone_where_they_agree():
    fit = rm.rlm_adaptive("l_homicide ~ post | sid + year", castle())
    assert "staggered_adoption" not in fit.diagnostics().flags


def test_the_command_gives_the_averages(capsys):
    main(
        [
            "fit",
            str(PATH),
            FORMULA,
            "--loss",
            "squared",
            "--aggregate",
            "cohort",
            "--format",
            "json",
        ]
    )
    found = {x["term"]: x["estimate"] for x in json.loads(capsys.readouterr().out)["aggregate"]}
    assert found == pytest.approx(CASES[0]["cohort"])


@pytest.mark.filterwarnings("ignore:This test is withheld")
@pytest.mark.parametrize("term", ["sunab(START, T)", "i(T - START, ref=c(-1, NA))"])
def test_many_earlier_periods_are_not_falsely_a_trend(term):
    tables = (designs.planted(PANELS["tuning"][6], "three", k, 0)[0] for k in range(15))
    fits = (squares(f"Y ~ {term} | U + T", data, groups="U") for data in tables)
    assert (
        sum(x.wald_test(keep="::-").pvalue < 0.05 for x in fits if "::-" in x.params.index[0]) <= 3
    )


def test_the_average_covers_a_growing_effect_in_a_real_panel():
    covered = []
    for replication in range(30):
        data, truth = designs.planted(PANELS["tuning"][-1], "any", replication)
        row = rm.rlm_adaptive("Y ~ sunab(START, T) | U + T", data).aggregate().iloc[0]
        covered.append(row.conf_low <= truth <= row.conf_high)
    assert np.mean(covered) >= 0.9
