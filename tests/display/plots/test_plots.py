import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scipy import stats

import robustm as rm
from robustm._comparisons.loss_report import _curves
from robustm._display.plots import pages
from robustm._display.plots.views import RowValues
from robustm._results.figures import view

FORMULA = "stack.loss ~ ."


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def fit(stackloss):
    return rm.rlm_adaptive(FORMULA, stackloss)


def panel(fit, kind):
    return fit.plot(kind).axes[0]


def points(ax, markers="o^"):
    lines = [line for line in ax.lines if line.get_marker() in list(markers)]
    xy = np.vstack([line.get_xydata() for line in lines])
    return xy[np.lexsort(xy.T)]


def legend(ax):
    entries = zip(ax.get_legend().get_texts(), ax.get_legend().legend_handles, strict=True)
    return {text.get_text(): handle for text, handle in entries}


def texts(ax):
    return [text.get_text() for text in ax.texts]


def heights(ax, values):
    """Return where values lie in the panel, from 0 at its bottom to 1 at its top."""
    xy = np.column_stack([np.full(len(values), ax.get_xlim()[0]), values])
    return (ax.transData + ax.transAxes.inverted()).transform(xy)[:, 1]


def test_risk_shows_both_curves_the_choice_and_least_squares(fit):
    ax, path = panel(fit, "risk"), fit.path
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), path[["threshold", "risk"]][:-1])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), path["risk_steadied"][:-1])
    assert points(ax, "D").tolist() == [[fit.threshold, fit.risk]]
    assert points(ax, "s").tolist() == [[ax.get_xticks()[-1], path["risk"].iloc[-1]]]
    assert ax.get_xticklabels()[-1].get_text() == "∞"


def test_an_infinite_choice_is_marked_at_the_end(table):
    fit = rm.rlm_adaptive("w ~ x", table, grid=[0.05, np.inf])
    ax = panel(fit, "risk")
    assert points(ax, "D").tolist() == [[ax.get_xticks()[-1], fit.risk]]
    assert "chosen: least squares" in legend(ax)


@pytest.mark.parametrize("options", [{}, {"threshold": 2}, {"loss": "squared"}])
def test_an_untuned_fit_is_one_point(stackloss, options):
    fit = rm.rlm(FORMULA, stackloss, **options)
    assert points(panel(fit, "risk"), "D")[:, 1].tolist() == [fit.risk]
    assert [line.get_ydata()[0] for line in panel(fit, "path").lines] == list(fit.params[1:])
    assert fit.plot().axes[0].get_title("left") == "95% intervals"


def test_paths_follow_the_coefficients(fit):
    drawn = np.column_stack([line.get_ydata() for line in panel(fit, "path").lines[:3]])
    np.testing.assert_array_equal(drawn, fit.coef_path.iloc[:, 1:])


def test_forest_shows_the_intervals_and_counts_the_aliased(table):
    fit = rm.rlm("y ~ x + z + twin", table.assign(twin=0))
    ax = panel(fit, "coefficients")
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_array_equal(ends, fit.conf_int().loc[["x", "z"]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "z"]
    assert "Not shown: 1 aliased term." in texts(ax)


def test_unlike_units_are_drawn_in_standard_errors(table):
    fit = rm.rlm("y ~ x + z", table.assign(x=table.x * 1e6))
    ax = panel(fit, "coefficients")
    np.testing.assert_allclose(points(ax)[:, 0], fit.tvalues[1:])
    assert f"{fit.params['x']:.2e}" in texts(ax)


def test_500_terms_are_all_drawn_and_the_extremes_named():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 500))
    fit = rm.rlm_fit(X, X @ rng.normal(size=500) + rng.normal(size=700), loss="squared")
    ax = panel(fit, "coefficients")
    np.testing.assert_array_equal(points(ax)[:, 0], fit.params.sort_values(ascending=False))
    assert set(texts(ax)) == {*fit.params.nlargest(5).index, *fit.params.nsmallest(5).index}


def test_row_panels_show_every_row_and_name_the_outliers(stackloss):
    fit = rm.rlm(FORMULA, stackloss.rename(index="day {}".format))
    rows = fit.augment()
    for kind, columns in (
        ("residuals", [".fitted", ".resid"]),
        ("leverage", [".leverage", ".weight"]),
    ):
        ax, expected = panel(fit, kind), rows[columns].to_numpy()
        np.testing.assert_array_equal(points(ax), expected[np.lexsort(expected.T)])
        assert set(texts(ax)) >= set(rows.index[rows[".outlier"]]) >= {"day 20"}
    expected = np.column_stack([stats.norm.ppf((np.arange(21) + 0.5) / 21), np.sort(fit.resid)])
    np.testing.assert_allclose(points(panel(fit, "qq")), expected)


