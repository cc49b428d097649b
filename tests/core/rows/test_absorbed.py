"""Absorbed effects give the fit of the same factors as terms."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.rows.effects import Effects
from robustm._core.rows.effects.gram import Gram
from robustm.cli import main
from robustm.exceptions import InputError
from tests.studies import panels as study
from tests.studies.dependent import generator

pytestmark = pytest.mark.filterwarnings("ignore:Intervals and tests are withheld")
SLOPES = ["x", "z"]
DESIGNS = {
    "one factor": "a",
    "unbalanced": "a + b",
    "disconnected": "apart + a",
    "nested": "a + block",
    "three": "a + b + c",
    "crossing": "a + b:block",
}


def draw(seed):
    """Units of one to eight rows, and noise so wild that some have no inlier."""
    rng = np.random.default_rng(seed)
    a = np.repeat(np.arange(45), rng.integers(1, 9, 45))
    n, effect = len(a), rng.normal(size=45)[a]
    data = pd.DataFrame({"a": a, "b": rng.integers(4, size=n), "c": rng.integers(12, size=n)})
    data = data.assign(block=a // 15, apart=data.b + 4 * (a % 3), t=rng.permutation(n))
    data = data.assign(x=rng.normal(size=n) + effect, z=rng.normal(size=n))
    data = data.assign(w=rng.uniform(0.5, 2, n), n=rng.integers(1, 4, n))
    data["y"] = data.x + effect + data.b + rng.standard_t(1.5, n) * (1 + seed % 2 * data.z.abs())
    return data.assign(z=data.z.mask(data.t == 0), a=data.a.mask(data.t == 1))


def in_company(data, absorbed):
    """Drop the rows that are alone in a level, until there is none."""
    data = data.dropna()
    sizes = [data.groupby(x.split(":")).y.transform("size") for x in absorbed.split(" + ")]
    kept = np.min(sizes, axis=0) > 1
    return data if kept.all() else in_company(data[kept], absorbed)


def both(data, absorbed, fitter=rm.rlm_adaptive, slopes="x + z", **options):
    """As terms, single rows would count towards the scale, so both fits go without them."""
    data = in_company(data.query(options["subset"]) if "subset" in options else data, absorbed)
    terms = [f"interaction({x.replace(':', ', ')})" for x in absorbed.split(" + ")]
    formulas = f"y ~ {slopes} | {absorbed}", f"y ~ {slopes} + {' + '.join(terms)}"
    return [fitter(formula, data, **options) for formula in formulas]


def assert_same(ours, dummies, rtol=1e-6):
    # "auto" looks harder at an absorbed factor than at a term, but guards only the slopes shown.
    if lead := next((x._fit for x in (ours, dummies) if x._fit.clustered_by), None):
        ours, dummies = (x.with_cov("cluster", lead.groups) for x in (ours, dummies))
    for name in ("threshold", "trace_v", "risk", "risk_adjusted", "scale", "rank", "df_model"):
        assert getattr(ours, name) == pytest.approx(getattr(dummies, name), rel=rtol), name
    assert ours.converged
    assert ours.cov_type == dummies.cov_type
    assert_allclose(ours.conf_int(), dummies.conf_int().loc[ours.params.index], rtol=rtol)
    assert_allclose(ours.resid, dummies.resid, atol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("seed", "options"), list(enumerate([{}, {"weights": "w"}, {"loss": "fair"}]))
)
def test_every_covariance_is_that_of_the_dummies(design, seed, options):
    fits = both(draw(seed), DESIGNS[design], **options)
    assert_same(*fits)
    kinds = [(kind, {}) for kind in ("rhat", "uneven", "sandwich", "H1", "H2", "H3")]
    kinds += [("cluster", {"groups": x}) for x in ("a", "c", ["a", "b"], ["a", "c"])]
    for kind, given in [*kinds, ("HAC", {"time": "t"})]:
        assert_same(*(fit.with_cov(kind, **given) for fit in fits))


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        *((rm.rlm_adaptive, {"loss": x}) for x in ("pseudo_huber", "log_cosh", "squared")),
        (rm.rlm_adaptive, {"rule": "argmin"}),
        (rm.rlm_adaptive, {"freq_weights": "n"}),
        (rm.rlm_adaptive, {"freq_weights": "n", "groups": "a", "weights": "w"}),
        (rm.rlm_adaptive, {"sampling_weights": "n"}),
        (rm.rlm_adaptive, {"sampling_weights": "n", "groups": "a", "subset": "c > 1"}),
        (rm.rlm, {"threshold": 0.2}),
        (rm.rlm, {}),
    ],
)
@pytest.mark.parametrize("seed", [3, 4])
def test_every_other_option(fitter, options, seed):
    assert_same(*both(draw(seed), "a + b", fitter, **options))


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (rm.rlm, {}),
        (rm.rlm, {"groups": "a"}),
        (rm.rlm, {"cov_type": "H1"}),
        (rm.rlm_adaptive, {}),
        (rm.rlm_adaptive, {"groups": ["a", "c"], "weights": "w"}),
        (rm.rlm_adaptive, {"sampling_weights": "w", "loss": "fair"}),
        (rm.rlm_adaptive, {"time": "t"}),
        (rm.rlm_adaptive, {"loss": "squared", "cov_type": "uneven"}),
    ],
)
def test_single_rows_change_nothing(fitter, options):
    """The last three are single only once others are gone."""
    data = in_company(draw(1), "a + b")
    singles = draw(2).dropna()[:150].assign(a=[*range(100, 248), 300, 300], t=range(500, 650))
    singles.iloc[-1, singles.columns.get_loc("b")] = 9
    singles["y"] *= 1000
    every = pd.concat([singles[:70], data, singles[70:]], ignore_index=True)
    without, fit = (fitter("y ~ x + z | a + b", x, **options) for x in (data, every))
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        for name in ("scale", "threshold", "df_inference", "df_resid", "rsquared", "bse", "params"):
            assert_allclose(getattr(each, name), getattr(without, name), rtol=1e-7, err_msg=name)
        assert each.diagnostics().flags == without.diagnostics().flags
    assert fit.nobs == len(every) == len(fit.resid)
    assert_allclose(fit.resid, np.r_[np.zeros(70), without.resid, np.zeros(80)], atol=1e-7)
    assert_allclose(fit.predict(every) + fit.resid, every.y, atol=1e-6)


def test_single_rows_are_predicted_as_with_dummies():
    data = draw(6).dropna()
    formulas = "y ~ x | a + b", "y ~ x + factor(a) + factor(b)"
    ours, dummies = (rm.rlm(formula, data, threshold=2.0, loss="fair") for formula in formulas)
    assert (ours.rank, ours.risk) == (dummies.rank, pytest.approx(dummies.risk))
    assert_allclose(*(x.predict(data, interval="confidence") for x in (ours, dummies)), rtol=1e-6)


def test_a_tied_response():
    data = draw(5)
    assert_same(*both(data.assign(y=data.y.round()), "a + b"))


def test_least_squares_is_that_of_statsmodels():
    data = draw(0).dropna()
    fit = rm.rlm("y ~ x * z | a + b", data, loss="squared")
    ols = smf.ols("y ~ x * z + C(a) + C(b)", data).fit()
    assert_allclose(fit.conf_int(), ols.conf_int().loc[fit.params.index])
    effects = fit.fixed_effects
    assert_allclose(effects["b"], [0, *ols.params.filter(like="C(b)")], atol=1e-9)
    assert_allclose(
        effects["a"], ols.params["Intercept"] + np.r_[0, ols.params.filter(like="C(a)")]
    )
    assert rm.rlm("y ~ x", data).fixed_effects == {}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "options", [{"cov_type": "rhat"}, {"cov_type": "sandwich", "weights": "w"}, {"groups": "c"}]
)
def test_predictions_and_averages(design, options):
    data = in_company(draw(6), DESIGNS[design])
    fits = both(data, DESIGNS[design], slopes="x * z + I(x^2) + offset(w)", loss="fair", **options)
    if "b" in DESIGNS[design].replace("block", ""):  # else a pickle does not keep that column
        fits[0] = pickle.loads(pickle.dumps(fits[0]))
    new = data[::9].assign(x=lambda d: d.x + 1)
    asks = [
        lambda fit: fit.predict(new, interval="confidence"),
        lambda fit: fit.predict(interval="confidence"),
        lambda fit: fit.augment()[[".fitted", ".leverage", ".loo_resid"]],
        lambda fit: fit.avg_predictions("b", at={"x": [0, 1]}),
        lambda fit: fit.avg_slopes(["x", "z"], by="b").iloc[:, 1:],
        lambda fit: fit.avg_comparisons("x").iloc[:, 2:],
        lambda fit: fit.anova().loc[["x:z"]],
    ]
    if options.get("cov_type") == "rhat":
        asks.append(lambda fit: fit.predict(new, interval="prediction"))
    for ask in asks:
        assert_allclose(*(ask(fit).astype(float) for fit in fits), rtol=1e-6, atol=1e-8)
    effects = fits[0].fixed_effects
    total = sum(
        x.loc[pd.MultiIndex.from_frame(data[x.index.names]) if ":" in k else data[k]].to_numpy()
        for k, x in effects.items()
    )
    assert_allclose(total + fits[0].design_matrix() @ fits[0].params + data.w, fits[0].fittedvalues)


def test_balanced_averages():
    fits = both(draw(6).dropna(), "a + b", loss="squared")
    assert_allclose(*(fit.avg_predictions(at={"x": 1}, balanced=True) for fit in fits))


def test_new_rows_that_the_fit_cannot_predict():
    fit = rm.rlm("y ~ x | apart + a", draw(0))
    with pytest.raises(InputError, match=r"'a' has the level '99'.*never saw"):
        fit.predict({"x": [0], "a": [99], "apart": [0]})
    with pytest.warns(rm.RobustmWarning, match="no chain of fitted rows"):
        found = fit.predict({"x": [0, 0, 0], "a": [3, 3, None], "apart": [0, 5, 0]})
    assert found.isna().tolist() == [False, True, True]
    with pytest.raises(InputError, match=r"combination in row 0.*never saw"):
        rm.rlm("y ~ x | a:block", draw(0)).predict({"x": [0], "a": [3], "block": [2]})


def test_a_predictor_that_the_effects_explain():
    data = draw(0).assign(trait=lambda d: 1e6 + np.sin(d.a) + 0.1 * d.b, twin=lambda d: d.x + d.b)
    fit = rm.rlm_adaptive("y ~ trait + x + twin | a + b", data)
    assert fit.params.isna().tolist() == [True, False, True]
    alone = rm.rlm_adaptive("y ~ x | a + b", data)
    assert_allclose([fit.params["x"], fit.bse["x"]], [alone.params["x"], alone.bse["x"]])
    assert_allclose(
        rm.rlm_adaptive("y ~ trait + x | a + b", data).conf_int().loc[["x"]], alone.conf_int()
    )
    text = " ".join(str(fit.summary()).split())
    assert "the absorbed effects explain trait." in text
    assert "(aliased): twin" in text
    assert_allclose(fit.predict(data.dropna()), fit.fittedvalues[data.dropna().index])
    with pytest.warns(rm.RobustmWarning, match="do not determine"):
        assert np.isnan(fit.avg_slopes("trait").estimate[0])


def test_summary_plots_reports_and_the_command(tmp_path, capsys):
    data = draw(0)
    fit = rm.rlm_adaptive("y ~ . - t - w - n - c - apart - block | a + b", data, groups="a")
    assert fit.params.index.tolist() == SLOPES
    singles = (data.dropna().a.value_counts() == 1).sum()
    assert f"a ({data.dropna().a.nunique()} levels, {singles} with a single row)" in str(
        fit.summary()
    )
    assert "approximated" not in str(fit.summary())
    for kind in ("diagnostics", "effects", "path"):
        assert fit.plot(kind).axes
    fit.report(tmp_path / "fit.html")
    assert "b (4 levels)" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    data.to_csv(tmp_path / "panel.csv", index=False)
    flags = ["--groups", "a", "--format", "json"]
    assert main(["fit", str(tmp_path / "panel.csv"), "y ~ x + z | a + b", *flags]) == 0
    rows = json.loads(capsys.readouterr().out)["coefficients"]
    assert_allclose([row["std_error"] for row in rows], fit.bse)


def test_losses_and_nested_fits_are_compared(tmp_path):
    ours, dummies = both(
        draw(2).dropna(), "a + b", rm.compare_losses, losses=["huber", "fair", "squared"]
    )
    assert_allclose(ours.table[["risk", "risk_se"]], dummies.table[["risk", "risk_se"]], rtol=1e-3)
    ours.report(tmp_path / "losses.html")
    small, large = (
        both(draw(2).dropna(), "a + b", slopes=x, cov_type="rhat") for x in ("x", "x + z")
    )
    assert_allclose(*(x.anova(y) for x, y in zip(small, large, strict=True)), rtol=1e-6)
    with pytest.raises(InputError, match="absorb different factors"):
        small[0].anova(large[1])


def test_wild_predictors_and_an_exact_fit_are_flagged():
    data = study.panel(generator("flags", 0), 100, 6, slopes=1)
    slipped = data.assign(x0=data.x0.where(data.index % 40 > 0, data.x0 + 30))
    assert "high_leverage" in rm.rlm("y ~ x0 | unit", slipped).diagnostics().warnings
    assert rm.rlm_adaptive("y ~ x0 | unit", slipped).set_aside == list(range(0, 600, 40))
    with pytest.warns(rm.RobustmWarning, match="exactly"):
        fit = rm.rlm_adaptive(
            "y ~ x0 | unit", data.assign(y=data.x0 + data.unit + 9 * (data.index == 7))
        )
    assert fit.params["x0"] == pytest.approx(1)


@pytest.mark.parametrize(
    "options", [{}, {"groups": "unit"}, {"cov_type": "uneven"}, {"loss": "fair"}]
)
def test_the_approximations_for_large_crossed_factors(monkeypatch, options):
    data = study.workers_and_firms(generator("approximate", 0), 400, 100).drop(columns="year")
    exact = rm.rlm_adaptive("y ~ x0 + x1 | unit + firm", data, **options)
    monkeypatch.setattr("robustm._core.rows.effects.indicators._MOST_DENSE", 0)
    monkeypatch.setattr("robustm._core.rows.absorbed.split._MOST_CELLS", 0)
    rough = rm.rlm_adaptive(exact.formula, data, **options)
    assert (rough.rank, rough.converged) == (exact.rank, True)
    assert_allclose(rough.params, exact.params, rtol=1e-7)
    assert_allclose([rough.risk, *rough.bse], [exact.risk, *exact.bse], rtol=0.01)
    assert "approximated" in str(rough.summary())


@pytest.mark.parametrize("options", [{}, {"groups": "unit"}, {"cov_type": "sandwich"}])
@pytest.mark.parametrize("loss", ["bisquare", "hampel"])
def test_the_approximations_bear_negative_curvature(monkeypatch, loss, options):
    data = study.workers_and_firms(generator("approximate", 0), 150, 20, rows=20)
    exact = rm.rlm("y ~ x0 + x1 | unit + firm", data, loss=loss, **options)
    monkeypatch.setattr("robustm._core.rows.effects.indicators._MOST_DENSE", 0)
    monkeypatch.setattr("robustm._core.rows.absorbed.split._MOST_CELLS", 0)
    rough = rm.rlm(exact.formula, data, loss=loss, **options)
    assert_allclose(rough.params, exact.params, rtol=1e-7)
    assert_allclose(rough.bse, exact.bse, rtol=0.05)


@pytest.mark.parametrize("core", [0, 400])
@pytest.mark.parametrize("seed", range(4))
def test_eliminating_loose_levels_solves_the_normal_equations(monkeypatch, seed, core):
    """Weights of 0 cut the links, and tiny ones make the chains that iteration crawls along."""
    monkeypatch.setattr("robustm._core.rows.effects.schur._FEW_LEVELS", core)
    rng = generator("loose", seed)
    data = study.workers_and_firms(rng, 1500, 700, rows=6)
    factors = [data[x].to_numpy() for x in ("unit", "firm", "year")[: 2 + seed % 2]]
    effects = Effects.of(factors, rng.uniform(0.5, 2, len(data)), None)
    weights = rng.choice([0, 1e-5, 1], len(data), p=[0.1, 0.2, 0.7])
    gram, y = Gram(effects, weights, may_iterate=True), data.y.to_numpy()
    assert gram._schur._rounds
    left = gram.residuals(y)
    assert np.abs(effects.matrix.T @ (weights * left)).max() < 1e-9
    assert_allclose(left * weights, Gram(effects, weights).residuals(y) * weights, atol=1e-8)


def test_loosely_linked_firms_get_the_fit_of_exact_steps(monkeypatch):
    data = study.workers_and_firms(generator("loose", 0), 1200, 640, rows=8)
    quick = rm.rlm("y ~ x0 | unit + firm", data, cov_type="sandwich")
    assert quick._fit.held_rows.effects.is_sparse
    monkeypatch.setattr("robustm._core.rows.effects.indicators._MANY", 10**9)
    exact = rm.rlm(quick.formula, data, cov_type="sandwich")
    assert quick.converged
    assert quick.trace_v == exact.trace_v
    assert_allclose(quick.conf_int(), exact.conf_int(), rtol=1e-7)


def test_many_small_clusters_get_the_jackknife(monkeypatch):
    data = study.panel(generator("slight", 0), 6000, 3, slopes=1)
    by_series = rm.rlm("y ~ x0 | unit + year", data, groups="unit")
    monkeypatch.setattr("robustm._inference.jackknife._SLIGHT", 0)
    assert_allclose(by_series.conf_int(), by_series.with_cov("cluster").conf_int(), rtol=1e-7)


def test_no_matrix_of_dummies_is_formed():
    data = study.panel(generator("memory", 0), 5000, 4)
    tracemalloc.start()
    str(rm.rlm_adaptive(f"{study.SLOPES} | unit + year", data).summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 5000 / 10


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | a", {}, "no predictor before"),
        ("y ~ block | a", {}, "explain every predictor"),
        ("y ~ x | t", {}, "Too few rows"),
        ("y ~ x | a * b", {}, "cannot be absorbed"),
        ("y ~ x | a[z]", {}, "Slopes that vary"),
        ("y ~ x | nothing", {}, "neither a column"),
        ("y ~ x | a", {"method": "MM"}, "not offered with absorbed"),
        ("y ~ x | a", {"missing": "raise"}, "'a' is missing"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(InputError, match=message):
        rm.rlm(formula, draw(0), **options)


def test_what_absorbed_effects_do_not_offer():
    import dask.dataframe as dd

    with pytest.raises(InputError, match="not offered on a Dask frame"):
        rm.rlm("y ~ x | a", dd.from_pandas(draw(0), npartitions=2))
    with pytest.raises(InputError, match="'b' is absorbed"):
        rm.rlm("y ~ x:factor(b) | a + b", draw(0)).avg_comparisons("b")


def few_movers(workers, firms, rows, moving, seed):
    rng = generator("few movers", workers, seed)
    firm = np.tile(np.arange(workers)[:, None] % firms, rows)
    for t in range(1, rows):
        moves = rng.random(workers) < moving
        firm[:, t] = np.where(moves, rng.integers(firms, size=workers), firm[:, t - 1])
    data = pd.DataFrame({"worker": np.repeat(np.arange(workers), rows), "firm": firm.ravel()})
    data["x"], data["year"] = rng.normal(size=len(data)), np.tile(np.arange(rows), workers)
    effects = rng.normal(size=workers)[data.worker] + rng.normal(size=firms)[data.firm]
    return data.assign(y=data.x + effects + rng.standard_t(2, len(data)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factors", [["worker", "firm"], ["worker", "firm", "year"]])
def test_a_graph_that_is_barely_connected(factors, seed):
    data, terms = few_movers(240, 120, 4, 0.15, seed), [f"factor({x})" for x in factors]
    ours = rm.rlm(f"y ~ x | {' + '.join(factors)}", data, threshold=1.0)
    dummies = rm.rlm(f"y ~ x + {' + '.join(terms)}", data, threshold=1.0)
    for column in (".fitted", ".resid", ".loo_resid"):
        assert_allclose(ours.augment()[column], dummies.augment()[column], atol=1e-5)


@pytest.mark.parametrize(
    "shape", [(1000, 500, 4, 0.15), (3200, 1600, 4, 0.15), (3000, 1000, 2, 0.5)]
)
def test_effects_do_not_run_off_where_no_row_feels_them(shape):
    data = few_movers(*shape, seed=0)
    fit = rm.rlm("y ~ x | worker + firm", data, threshold=1.0)
    assert_allclose(fit.predict(data) + fit.resid, data.y, atol=1e-8)
    assert fit.pvalues["x"] < 1e-10


def test_clusters_on_both_absorbed_factors():
    data, ways = few_movers(400, 80, 4, 0.1, 0), ["firm", "worker"]
    formulas = "y ~ x | worker + firm", "y ~ x + factor(worker) + factor(firm)"
    ours, dummies = (rm.rlm(formula, data, groups=ways).bse["x"] for formula in formulas)
    assert ours == pytest.approx(dummies, rel=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x | unit", "y ~ x + factor(unit)"])
def test_predictions_with_two_rows_a_unit(formula):
    rng = generator("two rows", 0)
    unit, x = np.tile(np.arange(400), 12), rng.normal(size=4800)
    data = pd.DataFrame({"unit": unit, "x": x, "y": x + unit % 7 + rng.normal(size=4800)})
    fit, new = rm.rlm(formula, data[:800]), data[800:]
    band = fit.predict(new, interval="prediction")
    assert 0.92 < new.y.between(band["lower"], band["upper"]).mean() < 0.98
    # Without its partner, a row is fitted exactly.
    assert_allclose(fit.augment()[".loo_resid"], 2 * fit.resid, atol=0.05)
