"""Options combine unless the table refuses them, and combined fits match outside references."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import robustm as rm
from robustm._combinations import REFUSED
from robustm._core.passes import screening
from robustm._core.problems.refits import refit
from robustm.exceptions import InputError
from tests.studies.dependent import covers, generator
from tests.studies.grouped import load

TILTED = "asymmetric_huber"
ABSORBED, DUMMIES = "y ~ x + z | unit + time", "y ~ x + z + factor(unit) + factor(time)"
BLIND = rm.losses.Loss(rm.losses.fair.rho, rm.losses.fair.psi)


def panel(seed, units=25, times=20, noise=lambda rng, n: rng.lognormal(size=n)):
    rng = generator("combined", units, seed)
    unit, time = np.indices((units, times)).reshape(2, -1)
    x, z = rng.normal(size=(2, len(unit)))
    y = x + rng.normal(size=units)[unit] + time / 5 + noise(rng, len(unit))
    w = rng.integers(1, 4, len(unit))
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "z": z, "y": y, "w": w}).assign(
        t=y.argsort()
    )


def heavy(seed, units=25, times=12):
    return panel(seed, units, times, lambda rng, n: rng.standard_t(3, n))


ARGUMENTS = {
    "time": {"time": "t"},
    'cov_type="HAC"': {"cov_type": "HAC"},
    "cov_type": {"cov_type": "rhat"},
    "groups": {"groups": "unit"},
    "two-way groups": {"groups": ["unit", "time"]},
    "unequal weights": {"weights": "w"},
    **{name: {name: "w"} for name in ("freq_weights", "sampling_weights")},
    **{name: {"loss": name} for name in (TILTED, "squared")},
    'target="mean"': {"target": "mean"},
    "another loss": {"loss": "fair"},
    "grid": {"grid": [1, 2]},
    "rule": {"rule": "argmin"},
    "penalty": {"penalty": "ridge"},
    "panel": {"panel": ("unit", "time")},
    "lags": {"formula": "y ~ lag(x)"},
    "maxiter": {"maxiter": 50},
    "a loss without psi_prime": {"loss": BLIND},
    "absorbed effects": {"formula": "y ~ x | unit"},
    "random effects": {"terms": " + (1 | unit)"},
    "strata": {"strata": "time"},
    "fpc": {"fpc": 0.5},
    "sunab": {"terms": " + sunab(ifelse(unit < 9, 4, NA), time) + factor(unit) + factor(time)"},
    "Dask": {"data": dd.from_pandas(heavy(0), 2)},
    "rlm": {"call": rm.rlm},
    "rlm_many": {"call": rm.rlm_many, "formula": "cbind(y, z) ~ x"},
    "MM": {"call": rm.rlm, "method": "MM"},
    "loss": {"loss": "fair"},
    "threshold": {"call": rm.rlm, "threshold": 1.0},
    "a loss that is not convex": {"call": rm.rlm, "loss": "bisquare"},
    "compare_formulas": {"call": rm.compare_formulas, "formula": ["y ~ x", "y ~ z"]},
    "report()": {"then": lambda fit: fit.report("never.html")},
    "rq": {"call": rm.rq},
    "prediction intervals": {"then": lambda fit: fit.predict(interval="prediction")},
    "inverse_predict": {"then": lambda fit: fit.inverse_predict(1, "x")},
    "robustness weights": {"then": lambda fit: fit.weights},
    "plots of the loss": {"then": lambda fit: fit.plot("risk")},
    "the design of arrays": {
        "call": lambda _, data, **options: rm.rlm_adaptive_fit(data[["x", "z"]], data.y, **options),
        "then": lambda fit: fit.design_matrix(),
    },
    "averages": {"then": lambda fit: fit.avg_slopes()},
}


@pytest.mark.parametrize(("one", "other"), [(x, y) for x in REFUSED for y in REFUSED[x]])
def test_each_refusal_gives_its_sentence(one, other):
    given = {"formula": "y ~ x", "data": heavy(0)} | ARGUMENTS[one] | ARGUMENTS[other]
    terms = "".join(ARGUMENTS[x].get("terms", "") for x in (one, other))
    call, then = given.pop("call", rm.rlm_adaptive), given.pop("then", lambda fit: fit)
    if given.pop("terms", None):
        fixed, bar, absorbed = given["formula"].partition(" | ")
        given["formula"] = fixed + terms + bar + absorbed
    with pytest.raises(InputError) as refusal:
        then(call(given.pop("formula"), given.pop("data"), **given))
    assert str(refusal.value) == REFUSED[one][other]


@pytest.mark.parametrize(("loss", "norm"), [("bisquare", "TukeyBiweight"), ("hampel", "Hampel")])
def test_a_redescending_fit_of_a_real_panel_is_that_of_statsmodels(loss, norm):
    data, formula = load("AER", "Fatalities"), "I(1e4 * fatal / pop) ~ beertax + unemp"
    theirs = smf.rlm(f"{formula} + C(state) + C(year)", data, M=getattr(sm.robust.norms, norm)())
    theirs = theirs.fit(maxiter=2000, tol=1e-13, conv="coefs")
    ours = rm.rlm(f"{formula} | state + year", data, loss=loss)
    assert_allclose(ours.params, theirs.params[ours.params.index], rtol=1e-6)
    assert_allclose(ours.resid, theirs.resid, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"threshold": 6.0}, {"weights": "w"}, {"freq_weights": "w"}], ids=str
)
def test_the_bisquare_with_absorbed_effects_is_that_with_dummies(options):
    data = heavy(1)
    data.loc[3, "x"], data.loc[40, "y"] = 200.0, 50.0
    ours, dummies = (rm.rlm(x, data, loss="bisquare", **options) for x in (ABSORBED, DUMMIES))
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(*([x.risk, x.scale, x.trace_v] for x in (ours, dummies)), rtol=1e-6)
    assert_allclose(*(x.augment()[[".leverage", ".loo_resid"]] for x in (ours, dummies)), atol=1e-5)
    kinds = [(kind, {}) for kind in ("weighted", "sandwich", "H1", "H2", "H3")]
    kinds += [("cluster", {"groups": x}) for x in ("unit", ["unit", "time"])]
    for kind, given in kinds + [("HAC", {"time": data.t})] * ("freq_weights" not in options):
        fits = [fit.with_cov(kind, **given) for fit in (ours, dummies)]
        assert_allclose(*(x.conf_int().loc[["x", "z"]] for x in fits), rtol=1e-5, err_msg=kind)
        if kind in ("weighted", "sandwich"):
            bands = (x.predict(data[5::40], interval="confidence") for x in fits)
            assert_allclose(*bands, rtol=1e-5, err_msg=kind)


@pytest.mark.parametrize("options", [{"sampling_weights": "w"}, {"groups": "batch"}], ids=str)
def test_the_bisquare_when_no_absorbed_level_lies_within_a_cluster(options):
    data = heavy(1).assign(batch=lambda x: x.t % 17)
    ours, dummies = (rm.rlm(x, data, loss="bisquare", **options) for x in (ABSORBED, DUMMIES))
    assert_allclose(ours.conf_int(), dummies.conf_int().loc[["x", "z"]], rtol=1e-5)


def tilted_loss(coefficients, X, y, threshold, tilt):
    r = y - X @ coefficients
    value = threshold**2 * rm.losses.huber.rho(r / threshold).sum() + tilt * threshold * r.sum()
    return value, -X.T @ (r.clip(-threshold, threshold) + tilt * threshold)


@pytest.mark.parametrize("seed", range(3))
def test_the_tilt_with_absorbed_effects(seed):
    data = panel(seed)
    ours, dummies = (
        rm.rlm_adaptive(x, data, loss=TILTED, cov_type="rhat") for x in (ABSORBED, DUMMIES)
    )
    assert ours.tilt < -0.3
    X = dummies.design_matrix().to_numpy()
    given = X, data.y.to_numpy(), ours.threshold, ours.tilt
    theirs = minimize(tilted_loss, np.zeros(X.shape[1]), given, jac=True, tol=1e-9)
    assert_allclose(ours.params, theirs.x[1:3], atol=1e-5)
    if dummies.tilt:  # whose own check of the slopes also tests each dummy
        assert_allclose(ours.conf_int(), dummies.conf_int().loc[["x", "z"]], rtol=1e-6)
        assert_allclose(ours.avg_predictions(), dummies.avg_predictions(), rtol=1e-6)


@pytest.mark.parametrize(
    ("fitter", "loss", "draw"), [(rm.rlm, "bisquare", heavy), (rm.rlm_adaptive, TILTED, panel)]
)
def test_single_rows_change_neither_and_intervals_cover(fitter, loss, draw):
    data = draw(0)
    every = pd.concat([data, draw(1)[:30].assign(unit=range(100, 130))], ignore_index=True)
    without, fit = (fitter(ABSORBED, x, loss=loss, groups="unit") for x in (data, every))
    assert_allclose(fit.conf_int(), without.conf_int(), rtol=1e-7)
    assert_allclose(fit.predict(every) + fit.resid, every.y, atol=1e-7)
    assert fit.diagnostics().flags == without.diagnostics().flags
    hits = [covers(fitter(ABSORBED, draw(seed), loss=loss), truth=1.0) for seed in range(60)]
    assert np.mean(hits) > 0.86


@pytest.mark.parametrize("in_passes", [False, True])
def test_the_tilt_on_a_dask_frame_is_that_in_memory(in_passes, monkeypatch):
    if in_passes:
        monkeypatch.setattr(screening, "_LEAST_SAMPLE", 1500)
    data = panel(0, 100, 50, lambda rng, n: 20 * rng.lognormal(size=n))
    frame = dd.from_pandas(data, 3)
    found, expected = (rm.rlm_adaptive("y ~ x + z", x, loss=TILTED) for x in (frame, data))
    assert found.tilt == pytest.approx(expected.tilt, rel=1e-6)
    assert found.tilt < -0.3
    assert_allclose(pickle.loads(pickle.dumps(found)).conf_int(), expected.conf_int(), rtol=1e-6)
    assert_allclose(*(x.with_cov("cluster", "unit").bse for x in (found, expected)), rtol=1e-6)
    added = [".fitted", ".resid", ".weight", ".loo_resid"]
    assert_allclose(found.augment().compute()[added], expected.augment()[added], atol=1e-5)
    assert found.diagnostics().flags == expected.diagnostics().flags


@pytest.mark.parametrize("formula", [ABSORBED, DUMMIES])
def test_a_refit_is_the_fit_of_those_rows(formula):
    data = heavy(2)
    fit, kept = rm.rlm(formula, data, threshold=1.0)._fit, (data.unit > 2) & (data.t % 3 > 0)
    again, coordinates = refit(fit.estimate, kept.to_numpy(), rm.losses.fair)
    slopes = fit.transform[[fit.layout.columns.index(x) for x in "xz"]]
    expected = rm.rlm(formula, data[kept], loss="fair", threshold=1.0)
    assert_allclose(coordinates.of(slopes) @ again.theta, expected.params[["x", "z"]], rtol=1e-7)
    assert again.risk == pytest.approx(expected.risk)
