"""A column of pandas' periods counts, compares and is named as in pandas."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm._design import build_design
from robustm.exceptions import DataError, FormulaError

FREQUENCIES = ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "D"]


def table(freq):
    step = np.tile(np.arange(12), 3)
    noise = np.random.default_rng(0).normal(size=len(step))
    periods = pd.period_range("2000", periods=12, freq=freq)
    return pd.DataFrame({"t": periods[step], "step": step, "y": 2 * step + noise})


def rows(data, subset):
    return build_design("y ~ step", data, subset=subset).rows.index.tolist()


@pytest.mark.parametrize("freq", FREQUENCIES)
def test_a_slope_is_per_period(freq):
    data = table(freq)
    fit = pickle.loads(pickle.dumps(rm.rlm("y ~ t", data, loss="squared")))
    line = np.polyfit(data.step, data.y, 1)
    assert fit.params["t"] == pytest.approx(line[0])
    assert fit.avg_slopes().estimate.item() == pytest.approx(line[0], rel=1e-6)
    for new in (data, data.assign(t=data.t.dt.to_timestamp())):
        assert_allclose(fit.predict(new), np.polyval(line, data.step), atol=1e-8)
    at = fit.avg_predictions(at={"t": [str(data.t[5])]})
    assert at.estimate.item() == pytest.approx(np.polyval(line, 5))


@pytest.mark.parametrize("freq", FREQUENCIES)
def test_names_and_comparisons_are_those_of_pandas(freq):
    data = table(freq)
    names = build_design("y ~ 0 + factor(t)", data).layout.columns
    assert list(names) == [f"factor(t)[{period}]" for period in data.t[:12]]
    label = str(data.t[5])
    assert rows(data, f"t > '{label}'") == data.index[data.t > label].tolist()
    assert rows(data, f"t %in% c('{label}')") == [5, 17, 29]
    assert rows(data, "t > median(t)") == data.index[data.step > 5].tolist()
    assert rows(data, "t - min(t) < 2") == data.index[data.step < 2].tolist()
    assert rows(data, "t.dt.year == 2000") == data.index[data.t.dt.year == 2000].tolist()


@pytest.mark.parametrize("freq", ["Y", "Y-JUN"])
def test_a_year_is_compared_by_its_name(freq):
    data = table(freq)
    assert rows(data, "t > 2003") == data.index[data.t > "2003"].tolist()
    assert rows(data, "t %in% 2003:2004") == data.index[data.t.between("2003", "2004")].tolist()


@pytest.mark.parametrize(
    ("freq", "subset"),
    [("Q", "t > 2001"), ("Y", "t > as.Date('2003-01-01')"), ("Y", "day > 2003"), ("Y", "t > day")],
)
def test_a_comparison_in_other_units_is_refused(freq, subset):
    data = table(freq).assign(day=lambda x: x.t.dt.to_timestamp())
    with pytest.raises(FormulaError, match=r"compare it with text|count in different units"):
        rows(data, subset)


def test_new_data_is_read_in_the_units_of_the_fit():
    data = table("Q")
    with pytest.raises(DataError, match="asfreq"):
        rm.rlm("y ~ t", data).predict(table("M"))
    in_days = rm.rlm("y ~ t", data.assign(t=data.t.dt.to_timestamp()))
    assert_allclose(in_days.predict(data), in_days.fittedvalues)


def test_periods_on_a_dask_frame():
    data = table("Q-MAR")
    for formula in ("y ~ t", "y ~ factor(t)"):
        ours, expected = (rm.rlm(formula, x) for x in (dd.from_pandas(data, 3), data))
        pd.testing.assert_series_equal(ours.params, expected.params, rtol=1e-6)


def test_the_plot_and_the_report_count_in_periods(tmp_path):
    fit = rm.rlm("y ~ t", table("Y-JUN"))
    low, high = fit.plot("effects").axes[0].get_xlim()
    days = pd.to_datetime(["1999-07-01", "2010-07-01"]) - pd.Timestamp(0)
    assert_allclose([low, high], days.days, atol=366)
    fit.report(path := tmp_path / "report.html")
    assert "more period" in path.read_text("utf-8")