def test_one_wild_row_leaves_the_others_readable(table):
    table.loc[7, "y"] = 1e6
    fit = rm.rlm_adaptive("y ~ x + z", table)
    for kind in ("residuals", "qq"):
        ax = panel(fit, kind)
        assert np.ptp(heights(ax, fit.resid.drop(7))) > 0.5
        assert 0.9 < heights(ax, [fit.resid[7]])[0] < 1
    assert np.ptp(heights(panel(fit, "risk"), fit.path["risk"][:-1])) > 0.1
    assert np.ptp(heights(panel(fit, "path"), fit.params[1:])) > 0.4


def test_a_million_rows_are_thinned_but_no_isolated_one_is_lost(fit):
    rng, n = np.random.default_rng(0), 1_000_000
    x, y = rng.normal(size=(2, n))
    x[5], y[5] = 7.0, 0.25
    rows = RowValues(
        pd.RangeIndex(n), x, y, y, np.abs(y) < 1, np.ones(n), np.full(n, 1e-6), np.abs(y) > 3, 0
    )
    facts = view(fit._fit).facts | {"sample_rows": n}
    big = replace(view(fit._fit), facts=facts, load_rows=lambda: rows)
    ax = pages.show_fit(big, "residuals", [], None).axes[0]
    assert len(points(ax)) < 10_000
    assert [7.0, 0.25] in points(ax).tolist()
    assert any("a sample of 1,000,000 rows" in text for text in texts(ax))
    assert len(pages.fit_png(big, "residuals")) < 400_000


@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
def test_fits_without_an_error_estimate_say_why(stackloss):
    x = np.arange(20.0)
    exact = rm.rlm_adaptive("y ~ x", {"x": x, "y": 0.3 * x})
    assert "exact" in texts(panel(exact, "risk"))[0]
    assert np.ptp(heights(panel(exact, "residuals"), exact.resid)) < 0.02
    infinite = rm.rlm(FORMULA, stackloss, threshold=1e-3)
    assert "infinite" in texts(panel(infinite, "risk"))[0]
    assert points(panel(infinite, "coefficients"))[:, 0].tolist() == list(infinite.params[1:])


def test_names_stay_text(table):
    names = ["_hidden", r"$\frac$", "long" * 40 + "end"]
    X = table[["x", "z", "w"]].set_axis(names, axis=1)
    fit = rm.rlm_adaptive_fit(X, table.y.rename("$a^$"))
    ax = panel(fit, "path")
    ax.figure.canvas.draw()  # mathematics that does not parse would raise here
    fit.plot().canvas.draw()
    first, second, third = list(legend(ax))[:3]
    assert (first, second) == ("_hidden", r"\$\frac\$")
    assert len(third) <= 28
    assert third.endswith("longend")


def test_comparison_marks_each_loss_and_the_unranked(stackloss):
    comparison = rm.compare_losses(FORMULA, stackloss, losses=["huber", "squared", ("fair", 2)])
    ax = comparison.plot().axes[0]
    assert points(ax, "os^")[:, 1].tolist() == sorted(comparison.table["risk"])
    assert [text.split(":")[0] for text in legend(ax)] == list(comparison.fits)
    views = {label: view(fit._fit) for label, fit in comparison.fits.items()}
    views["huber"] = replace(views["huber"], facts=views["huber"].facts | {"convex": False})
    fits = {label: fit._fit for label, fit in comparison.fits.items()}
    draw, _ = _curves(fits, dict.fromkeys(fits, "tie"))
    entries = legend(pages.show(lambda ax: draw(ax, fits=views), None).axes[0])
    assert [text.split(":")[0] for text in entries if "(unranked)" in text] == ["huber"]


@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
def test_a_bar_reaches_the_best_just_when_the_table_says_tie():
    seen = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        data = {"x": x, "y": x + rng.standard_t(2 + seed % 3, 300)}
        comparison = rm.compare_losses("y ~ x", data, losses=["huber", "squared", ("huber", 3)])
        table = comparison.table
        ax = comparison.plot(Figure().subplots()).axes[0]
        assert [text.split("(")[-1][:-1] for text in legend(ax)] == list(table["verdict"])
        rivals = table[1:].query("verdict in ('tie', 'worse')")
        for row, bar in zip(rivals.itertuples(), ax.collections, strict=True):
            low, high = bar.get_segments()[0][:, 1]
            assert low * high == pytest.approx(row.risk**2)
            agrees = (low <= table["risk"][0] * (1 + 1e-8)) == (row.verdict == "tie")
            assert agrees or "once tuning is allowed for" in " ".join(texts(ax))
            seen.append((row.verdict, agrees))
    assert {verdict for verdict, _ in seen} == {"tie", "worse"}
    assert np.mean([agrees for _, agrees in seen]) > 0.85


