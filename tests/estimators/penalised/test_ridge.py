"""The ridge, against scikit-learn, a general optimiser and real refits."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import robustm as rm
from robustm._core.rows import DenseRows
from robustm._estimators.penalised.ridge import Spectrum, ridge_fit
from robustm._estimators.penalised.standardised import Standardised
from robustm.cli import main
from robustm.exceptions import InputError
from robustm.sklearn import AdaptiveHuberRegressor


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3)) @ np.random.default_rng(p).normal(size=(3, p)) + rng.normal(
        size=(n, p)
    )
    data = pd.DataFrame(X * np.geomspace(0.1, 100, p) + 7).add_prefix("x")
    return data.assign(y=5 + X[:, :10].sum(axis=1) + rng.standard_t(2, n))


@pytest.mark.parametrize("p", [8, 120])
def test_the_squared_loss_is_scikit_learn_s_ridge(p):
    data, w = draw(50, p), np.linspace(0.5, 3, 50)
    fit = rm.rlm_adaptive("y ~ .", data, loss="squared", penalty="ridge", strength=4, weights=w)
    X = data.drop(columns="y")
    scaler = StandardScaler().fit(X, sample_weight=w)
    peer = Ridge(4).fit(scaler.transform(X), data.y, sample_weight=w)
    assert_allclose(fit.params[1:], peer.coef_ / scaler.scale_)
    new = draw(5, p, seed=1)
    assert_allclose(fit.predict(new), peer.predict(scaler.transform(new[X.columns])))
    assert fit.strength == 4


@pytest.mark.parametrize("loss", ["huber", "pseudo_huber", "fair"])
@pytest.mark.parametrize("p", [6, 45])
def test_the_optimum_against_a_general_optimiser(loss, p):
    data = draw(30, p)
    fit = rm.rlm_adaptive("y ~ .", data, loss=loss, penalty="ridge", strength=25, grid=[0.7])
    X = data.drop(columns="y")
    Z, given = np.c_[np.ones(30), StandardScaler().fit_transform(X)], getattr(rm.losses, loss)

    def objective(b):
        u, slopes = (data.y.to_numpy() - Z @ b) / 0.7, np.r_[0, b[1:]]
        return 0.49 * given.rho(u).sum() + 12.5 * slopes @ slopes, 25 * slopes - 0.7 * given.psi(
            u
        ) @ Z

    general = optimize.minimize(objective, np.zeros(p + 1), jac=True, tol=1e-11).x
    assert_allclose(fit.params[1:] * X.std(ddof=0), general[1:], atol=1e-6)
    assert_allclose(fit.fittedvalues, Z @ general, atol=1e-5)


@pytest.mark.parametrize(("threshold", "tolerance"), [(np.inf, 1e-9), (1.5, 0.02)])
def test_the_error_and_the_trace_against_refits(threshold, tolerance):
    data = draw(60, 90)
    X, y = (
        np.c_[np.ones(60), StandardScaler().fit_transform(data.drop(columns="y"))],
        data.y.to_numpy(),
    )

    def fitted(X, y):
        rows = DenseRows(X, y)
        design = Standardised.of(rows, np.ones(len(y)), 0, standardise=False)
        spectrum = Spectrum.of(rows, design, 0)
        found = ridge_fit(spectrum, rm.losses.huber, threshold, 60.0)
        return found, spectrum.basis(60.0).coefficients(found.point.theta)

    fit = rm.rlm_adaptive("y ~ .", data, penalty="ridge", strength=60, grid=[threshold])
    errors = [y[i] - X[i] @ fitted(np.delete(X, i, 0), np.delete(y, i))[1] for i in range(60)]
    assert fit.loo_error == pytest.approx(np.abs(errors).mean(), rel=tolerance)
    psi = [fitted(X, y + 1e-6 * e)[0].residuals.psi for e in (*np.eye(60), np.zeros(60))]
    assert np.trace(np.array(psi[:-1]) - psi[-1]) / 1e-6 == pytest.approx(fit.trace_v, rel=1e-5)


def test_tuning_resists_outliers_and_its_intervals_cover():
    data, new = draw(150, 300), draw(4000, 300, seed=1)
    data.loc[:4, "y"] += 1e5
    fit = pickle.loads(pickle.dumps(rm.rlm_adaptive("y ~ .", data, penalty="ridge")))
    clean = rm.rlm_adaptive("y ~ .", data[5:], penalty="ridge", loss="squared")
    errors = [(new.y - each.predict(new)).abs().mean() for each in (fit, clean)]
    assert errors[0] < 1.1 * errors[1]
    band = clean.predict(new, interval="prediction", alpha=0.1)
    assert 0.84 < new.y.between(band.lower, band.upper).mean() < 0.96  # 145 rows: s.e. 0.025
    chosen = fit.path[fit.path.chosen].iloc[0]
    assert (chosen.threshold, chosen.strength) == (fit.threshold, fit.strength)
    least = fit.path.groupby("threshold").loo_error.min()
    assert chosen.loo_error == least[fit.threshold] == pytest.approx(fit.loo_error)
    assert fit.threshold >= least.idxmin()


def test_units_order_and_repeats_change_nothing():
    data = draw(40, 60).assign(same=3.3, twin=lambda d: d.x0)
    counts = np.arange(40) % 3 + 1
    fit = rm.rlm_adaptive("y ~ .", data, penalty="ridge", freq_weights=counts)
    moved = data.assign(x5=data.x5 * 1e6 - 9, y=data.y * 1e-3).loc[data.index.repeat(counts)[::-1]]
    other = rm.rlm_adaptive("y ~ .", moved, penalty="ridge")
    assert_allclose(other.fittedvalues.groupby(level=0).mean(), fit.fittedvalues * 1e-3, rtol=1e-6)
    assert fit.params["same"] == 0
    assert fit.params["twin"] == pytest.approx(fit.params["x0"])


def test_there_are_no_intervals_and_everything_says_why(tmp_path):
    fit = rm.rlm_adaptive("y ~ .", draw(30, 40), penalty="ridge")
    assert fit.tidy().loc[:, "std_error":].isna().all(axis=None)
    with pytest.warns(UserWarning, match="biased by an unknown amount"):
        assert fit.conf_int().isna().all(axis=None)
    assert "biased by an unknown amount" in " ".join(str(fit.summary()).split())
    assert fit.glance().strength[0] == fit.strength
    slope = fit.avg_slopes("x0")
    assert slope.estimate[0] == pytest.approx(fit.params["x0"])
    assert slope.conf_low.isna().all()
    assert fit.augment()[".loo_resid"].abs().mean() == pytest.approx(fit.loo_error)
    assert repr(fit.diagnostics())
    for kind in ("diagnostics", "risk", "coefficients", "effects"):
        assert fit.plot(kind).axes
    asks = [fit.anova, fit.cov_params, lambda: fit.t_test("x0"), lambda: fit.with_cov("rhat")]
    for ask in [*asks, lambda: fit.predict(interval="confidence")]:
        with pytest.raises(InputError, match="biased"):
            ask()
    with pytest.raises(InputError, match="not offered for a ridge"):
        fit.report(tmp_path / "fit.html")


def test_the_estimator_and_the_command(tmp_path, capsys):
    data = draw(30, 40)
    fit = rm.rlm_adaptive("y ~ .", data, penalty="ridge")
    model = AdaptiveHuberRegressor(penalty="ridge").fit(data.drop(columns="y"), data.y)
    assert_allclose([model.intercept_, *model.coef_, model.strength_], [*fit.params, fit.strength])
    data.to_csv(tmp_path / "wide.csv", index=False)
    for form in ("text", "latex", "csv", "json"):
        capsys.readouterr()
        assert (
            main(["fit", str(tmp_path / "wide.csv"), "y ~ .", "--penalty=ridge", "--format", form])
            == 0
        )
    assert json.loads(capsys.readouterr().out)["strength"] == pytest.approx(fit.strength)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ .", {}, 'Too few rows.*penalty="ridge"'),
        ("y ~ .", {"penalty": "elastic"}, "Unknown penalty"),
        ("y ~ .", {"strength": 1}, "needs penalty"),
        ("y ~ .", {"penalty": "ridge", "strength": 0}, "positive"),
        ("y ~ .", {"penalty": "ridge", "rule": "argmin"}, "leave rule out"),
        ("y ~ .", {"penalty": "ridge", "cov_type": "rhat"}, "no covariance"),
        ("y ~ 1", {"penalty": "ridge"}, "nothing for a ridge"),
        ("y ~ x0 | I(x1 > 7)", {"penalty": "ridge"}, "not offered with absorbed"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(InputError, match=message):
        rm.rlm_adaptive(formula, draw(20, 30), **options)


def test_a_wide_table_with_repeated_rows_suggests_the_ridge():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 30)), rng.normal(size=20)
    X, y = np.r_[X, X[:4]], np.r_[y, y[:4]]
    with pytest.warns(rm.RobustmWarning, match='30 columns for 24 rows.*penalty="ridge"'):
        rm.rlm_adaptive_fit(X, y)
    assert "R_hat" not in repr(rm.rlm_adaptive_fit(X, y, penalty="ridge").diagnostics())
