"""Robust mixed fits: their equations, their error and coverage, and all that a result offers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import robustm as rm
from robustm.cli import main
from robustm.exceptions import DataError, FormulaError, InputError
from tests.studies import mixed as study
from tests.studies.dependent import generator, tuned
from tests.studies.grouped import load

INTERCEPTS, SLOPES, NESTED = (study.Design(25, (4, 12), x) for x in ("1", "t", "nested"))
DESIGNS = pytest.mark.parametrize("design", [INTERCEPTS, SLOPES, NESTED], ids=lambda x: x.random)


def draw(design=INTERCEPTS, noise="t(3)", seed=0):
    return design.draw(generator("mixed tests", design, seed), noise)


def text(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("loss", ["huber", "pseudo_huber"])
def test_the_fit_minimises_the_loss_plus_the_effects_squares(loss):
    data = draw()
    fit = rm.rlm(INTERCEPTS.formula, data, loss=loss, threshold=1.0)
    effects, rule = fit.random_effects["g"].Intercept.to_numpy(), getattr(rm.losses, loss)
    # At the minimum, each group's pull is one multiple of its effect.
    weight = np.bincount(data.g, rule.psi(fit.resid.to_numpy())) @ effects / (effects @ effects)
    due = fit.scale**2 / fit.variance_components.sd[0] ** 2
    assert 0.4 * due < weight < 1.1 * due
    X = np.c_[fit.design_matrix(), np.eye(25)[data.g]]

    def objective(b):
        r = data.y.to_numpy() - X @ b
        value = rule.rho(r).sum() + weight * b[4:] @ b[4:] / 2
        return value, weight * np.r_[0, 0, 0, 0, b[4:]] - X.T @ rule.psi(r)

    theirs = minimize(objective, np.zeros(29), jac=True, tol=1e-10).x
    assert_allclose(np.r_[fit.params, effects], theirs, atol=1e-6)


def test_the_jackknife_is_that_of_refits_under_the_same_variances():
    data = draw(SLOPES, "normal")
    fit = rm.rlm(SLOPES.formula, data, loss="squared")
    a, b, _, noise = fit.variance_components.sd
    covariance = np.diag([a, b]) ** 2 + a * b * fit.variance_components["corr"][2] * (1 - np.eye(2))
    X, Z = fit.design_matrix().to_numpy(), np.c_[np.ones(len(data)), data.t]
    V = Z @ covariance @ Z.T * np.equal.outer(*[data.g.to_numpy()] * 2) + noise**2 * np.eye(len(X))

    def without(rows):
        weighted = np.linalg.solve(V[np.ix_(~rows, ~rows)], X[~rows]).T
        return np.linalg.solve(weighted @ X[~rows], weighted @ data.y[~rows])

    moves = np.array([without(data.g.to_numpy() == g) for g in range(25)]) - fit.params.to_numpy()
    assert_allclose(fit.cov_params(), moves.T @ moves * 24 / 25, rtol=1e-6)


@DESIGNS
def test_neither_order_nor_units_nor_labels_matter(design):
    data = draw(design)
    other = data.sample(frac=1, random_state=0)
    other = other.assign(y=1e6 + 1e-3 * other.y, t=50 + 7 * other.t, g="s" + other.g.astype(str))
    one, two = (rm.rlm_adaptive(design.formula, x) for x in (data, other))
    assert_allclose(two.conf_int().loc[["x", "w"]], 1e-3 * one.conf_int().loc[["x", "w"]], 0, 2e-7)
    assert_allclose(two.resid[data.index], 1e-3 * one.resid, atol=2e-6)


@pytest.mark.parametrize(("noise", "most"), [("normal", 1.05), ("10% outlying", 0.55)])
def test_error_and_coverage(noise, most):
    found = [study.one_simulated(INTERCEPTS, noise, "tests", k) for k in range(120)]
    own, reml = np.mean(found, axis=0)
    assert own[0, :2].sum() < most * reml[0, :2].sum()
    assert own[1].mean() > 0.92


def test_four_groups_get_intervals_from_the_model_which_cover():
    design = study.Design(4, (6, 12), "1")
    assert "those of the mixed model" in text(rm.rlm(design.formula, draw(design, "normal")))
    found = [study.one_simulated(design, "t(3)", "tests", k) for k in range(100)]
    assert np.mean(found, axis=0)[0, 1].min() > 0.89


@DESIGNS
@pytest.mark.parametrize("wild", [1e3, 1e20])
def test_one_wild_response_harms_nothing(design, wild):
    data = draw(design)
    clean = rm.rlm_adaptive(design.formula, data.drop(index=17))
    fit = rm.rlm_adaptive(design.formula, data.assign(y=data.y.mask(data.index == 17, wild)))
    assert (abs(fit.params - clean.params) < 0.6 * clean.bse).all()
    assert_allclose(fit.bse, clean.bse, rtol=0.25)
    assert fit.icc == pytest.approx(clean.icc, abs=0.06)
    assert fit.augment()[".outlier"][17]
    assert "nan" not in text(fit)


def test_wild_predictors_are_set_aside():
    data = draw().eval("y = y + x")
    data.loc[[3, 50, 90], "x"] = -999
    fit = rm.rlm_adaptive(INTERCEPTS.formula, data)
    assert {3, 50, 90} <= set(fit.set_aside) <= set(data.index[data.x.abs() > 2.5])
    assert fit.params["x"] == pytest.approx(1, abs=0.25)
    assert_allclose(fit.predict(data), fit.fittedvalues)
    assert_allclose(fit.fittedvalues + fit.resid, data.y, atol=1e-9)
    assert "high_leverage" in rm.rlm(INTERCEPTS.formula, data).diagnostics().warnings


def test_a_group_is_not_set_aside_for_what_its_own_effect_explains():
    guns, formula = load("AER", "Guns"), "log(violent) ~ law + prisoners + income + density"
    assert rm.rlm_adaptive(f"{formula} + (1 | state)", guns).set_aside == []


def test_one_of_a_few_groups_is_not_outvoted_by_the_others_rows():
    design = study.Design(4, (8, 20), "1")
    tables = (draw(design, "normal", k) for k in range(10))
    tables = (x.assign(w=np.array([0, 0.1, 0.2, 3])[x.g]) for x in tables)
    assert not any(rm.rlm_adaptive(design.formula, x).set_aside for x in tables)


def test_a_wild_value_of_a_whole_group_is_set_aside():
    data = draw().eval("y = y + 2 * w")
    fit = rm.rlm_adaptive(INTERCEPTS.formula, data.assign(w=data.w.mask(data.g == 4, -999)))
    assert set(fit.set_aside) >= set(data.index[data.g == 4])
    assert fit.params["w"] == pytest.approx(2, abs=0.6)
    assert 4 not in fit.random_effects["g"].index
    assert "nan" not in text(fit)


def test_weights_and_subset():
    data = draw(SLOPES).assign(k=lambda x: 1 + x.index % 3)
    fit = rm.rlm_adaptive(SLOPES.formula, data, weights="k", subset="g > 2")
    scaled = data[data.g > 2].assign(one=1.0)
    scaled[["y", "x", "t", "w", "one"]] *= np.sqrt(scaled[["k"]].to_numpy())
    due = rm.rlm("y ~ 0 + one + x + t + w + (0 + one + t | g)", scaled, threshold=fit.threshold)
    assert_allclose(fit.conf_int(), due.conf_int(), atol=2e-3)
    assert list(fit.random_effects["g"].index) == list(range(3, 25))


@DESIGNS
def test_predictions(design):
    data = draw(design)
    fit = rm.rlm_adaptive(design.formula, data)
    assert_allclose(*(fit.predict(x, interval="prediction") for x in (data, None)), rtol=1e-7)
    assert_allclose(fit.predict(data), data.y - fit.resid)
    assert_allclose(fit.predict(random=False), fit.design_matrix() @ fit.params)
    new = fit.predict(data.assign(g=99), interval="prediction")
    without = fit.predict(data.drop(columns=["g", "h"]), interval="prediction", random=False)
    assert_allclose(new, without)
    assert fit.predict(data[:0], interval="confidence").shape == (0, 3)
    assert (
        fit.predict(data[:2].assign(t=[np.nan, 0]), interval="prediction").isna().sum().max() == 1
    )
    with pytest.raises(DataError, match="random=False"):
        fit.predict(data.drop(columns="g"))


def test_prediction_intervals_cover_in_known_groups_and_new_ones():
    shares = np.mean([study.one_prediction(SLOPES, "t(3)", "tests", k) for k in range(25)], axis=0)
    assert_allclose(shares, 0.95, atol=0.025)


def test_a_variance_of_0_is_an_ordinary_result():
    data = load("lme4", "Dyestuff2")
    fit = rm.rlm_adaptive("Yield ~ (1 | Batch)", data)
    assert (fit.icc, fit.diagnostics().notes) == (0, ("zero_variance",))
    assert fit.params.item() == pytest.approx(data.Yield.mean())
    assert np.isfinite(fit.predict(interval="prediction")).all(axis=None)


def test_groups_of_one_row():
    design = study.Design(150, (1, 2), "1")
    fit = rm.rlm_adaptive(design.formula, draw(design, "normal"))
    assert fit.icc == pytest.approx(0.5, abs=0.2)
    assert len(fit.random_effects["g"]) == 150


def test_slopes_that_differ_within_and_between_come_with_their_formula():
    data = draw(study.Design(60, (3, 6), "1"))
    data = data.assign(x=data.x + 2 * data.w, y=data.y + data.x + 6 * data.w)
    advice = rm.rlm_adaptive("y ~ x + (1 | g)", data).diagnostics().advice["within_between"]
    terms = advice.partition("write ")[2].removesuffix(" in its place.")
    fit = rm.rlm_adaptive(f"y ~ {terms} + (1 | g)", data)
    assert_allclose(fit.params[1:], [1, 3], atol=0.3)
    assert "within_between" not in fit.diagnostics().flags
    assert_allclose(fit.predict(data[::7]), fit.fittedvalues[::7])
    assert_allclose(fit.design_matrix().iloc[:, 2], data.groupby("g").x.transform("mean"))


def test_an_outlying_group_is_named_and_false_alarms_are_rare():
    data = draw()
    fit = rm.rlm_adaptive(INTERCEPTS.formula, data.assign(y=data.y + 9 * (data.g == 7)))
    assert "g = 7 lies far" in fit.diagnostics().advice["outlying_group"]
    flags = [tuned(SLOPES.formula, draw(SLOPES, seed=k)).diagnostics().flags for k in range(30)]
    assert sum("outlying_group" in x or "within_between" in x for x in flags) <= 2


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("y ~ x + (1 | g) + (1 | h)", FormulaError, r"x \| g \+ h, or pass groups=\['g', 'h'\]"),
        ("y ~ x + (1 | g) + (1 | I(g + 1))", DataError, "group the rows alike"),
        ("y ~ x + (1 | g) + (x | g)", FormulaError, "repeat each other"),
        ("y ~ x + (1 | row)", DataError, "cannot be told from the noise"),
        ("y ~ x + (1 | I(0 * g))", DataError, "level"),
        ("y ~ (x > 0 | t > 0)", FormulaError, r"I\(a \| b\)"),
        ("y ~ x + (1 | gg)", FormulaError, "gg"),
        ("y ~ x + (0 | g)", FormulaError, "no columns"),
        ("w ~ x + (1 | g)", DataError, "one value for each group"),
    ],
)
def test_refusals(formula, error, words):
    with pytest.raises(error, match=words):
        rm.rlm_adaptive(formula, draw().assign(row=lambda x: x.index))


def test_a_pinned_covariance_is_kept_in_a_comparison():
    data = draw(noise="10% outlying")
    comparison = rm.compare_losses(INTERCEPTS.formula, data, cov_type="rhat")
    assert {fit.cov_type for fit in comparison.fits.values()} == {"rhat"}
    assert comparison.table.set_index("loss").verdict["squared"] == "worse"
    assert isinstance(comparison.best, rm.MixedResults)


def test_other_comparisons(tmp_path):
    data = draw(SLOPES._replace(spread=3))
    assert rm.compare_formulas(["y ~ t + (1 | g)", "y ~ t + (t | g)"], data).best.formula[-6] == "t"
    small, large = (rm.rlm_adaptive(f"y ~ {x} + (t | g)", data) for x in ("t", "t + x"))
    assert small.anova(large).pvalue.iloc[-1] == pytest.approx(large.pvalues["x"])
    with pytest.raises(InputError, match="differ in their random effects"):
        rm.rlm_adaptive("y ~ t", data).anova(large)
    rm.compare_losses(large.formula, data).report(tmp_path / "losses.html")
    assert "huber" in (tmp_path / "losses.html").read_text("utf-8")


def test_a_pickle_is_whole_and_holds_no_other_column():
    data = draw(NESTED).assign(
        name="Ada Lovelace", g=lambda x: pd.Categorical("p" + x.g.astype(str))
    )
    fit = rm.rlm_adaptive(NESTED.formula, data, subset="g != 'p13'")
    blob = pickle.dumps(fit)
    assert b"Lovelace" not in blob
    back = pickle.loads(blob)
    assert text(back) == text(fit)
    assert_allclose(*(x.predict(data, interval="prediction") for x in (back, fit)))
    pd.testing.assert_frame_equal(back.random_effects["h:g"], fit.random_effects["h:g"])


def test_a_report_names_groups_only_if_asked(tmp_path):
    data = draw().eval("y = y + 9 * (g == 7)").assign(g=lambda x: "Ada " + (10 + x.g).astype(str))
    fit, path = rm.rlm_adaptive(INTERCEPTS.formula, data), tmp_path / "report.html"
    for row_names, name in [(False, "g = #8"), (True, "g = Ada 17")]:
        fit.report(path, row_names=row_names)
        assert name in (page := path.read_text("utf-8"))
        assert ("Ada " in page) == row_names


def test_the_caterpillar_plot_shows_the_effects_in_order():
    fit = rm.rlm_adaptive(SLOPES.formula, draw(SLOPES))
    for ax, (_, effects) in zip(
        fit.plot("random").axes, fit.random_effects["g"].items(), strict=True
    ):
        assert_allclose(ax.lines[-1].get_xdata(), effects.sort_values())
        assert [x.get_text() for x in ax.get_yticklabels()] == [
            *map(str, effects.sort_values().index)
        ]


def test_the_command(tmp_path, capsys):
    (data := draw()).to_csv(path := tmp_path / "visits.csv", index=False)
    fit, command = rm.rlm_adaptive(INTERCEPTS.formula, data), ["fit", str(path), INTERCEPTS.formula]
    for flags, random in (([], True), (["--no-random"], False)):
        assert main([*command, "--predict", str(path), "--format", "json", *flags]) == 0
        found = json.loads(capsys.readouterr().out)
        assert_allclose([x["fit"] for x in found["predictions"]], fit.predict(random=random))
    assert_allclose([x["sd"] for x in found["variance_components"]], fit.variance_components.sd)
    assert_allclose(
        [x["Intercept"] for x in found["random_effects"]["g"]], fit.random_effects["g"].Intercept
    )
    assert main([*command[:2], "y ~ x", "--predict", str(path), "--no-random"]) == 2