@pytest.mark.parametrize("unit", [1e-4, 0.01, 1, 300, 1e4, 1e6])
def test_the_ticks_of_an_axis_have_one_format(stackloss, unit):
    ax = rm.compare_losses(FORMULA, stackloss * unit, losses=["huber", "squared"]).plot().axes[0]
    for axis in (ax.xaxis, ax.yaxis):
        labels = [each.get_text() for each in axis.get_ticklabels() if each.get_text() != "∞"]
        assert len({"e" in label for label in labels}) == 1
        values = [float(label.replace(",", "")) for label in labels]
        np.testing.assert_allclose(values, axis.get_ticklocs()[: len(values)])


def test_the_qq_line_is_straight_on_a_compressed_axis():
    noise = np.r_[np.random.default_rng(0).uniform(-1, 1, 3000), 1e6, -1e4]
    ax = panel(rm.rlm("y ~ 1", {"y": noise}), "qq")
    (line,) = [each for each in ax.lines if each.get_linestyle() == "-"]
    (left, low), (right, high) = line.get_xydata()
    assert ax.get_yscale() == "function"
    assert (high - low) / (right - left) == pytest.approx(stats.iqr(noise, scale="normal"))
    steps = np.diff(heights(ax, np.linspace(low, high, 50)))
    np.testing.assert_allclose(steps, steps[0])


def test_terms_choose_terms_or_coefficients(table):
    fit = rm.rlm_adaptive("y ~ x + z + g", table)
    ax = fit.plot("coefficients", terms=["g", "Intercept", "g[T.b]"]).axes[0]
    names = ["g[T.b]", "g[T.c]", "Intercept"]
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    np.testing.assert_array_equal(points(ax)[:, 0], fit.params[names])
    line = fit.plot("path", terms="z").axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), fit.coef_path["z"])


def test_terms_are_never_ignored(fit):
    for kind in ("diagnostics", "risk", "residuals", "qq", "leverage"):
        with pytest.raises(rm.RobustmError, match="has no terms to choose"):
            fit.plot(kind, terms="Air.Flow")
    for kind in ("effects", "coefficients", "path"):
        with pytest.raises(rm.RobustmError, match=r"Did you mean 'Air\.Flow'"):
            fit.plot(kind, terms="AirFlow")
        with pytest.raises(rm.RobustmError, match="terms is empty"):
            fit.plot(kind, terms=[])
    assert plt.get_fignums() == []


def test_a_given_axes_is_used_and_no_figure_opened(fit):
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert fit.plot("qq", ax=ax) is figure
    assert len(points(ax)) == 21
    assert plt.get_fignums() == []
    assert [fit.plot().number] == plt.get_fignums()


def test_bad_arguments_are_named(fit):
    with pytest.raises(rm.RobustmError, match="Did you mean 'residuals'"):
        fit.plot("residual")
    with pytest.raises(rm.RobustmError, match="four panels"):
        fit.plot(ax=Figure().subplots())
    with pytest.raises(rm.RobustmError, match="one Matplotlib Axes, not ndarray"):
        fit.plot("qq", ax=Figure().subplots(2))
    assert plt.get_fignums() == []


NOTEBOOK = """
from IPython.core.interactiveshell import InteractiveShell
class Notebook(InteractiveShell):
    def enable_gui(self, gui=None): pass
shell, shown = Notebook.instance(), []
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.displayhook.write_output_prompt = lambda: None
shell.displayhook.write_format_data = lambda data, *_: shown.append("image/png" in data)
shell.display_pub.publish = lambda data, **_: shown.append("image/png" in data)
shell.enable_matplotlib("inline")
shell.run_cell("import robustm; fit = robustm.rlm('y ~ 1', {'y': [1, 2, 4, 9]})")
for cell in ("fit.plot('qq')", "figure = fit.plot('qq')"):
    shown.clear()
    shell.run_cell(cell)
    print("pictures:", sum(shown))
"""


def test_a_notebook_shows_a_plot_once(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib_inline")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert done.stdout.count("pictures: 1") == 2, done.stdout + done.stderr
