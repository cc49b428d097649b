"""Lags go by the unit and by the time's value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robustm as rm
from robustm._design import build_design
from robustm.exceptions import DataError, FormulaError, InputError

PANEL = {"panel": ("u", "t")}
KEPT = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 11, 12, 13])  # periods


def table(times=None):
    """Six units with gaps, shuffled. x tells the unit and the period."""
    unit, period = np.repeat(np.arange(6), len(KEPT)), np.tile(KEPT, 6)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": unit, "period": period, "x": 100.0 * unit + period})
    data["t"] = period if times is None else times[period]
    data["z"], data["y"] = rng.normal(size=(2, len(data)))
    return data.sample(frac=1, random_state=0)


def check(data, term, k, **options):
    design = build_design(f"y ~ {term} - 1", data, **(options or PANEL))
    expected = data[(data.period - k).isin(KEPT)]
    assert design.rows.index.equals(expected.index)
    assert_array_equal(design.X[:, 0], expected.x - k)
    assert (design.rows.n_lagged, design.rows.n_missing) == (len(data) - len(expected), 0)
    return design


@pytest.mark.parametrize(
    ("term", "k"),
    [
        *[("lag(x)", 1), ("l(x, 2)", 2), ("l(x, lag=2)", 2), ("lag(x, k=-1)", -1), ("l(x, 0)", 0)],
        *[("lead(x)", -1), ("f(x, lead=3)", -3), ("I(x - diff(x, 2))", 2), ("I(x - d(x))", 1)],
    ],
)
def test_gaps_and_shuffled_rows(term, k):
    check(table(), term, k)


def dates(freq, start="2019-11-30", **options):
    return pd.date_range(start, periods=14, freq=freq, **options)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (1950 + 5 * np.arange(14), "5"),
        (2000 + np.arange(14) / 4, "0.25"),
        (np.round(2000 + np.arange(14) / 12, 3), None),
        (pd.Categorical(np.arange(14) + 2000), "1"),
        *((dates(freq), "1 month") for freq in ("MS", "ME", "BME", "BMS")),
        (dates("MS") + pd.Timedelta(days=14), "1 month"),
        *((dates(freq), "1 quarter") for freq in ("QS", "QE")),
        *((dates(freq), "1 year") for freq in ("YS", "YE")),
        *[(dates("2YS"), "2 years"), (dates("W"), "1 week"), (dates("28D"), "4 weeks")],
        (dates("D", "2021-03-22", tz="Europe/Berlin"), "1 day"),
        (dates("h", "2021-10-30 20:00", tz="Europe/Berlin"), "1 hour"),
        (dates("12h", "2021-03-25 08:00").tz_localize("Europe/Berlin"), "12 hours"),
        (dates("12h", "2021-10-28 08:00").tz_localize("Europe/Berlin"), "12 hours"),
        (dates("12h", "2021-10-28 08:00", tz="Europe/Berlin"), "12 hours"),
        (dates("500us", "2024-05-06 23:59:59.998"), "500 microseconds"),
        (dates("1500us"), "1,500 microseconds"),
        (2009.5 + np.arange(14) / 10, "0.1"),
        (2009.3 + np.arange(14) / 5, "0.2"),
        (pd.period_range("2001", periods=14, freq="Y-JUN"), "1 year"),
        (dates("MS", tz="Asia/Tokyo"), "1 month"),
        (pd.period_range("2019Q3", periods=14, freq="Q"), "1 quarter"),
        (dates("ME").date, "1 month"),
    ],
)
def test_times_count_by_their_regular_step(times, step):
    data = table(times)
    design = check(data, "lag(x)", 1)
    assert step in (None, design.panel.step)
    assert not design.cautions
    # New data keeps the fit's step, though its own times lie further apart.
    new = data[data.period.isin([1, 3, 5, 6])]
    found = pickle.loads(pickle.dumps(design.encoder)).encode(new).X[:, 0]
    assert_array_equal(found, (new.x - 1).where(new.period == 6))


def test_years_that_end_in_different_months():
    data = table(dates("YE"))
    data["t"] = data.t.where(data.u < 3, data.t - pd.offsets.MonthEnd(6))
    check(data, "lag(x)", 1)


def test_a_time_out_of_step_is_warned_of():
    data = table(2 * np.arange(14))
    data.loc[0, "t"] = 1
    with pytest.warns(rm.RobustmWarning, match="is 1, but neighbouring times are most often 2"):
        assert "uneven_steps" in rm.rlm("y ~ lag(z, 2)", data, **PANEL).diagnostics().warnings


def test_a_lag_that_only_an_odd_year_has_names_that_year():
    data = table(1990 + 2 * np.arange(14))
    data.loc[14, "t"] = 1993
    with pytest.raises(DataError, match="most often 2 apart, but 't' is 1993 in row 14"):
        rm.rlm("y ~ lag(z)", data, **PANEL)


@pytest.mark.parametrize(
    ("parts", "scale", "dtype"), [(4, 10, float), (4, 10, "f4"), (6, 10, float), (12, 100, float)]
)
def test_a_year_with_its_part_after_the_point_is_refused(parts, scale, dtype):
    years, rest = np.divmod(np.arange(14), parts)
    times = (2010 + years + (rest + 1) / scale).astype(dtype)
    with pytest.raises(DataError, match=r"written as numbers, such as 2010\.0?1, which jump"):
        rm.rlm("y ~ lag(z)", table(times), **PANEL)


@pytest.mark.parametrize("form", ["%G%V", "%G.%V", "%Y%j"])
def test_weeks_written_as_numbers_are_refused(form):
    with pytest.raises(DataError, match="written as numbers"):
        rm.rlm("y ~ lag(z)", table(dates("W").strftime(form).astype(float)), **PANEL)


@pytest.mark.parametrize(
    ("formula", "bad"),
    [
        *[(f"y ~ {term}", np.inf) for term in ("lag(x, 3)", "lag(lag(x), 2)", "I(y^2 + l(x, 3))")],
        ("y ~ log(lag(x, 3))", 0.0),
        ("y ~ lag(log(x), 3)", -1.0),
        ("lag(x, 3) ~ y", np.inf),
    ],
)
def test_a_bad_value_under_a_lag_is_named_by_its_own_row(formula, bad):
    data = pd.DataFrame({"t": range(20), "x": np.arange(1.0, 21), "y": np.sin(range(20))})
    data.loc[4, "x"] = bad
    with pytest.raises(DataError, match="the value in row 4, which it reads in row 7"):
        rm.rlm(formula, data, time="t")


def test_one_series_goes_by_time():
    data = table().query("u == 2")
    check(data, "lag(x)", 1, time="t")
    design = check(data, "lag(x)", 1, time=data.t.to_numpy())
    with pytest.raises(DataError, match="times were not a column"):
        design.encoder.encode(data)


def test_lags_are_taken_before_rows_are_left_out():
    data = table()
    data.loc[data.period == 1, "y"] = np.nan
    data.loc[data.period == 7, "x"] = np.nan
    fit = rm.rlm("y ~ lag(x)", data, subset="period >= 1 & period != 2", **PANEL)
    used = data.loc[fit.resid.index]
    assert set(used.period) == {3, 6, 7, 9, 12, 13}
    assert_array_equal(fit.design_matrix()["lag(x)"], 100 * used.u + used.period - 1)
    text = " ".join(str(fit.summary()).split())
    assert "12 lost to lags or leads, 12 with missing values, 12 outside the subset" in text
    assert "Lags by t in steps of 1, within each u" in text
    assert fit.glance().n_lost_to_lags.item() == 12


def test_a_lost_row_is_not_a_missing_value():
    design = build_design("y ~ lag(lag(x))", table(), missing="raise", **PANEL)
    assert (design.rows.n_lagged, design.rows.n_missing) == (36, 0)
    filled = build_design("y ~ ifelse(is.na(lag(x)), 0, lag(x))", table(), **PANEL)
    assert filled.rows.n_lagged == 0
    data = table().astype({"u": float})
    data.loc[data.period == 13, "u"] = np.nan
    rows = build_design("y ~ lag(x)", data, **PANEL).rows
    assert (rows.n_lagged, rows.n_missing) == (18, 6)


def test_several_lags_at_once():
    design = build_design("y ~ l(z, -1:1) + lag(x, c(1, 2)):z", table(), **PANEL)
    names = ("l(z, -1)", "l(z, 0)", "l(z, 1)", "lag(x, 1):z", "lag(x, 2):z")
    assert design.layout.columns[1:] == names


def test_predictions_and_averages_are_those_of_columns_made_by_hand():
    data = table().assign(g=lambda x: np.where(x.z > 0, "a", "b"))
    before = data.assign(t=data.t + 1)[["u", "t", "z", "g"]]
    hand = data.join(before.set_index(["u", "t"]).add_suffix("1"), on=["u", "t"])
    ours = rm.rlm(
        "y ~ z * lag(g) + I(lag(bent(z))^2) + lag(z > 1)", data, context={"bent": np.tanh}, **PANEL
    )
    assert list(ours.augment().columns[: data.shape[1] + 1]) == [*data.columns, ".fitted"]
    ours = pickle.loads(pickle.dumps(ours))
    theirs = rm.rlm("y ~ z * g1 + I(tanh(z1)^2) + I(z1 > 1)", hand, groups="u")
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(ours.predict(data[::-1]), theirs.predict(hand[::-1]))
    for call in (lambda x, _: x.avg_slopes("z"), lambda x, name: x.avg_comparisons(name)):
        pair = call(ours, "lag(g)"), call(theirs, "g1")
        assert_allclose(*(x[["estimate", "std_error"]] for x in pair))


def test_new_data_without_the_other_period():
    fit = rm.rlm("y ~ lag(z)", table(), **PANEL)
    with pytest.raises(DataError, match="No row of the new data has the other period"):
        fit.predict({"u": [1, 2], "t": [3, 4], "z": [0.0, 1.0]})
    with pytest.raises(DataError, match=r"no column 'u', which 'lag\(z\)' needs"):
        fit.predict({"t": [3, 4], "z": [0.0, 1.0]})
    assert fit.predict({"lag(z)": [1.0]}).item() == pytest.approx(fit.params.sum())


@pytest.mark.parametrize("name", ["i", "lag", "lead", "diff", "l", "f", "d"])
def test_a_function_or_a_column_of_ones_own_keeps_its_meaning(name):
    data = table()
    own = build_design(f"y ~ {name}(x, z) - 1", data, context={name: lambda a, b: a * b}, **PANEL)
    assert_allclose(own.X[:, 0], data.x * data.z)
    named = data.rename(columns={"z": name})
    design = build_design(f"y ~ {name} + {name}(period)", named, context={name: 3}, **PANEL)
    assert_array_equal(design.X[:, 1], data.z[design.rows.index])


def test_numpys_diff_keeps_its_meaning():
    data = table()
    design = build_design("y ~ diff(x, prepend=0)", data, context={"diff": np.diff})
    assert_allclose(design.X[:, 1], np.diff(data.x, prepend=0))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(x)"])
def test_a_repeated_unit_and_time(formula):
    data = pd.concat([table(), table().loc[[14]]], ignore_index=True)
    with pytest.raises(DataError, match=r"'u' is '1' at the same time in row \d+ and row 72"):
        rm.rlm(formula, data, **PANEL)


@pytest.mark.parametrize(
    ("term", "times", "options", "error", "message"),
    [
        ("lag(x)", None, {"time": "t"}, DataError, "For several units over time, pass panel="),
        ("lag(x, 1.5)", None, PANEL, FormulaError, "k must be a whole number"),
        ("lag(x, z)", None, PANEL, FormulaError, "k must be a whole number"),
        ("lag(x, fill=0)", None, PANEL, FormulaError, "no argument 'fill'"),
        ("log(lag(x, 1:2))", None, PANEL, FormulaError, "takes one k"),
        ("lag(poly(x, 2))", None, PANEL, FormulaError, "takes one column"),
        ("diff(x, 0)", None, PANEL, FormulaError, "always 0"),
        ("lag(log(z))", None, PANEL, DataError, "is not a number"),
        ("lag(x, 20)", None, PANEL, DataError, "72 lack the period that a lag needs"),
        ("lag(x)", np.array(list("abcdefghijklmn")), PANEL, DataError, "numbers or dates"),
        ("lag(x)", dates("MS").strftime("%Y%m").astype(int), PANEL, DataError, "written as numb"),
        ("lag(x)", np.arange(14) ** 0.5, PANEL, DataError, "no regular step"),
        ("x", None, {"panel": "u"}, InputError, "panel must name two columns"),
        ("x", None, {"panel": ("u", "u")}, InputError, "both the unit and the time"),
        ("x", None, {"panel": ("u", "tt")}, InputError, "'tt'"),
    ],
)
def test_bad_input_names_its_cause(term, times, options, error, message):
    with pytest.raises(error, match=message):
        rm.rlm(f"y ~ {term}", table(times), **options)
