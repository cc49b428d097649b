import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import robustm as rm

pytestmark = pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")


@pytest.fixture
def conclude(tmp_path, monkeypatch):
    monkeypatch.setattr("robustm._display.plots.pages.as_png", lambda _: b"")  # for speed

    def conclusion(result):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        section = re.search(r'id="conclusion">(.*?)</section>', page, re.S)[1]
        return html.unescape(re.sub("<.*?>", "", section))

    return conclusion


def said(text, opening):
    """Return the estimate and the interval that follow some words."""
    found = re.search(re.escape(opening) + r": (\S+) \(95% interval (\S+) to (\S+)\)", text)
    assert found, text
    return pytest.approx([float(each) for each in found.groups()], rel=1e-3)


def change(fit, before, after, over=1.0):
    """Return the mean change in the prediction, and its interval from the covariance."""
    row = (fit.design_matrix(after) - fit.design_matrix(before)).mean().to_numpy() / over
    estimate = (fit.predict(after) - fit.predict(before)).mean() / over
    ends = fit.conf_int().iloc[0]
    half = (ends[1] - ends[0]) / 2 / fit.bse.iloc[0] * np.sqrt(row @ fit.cov_params() @ row)
    return [estimate, estimate - half, estimate + half]


def slope(fit, data, step=1e-5):
    return change(fit, data.assign(x=data.x - step), data.assign(x=data.x + step), 2 * step)


def test_a_square_is_reported_by_its_slopes(table, conclude):
    table["y"] += table.x**2
    fit = rm.rlm("y ~ x + I(x^2) + z + g", table)
    text = conclude(fit)
    assert slope(fit, table) == said(text, "One more unit of x, on average")
    places = re.findall(r"where x is (\S+):", text)
    np.testing.assert_allclose(list(map(float, places)), table.x.quantile([0.1, 0.9]), atol=0.1)
    for place in places:
        assert slope(fit, table.assign(x=float(place))) == said(text, f"where x is {place}")
    assert [fit.params["z"], *fit.conf_int().loc["z"]] == said(text, "One more unit of z")
    assert "3 of 3 variables" in text
    assert "held fixed" not in text


def test_an_interaction_is_an_average_and_says_over_what(table, conclude):
    fit = rm.rlm("y ~ scale(x) * g + z", table)
    text = conclude(fit)
    assert slope(fit, table) == said(text, "One more unit of x, on average")
    assert change(fit, table.assign(g="a"), table.assign(g="b")) == said(text, "b against a")
    assert "an average over g," in text
    assert "an average over x," in text
    assert "curve" not in text


@pytest.mark.parametrize(
    ("term", "base"),
    [("g", "a"), ("relevel(g, 'c')", "c"), ("C(g, Sum)", "a"), ("0 + g", "a")],
)
def test_levels_stand_against_the_reference_under_any_coding(table, conclude, term, base):
    fit = rm.rlm(f"y ~ {term} + x + z", table)
    text = conclude(fit)
    expected = change(fit, table.assign(g=base), table.assign(g="b"))
    assert expected == said(text, f"b against {base}")
    assert (f"The reference level is {base} for" in text) == (term in ("g", "relevel(g, 'c')"))


def test_a_jump_is_not_lost_in_a_slope(table, conclude):
    table["y"] += 50 * (table.x > 0)
    fit = rm.rlm("y ~ x + I(x > 0) + z", table)
    text = conclude(fit)
    high, low = re.search(r"x, (\S+) against (\S+):", text).groups()
    expected = change(fit, table.assign(x=float(low)), table.assign(x=float(high)))
    assert expected == said(text, f"x, {high} against {low}")
    assert expected[0] > 50


def test_an_unclear_average_is_not_called_no_effect(table, conclude):
    table["y"] = 5 * (table.x - table.x.mean()) * (table.z - table.z.mean()) + table.w
    assert "It may still be large in some rows" in conclude(rm.rlm("y ~ x * z", table))


def test_a_stand_in_for_an_aliased_column_is_no_effect(table, conclude):
    text = conclude(rm.rlm("y ~ x + twin + z + offset(w)", table.assign(twin=2 * table.x)))
    assert "For x and twin some or all of the effect cannot be estimated" in text
    assert "unit of x" not in text
    assert "1 of 1 variable has" in text
    assert "offset(w), which is given" in text


def test_the_dummies_of_a_crowded_factor_are_not_headlined(table, conclude):
    table["y"] += 3 * table.site
    formula = "y ~ x + factor(site)"
    for result in (
        rm.rlm_adaptive(formula, table),
        rm.compare_losses(formula, table, losses=["huber", "squared"]),
    ):
        text = conclude(result)
        assert "1 of 1 variable has a clear effect, not counting factor(site)" in text
        assert "factor(site) (25 levels)" in text
        assert "The reference level is 0 for factor(site)." in text
        assert "[T." not in text


def test_plain_predictors_need_no_averaging_and_the_rest_is_capped(conclude, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 100))).add_prefix("v")
    data["y"] = data.v70 + data.v3 + rng.normal(size=400)
    monkeypatch.setattr("robustm._results.averages.findings._MOST_AVERAGED", 1)
    text = conclude(rm.rlm("y ~ . + I(v1^2) + I(v2^2) + I(v3^2)", data, loss="squared"))
    assert "of 98 variables" in text
    assert "One more unit of v3, on average: +" in text
    assert "v1 and v2 were not averaged" in text


def test_without_the_rows_the_report_speaks_of_coefficients(table, conclude):
    arrays = rm.rlm_fit(table[["x", "z"]], table.y)
    text = conclude(arrays)
    assert [arrays.params["x"], *arrays.conf_int().loc["x"]] == said(text, "x")
    assert "2 of 2 coefficients differ from 0" in text
    dd = pytest.importorskip("dask.dataframe")
    text = conclude(rm.rlm("y ~ x + I(x^2) + g", dd.from_pandas(table, npartitions=2)))
    assert "Those that involve x must be read together" in text
    assert "The reference level is a for g." in text
    assert "held fixed" not in text


def test_a_centre_beside_an_offset_is_not_that_of_the_response(table, conclude):
    assert "Where is the centre of y less offset(x)?" in conclude(rm.rlm("y ~ offset(x)", table))
