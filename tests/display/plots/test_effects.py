import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import robustm as rm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def panel(fit, name):
    return fit.plot("effects", Figure().subplots(), terms=name).axes[0]


def curve(ax):
    (line,) = [each for each in ax.lines if each.get_zorder() == 4]
    return line.get_xydata()


def dots(ax):
    xy = np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() in ("o", "^")])
    return xy[np.argsort(xy[:, 0])]


def notes(ax):
    return " ".join(text.get_text() for text in ax.texts)


def average(fit, data, **values):
    return fit.predict(data.assign(**values)).mean()


@pytest.mark.parametrize(
    "terms",
    [
        "x + z",
        "x * g + I(x^2) * z",
        "bs(x, df=6) + g",
        "cut(x, c(-9, -0.3, 0.41, 9)) + z",
        "x * I(x > 0.2)",
        "floor(2 * x) + z",
        "exp(x * w / 3) + offset(x * z)",
    ],
)
def test_the_curve_and_the_partial_residuals_follow_predict(table, terms):
    fit = rm.rlm(f"y ~ {terms}", table, weights="w")
    ax = panel(fit, "x")
    for x, height in curve(ax)[::25]:
        assert height == pytest.approx(average(fit, table, x=x))
    rows = table.assign(resid=table.y - fit.predict(table)).sort_values("x")
    expected = [average(fit, table, x=row.x) + row.resid for row in rows.itertuples()]
    np.testing.assert_array_equal(dots(ax)[:, 0], rows.x)
    np.testing.assert_allclose(dots(ax)[:, 1], expected, atol=0.002 * np.ptp(curve(ax)[:, 1]))


def test_rows_beside_a_jump_are_on_the_right_side_of_it():
    x = np.random.default_rng(0).normal(size=3900)
    y = 100 * (x > 0.123) + np.random.default_rng(1).normal(size=3900)
    drawn = dots(panel(rm.rlm("y ~ I(x > 0.123)", {"x": x, "y": y}), "x"))
    np.testing.assert_allclose(drawn[:, 1], y[np.argsort(x)], atol=1e-8)


def test_the_band_is_the_interval_of_predict(table):
    fit = rm.rlm("y ~ poly(x, 3)", table)
    ax = panel(fit, "x")
    x, y = ax.collections[0].get_paths()[0].vertices.T
    ends = fit.predict({"x": x}, interval="confidence")
    assert (np.isclose(y, ends["lower"]) | np.isclose(y, ends["upper"])).all()
    assert np.isclose(y, ends["lower"]).mean() == pytest.approx(0.5, abs=0.02)


def test_levels_are_adjusted_and_say_what_they_are_averaged_over(table):
    fit = rm.rlm("y ~ x * g + z", table)
    ax = panel(fit, "g")
    expected = {level: average(fit, table, g=level) for level in "abc"}
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")
    np.testing.assert_allclose(curve(ax)[:, 1], list(expected.values()))
    partial = table.g.map(expected) + fit.resid
    x, y = dots(ax).T
    for place, level in enumerate("abc"):
        np.testing.assert_allclose(
            np.sort(y[x.round() == place]), np.sort(partial[table.g == level])
        )
    assert "Averaged over x" in notes(ax)
    assert "Averaged" not in notes(panel(fit, "z"))


def test_dates_keep_their_clock_time(table):
    table["day"] = pd.date_range("2020-01-01", periods=len(table), tz="Asia/Tokyo")
    fit = rm.rlm("y ~ x + day", table)
    x, height = curve(panel(fit, "day"))[0]
    assert x == dates.date2num(np.datetime64("2020-01-01"))
    assert height == pytest.approx(average(fit, table, day=table.day[0]))


def test_a_wild_response_does_not_flatten_the_curve(table):
    table.loc[7, "y"] = 1e9
    ax = panel(rm.rlm("y ~ x + z", table), "x")
    to_panel = ax.transData + ax.transAxes.inverted()
    assert np.ptp(to_panel.transform(curve(ax))[:, 1]) > 0.35
    assert 0.9 < to_panel.transform(dots(ax))[:, 1].max() < 1


@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
def test_what_cannot_be_estimated_is_left_out_and_named(table):
    table = table.assign(h=np.where(table.w > 1, "u", "v"), twin=2 * table.x)
    table = table[(table.g != "c") | (table.h != "v")]
    fit = rm.rlm("y ~ g * h + x + twin", table)
    ax = panel(fit, "g")
    assert np.isnan(curve(ax)[:, 1]).tolist() == [False, False, True]
    assert "No estimate for c." in notes(ax)
    assert f"Not shown: {(table.g == 'c').sum()} rows" in notes(ax)
    assert "do not determine" in notes(panel(fit, "x"))


def test_many_variables_are_capped_and_many_levels_ranked():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6000, 20))).add_prefix("v")
    data["id"] = [f"${k % 200}^$" for k in range(6000)]
    data["y"] = data.v19 + 9 * (data.id == "$7^$") + rng.normal(size=6000)
    fit = rm.rlm("y ~ .", data, loss="squared")
    figure = fit.plot("effects")
    assert len(figure.axes) == 12
    assert figure.axes[-1].get_xlabel() == "v19"
    assert "12 of 21 variables" in figure.texts[0].get_text()
    ax = panel(fit, "id")
    ax.figure.savefig(io.BytesIO())  # mathematics that does not parse would raise
    assert r"Highest: \$7^\$." in notes(ax)
    assert "Thinned" in notes(ax)
    assert curve(ax)[:, 1].max() == pytest.approx(average(fit, data, id="$7^$"))
    assert (np.diff(curve(ax)[np.argsort(curve(ax)[:, 0]), 1]) >= 0).all()


def test_each_column_of_an_array_is_a_variable(table):
    X = table[["x", "z"]].assign(b=1.0 * (table.g == "b"), one=1.0)
    fit = rm.rlm_fit(X, table.y, weights=table.w)
    line, _, dummy = fit.plot("effects").axes
    x, height = curve(line)[9]
    assert height == pytest.approx(average(fit, X, x=x))
    assert [label.get_text() for label in dummy.get_xticklabels()] == ["0", "1"]
    assert np.diff(curve(dummy)[:, 1])[0] == pytest.approx(fit.params["b"])


def test_refusals_say_what_to_do(table):
    with pytest.raises(rm.RobustmError, match=r"draws 2 panels.*terms='x'"):
        rm.rlm("y ~ x + z + offset(w)", table).plot("effects", Figure().subplots())
    with pytest.raises(rm.RobustmError, match="no variable"):
        rm.rlm("y ~ 1", table).plot("effects")
    assert plt.get_fignums() == []
