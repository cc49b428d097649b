"""A table as people type it gives the clean table, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import robustm as rm
from robustm.exceptions import DataError, ReadError

pytestmark = pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
SIZES = pytest.mark.parametrize("n", [12, 400])  # cell by cell, and in bulk


def clean(n):
    rng = np.random.default_rng(n)
    return pd.DataFrame(
        {
            "site": rng.choice(["North", "South"], n),
            "x": np.round(rng.uniform(1, 90, n), 1),
            "y": np.round(rng.normal(500, 2000, n), 2),
        }
    )


def as_csv(table):
    return table.to_csv(index=False, lineterminator="\n")


def cells(read, *texts, **options):
    return read(as_csv(pd.DataFrame({"id": range(len(texts)), "x": texts})), **options)["x"]


@SIZES
@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y", "%Y.%m.%d", "%d %b %Y"),
        *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_in_any_usual_spelling(read, spelling, n):
    days = pd.date_range("2023-01-02", periods=n, freq="5D")
    assert cells(read, *days.strftime(spelling)).tolist() == days.tolist()


@pytest.mark.parametrize("spelling", ["%Y-%m", "%YM%m", "%b %Y", "%m/%Y", "%YQ%q", "Q%q %Y"])
def test_a_month_or_a_quarter_is_its_first_day(read, spelling):
    quarters = pd.period_range("2001Q1", periods=9, freq="Q").asfreq("M", "start")
    assert cells(read, *quarters.strftime(spelling)).tolist() == quarters.to_timestamp().tolist()


def test_days_or_months_first(read):
    with pytest.raises(ReadError, match=r"'01/02/2024'.*option dayfirst"):
        cells(read, "01/02/2024", "03/04/2024")
    with pytest.raises(ReadError, match=r"'31/01/2024' and '01/31/2024'"):
        cells(read, "31/01/2024", "01/31/2024")
    with pytest.raises(ReadError, match="option dayfirst"):
        cells(read, "31/01/2024", dayfirst=False)
    assert cells(read, "01/02/2024", dayfirst=True)[0].month == 2
    assert cells(read, "01/02/2024", dayfirst=False)[0].month == 1
    assert read("start,end\n01/02/2024,31/03/2024\n")["start"][0].month == 2


@pytest.mark.parametrize("texts", [["2001-02", "2002-03"], ["1.2.3", "1.10.2"], ["10-20", "20-30"]])
def test_seasons_versions_and_ranges_are_no_dates(read, texts):
    assert cells(read, *texts).tolist() == texts


def test_dates_as_text_are_no_factor_unasked():
    days = pd.date_range("2024-01-11", periods=6).repeat(5)
    table = clean(30).assign(day=days.strftime("%d/%m/%Y"), elapsed=(days - days[0]).days)
    with pytest.raises(DataError, match=r"as.Date\(day\).*factor\(day\)"):
        rm.rlm("y ~ day", table)
    slopes = [rm.rlm(f"y ~ {x}", table).params.iloc[1] for x in ("as.Date(day)", "elapsed")]
    assert slopes[0] == pytest.approx(slopes[1])
    assert len(rm.rlm("y ~ factor(day)", table).params) == 6
    unused = table.assign(day=table.day.where(table.index != 3))
    assert rm.rlm("y ~ x", unused).bse.notna().all()


@SIZES
@pytest.mark.parametrize(
    ("positive", "negative"),
    [
        *[("${:,.2f}", "-${:,.2f}"), ("${:,.2f}", "(${:,.2f})"), ("{:.2f} €", "-{:.2f} €")],
        *[("{:.2f}", "({:.2f})"), ("{:.2f}", "{:.2f}-"), ("{:.2f}%", "-{:.2f}%")],
        ("USD {:.2f}", "USD -{:.2f}"),
    ],
)
def test_amounts(read, positive, negative, n):
    table = clean(n)
    typed = [(negative if y < 0 else positive).format(abs(y)) for y in table.y]
    assert_frame_equal(read(as_csv(table.assign(y=typed))), table)


@pytest.mark.parametrize("texts", [["$5", "€6"], ["5%", "0.06"], ["£5", "6", "$7"]])
def test_mixed_units_are_refused(read, texts):
    with pytest.raises(ReadError, match="'x' mixes units"):
        cells(read, *texts)


@SIZES
def test_words_that_differ_in_case_are_one_level(read, n):
    table = clean(n)
    typed = as_csv(table).replace("North", "NORTH", 1).replace("South", "south", 1)
    assert_frame_equal(read(typed), table)
    assert read(typed, keep_case=True)["site"].nunique() == 4


@pytest.mark.parametrize("codes", [["AA", "Aa", "aa"], ["AaBb", "AABB", "aabb"], ["M", "m"]])
def test_case_tells_short_codes_apart(read, codes):
    assert cells(read, *codes).tolist() == codes


@SIZES
@pytest.mark.parametrize(
    ("label", "statistic"),
    [("Total", "sum"), ("Grand total", "sum"), ("", "sum"), ("Mean", "mean"), ("Average:", "mean")],
)
def test_a_row_that_sums_up_is_left_out_aloud(read, label, statistic, n):
    table = clean(n)
    x, y = table[["x", "y"]].agg(statistic)
    typed = f"{as_csv(table)}{label},{x:.1f},{y:.2f}\n"
    with pytest.warns(rm.RobustmWarning, match="1 row.* sum up those above"):
        assert_frame_equal(read(typed), table)
    assert len(read(typed, skip_footer=0)) == n + 1


def test_subtotals_are_left_out_and_a_total_that_is_none_stops_the_reader(read):
    typed = "g,y\na,1\na,2\nSubtotal,3\nb,5\nb,9\nSubtotal,14\nTotal,17\n"
    assert read(typed)["y"].tolist() == [1, 2, 5, 9]
    with pytest.raises(ReadError, match=r"line 5.*option skip_footer"):
        read("g,y\na,1\nb,2\nc,4\nTotal,30\n")


@SIZES
@pytest.mark.parametrize(
    "around",
    [
        lambda names, rows: f"{names}\nResponse,Open-Ended,Open-Ended\n{rows}",
        lambda names, rows: f"{names}\n{rows}\nAnalysis type,Singleplex\nConfidence level,95\n",
    ],
    ids=["second header", "settings"],
)
def test_descriptions_and_settings_are_no_data(read, around, n):
    assert_frame_equal(read(around(*as_csv(clean(n)).split("\n", 1))), clean(n))


def test_a_name_that_spans_columns_gives_way_to_theirs(read):
    rows = as_csv(clean(12)).split("\n", 1)[1]
    assert_frame_equal(read(f"site,Ratings,\n,x,y\n{rows}"), clean(12))


def test_a_workbook_is_read_by_the_same_rules(read):
    table, saved = clean(12), io.BytesIO()
    total = pd.DataFrame({"site": ["Total"], "x": table.x.sum(), "y": table.y.sum()})
    pd.concat([table, total]).to_excel(saved, index=False)
    assert_frame_equal(read(saved.getvalue()), table)
