"""Whether the choice of a loss matters is judged by the effects."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import robustm as rm
from robustm._comparisons.effects import changed
from tests.studies.grouped import load

WAGES = "wage ~ education * gender + experience + union"


def test_no_origin_and_no_intercept_changes_a_conclusion():
    data = load("AER", "CPS1985")
    moved = data.assign(education=data.education - 12, wage=data.wage - 4.4)
    one, other = (rm.compare_losses(WAGES, x) for x in (data, moved))
    assert one.changed_conclusions().empty
    assert other.changed_conclusions().empty
    effects = (pd.json_normalize(x._describe(0.05)["effects"]) for x in (one, other))
    pd.testing.assert_frame_equal(*effects, rtol=1e-4)


def test_an_estimate_must_move_to_change_one():
    def row(estimate, error):
        ends = {"conf_low": estimate - 2 * error, "conf_high": estimate + 2 * error}
        return {"estimate": estimate, "std_error": error, "statistic": estimate / error} | ends

    effects = {
        "barely": {"a": row(2.1, 1), "b": row(1.8, 1)},
        "far": {"a": row(3, 1), "b": row(1, 2)},
    }
    assert changed(effects) == {"far": {"a": "positive", "b": "unclear"}}


def test_the_widest_intervals_do_not_come_first_unless_r_hat_is_the_covariance():
    data, formula = load("MASS", "anorexia"), "Postwt ~ Prewt + Treat"
    comparison = rm.compare_losses(formula, data)
    assert comparison.best.bse["Prewt"] < 1.2 * comparison.fits["squared"].bse["Prewt"]
    assert "narrowest" in str(comparison.summary())
    pinned = rm.compare_losses(formula, data, cov_type="rhat")
    assert pinned.best.risk == min(x.risk for x in pinned.fits.values())


def test_the_report_leads_with_the_comparison(tmp_path):
    comparison = rm.compare_losses(WAGES, load("AER", "CPS1985"), losses=["huber", "squared"])
    comparison.report(tmp_path / "losses.html")
    page = (tmp_path / "losses.html").read_text("utf-8")
    marks = [
        "Which loss suits",
        ">Verdict<",
        "The effect of experience under each loss",
        "Which effects are clear",
        "education:gender[T.male]: ",
    ]
    assert [*map(page.index, marks)] == sorted(map(page.index, marks))
    assert f"({comparison.fits['squared'].bse['experience']:.3f})" in page
    figure = comparison.plot(kind="effects")
    drawn = {ax.get_title("left"): ax.collections[0].get_segments() for ax in figure.axes}
    pyplot.close(figure)
    assert np.allclose(
        [x[:, 0] for x in drawn["experience"]],
        [x.conf_int().loc["experience"] for x in comparison.fits.values()],
    )
