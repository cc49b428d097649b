"""The lasso, against scikit-learn, its conditions of optimality and real refits."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso
from sklearn.preprocessing import StandardScaler

import robustm as rm
from robustm.cli import main
from robustm.exceptions import DataError, InputError
from robustm.sklearn import AdaptiveHuberRegressor


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1)) / 2
    data = pd.DataFrame(X * np.geomspace(0.1, 100, p) + 7).add_prefix("x")
    return data.assign(y=5 + X[:, :3] @ [3, -3, 2] + rng.standard_t(2, n))


def lasso(data, formula="y ~ .", **options):
    return rm.rlm_adaptive(formula, data, penalty="lasso", **options)


@pytest.fixture(scope="module")
def wide():
    data = draw(80, 150)
    return data, lasso(data)


@pytest.mark.parametrize("p", [8, 120])
def test_the_squared_loss_is_scikit_learn_s_lasso(p):
    data, w = draw(50, p), np.linspace(0.5, 3, 50)
    fit, X = lasso(data, loss="squared", strength=20, weights=w), data.drop(columns="y")
    scaler = StandardScaler().fit(X, sample_weight=w)
    peer = Lasso(20 / w.sum(), tol=1e-13, max_iter=10**5)
    peer.fit(scaler.transform(X), data.y, sample_weight=w)
    assert_allclose(fit.params[1:] * scaler.scale_, peer.coef_, atol=1e-8)
    assert fit.selected == list(X.columns[peer.coef_ != 0])
    assert_allclose(fit.predict(data), peer.predict(scaler.transform(X)), atol=1e-8)


@pytest.mark.parametrize(("threshold", "strength"), [(1.0, 9.0), (0.3, 1.5), (3.0, 4.0)])
def test_huber_s_loss_is_a_lasso_with_a_column_for_each_row(threshold, strength):
    data = draw(40, 70, seed=1)
    fit, X = lasso(data, grid=[threshold], strength=strength), data.drop(columns="y")
    columns = np.c_[StandardScaler().fit_transform(X), np.eye(40) * strength / threshold]
    peer = Lasso(strength / 40, tol=1e-13, max_iter=10**6).fit(columns, data.y)
    assert_allclose(fit.params[1:] * X.std(ddof=0), peer.coef_[:70], atol=1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_the_chosen_fit_meets_the_conditions_of_optimality(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(15, 70), rng.integers(4, 90)
    data, loss = draw(n, p, seed), ["huber", "pseudo_huber", "fair"][seed % 3]
    if seed % 4 == 1:  # tied responses, and sparse columns that repeat
        data = (data > data.quantile(0.9)).astype(float).assign(y=data.y.round())
    free, constant = ["x3"] * (seed % 2 == 0), seed % 8 != 7
    w, counts = rng.uniform(0.5, 2, n), rng.integers(1, 4, n)
    options = {"loss": loss, "weights": w, "freq_weights": counts, "unpenalized": free}
    fit = lasso(data, "y ~ ." if constant else "y ~ 0 + .", **options)
    X, t = data.drop(columns="y"), fit.threshold
    resid = (data.y - X @ fit.params[X.columns] - fit.params.get("Intercept", 0.0)) * w**0.5
    psi = resid if np.isinf(t) else t * getattr(rm.losses, loss).psi(resid.to_numpy() / t)
    centred = X - constant * np.average(X, axis=0, weights=w * counts)
    spreads = np.sqrt(np.average(centred**2, axis=0, weights=w * counts))
    pulls = (X.T @ (psi * w**0.5 * counts) / spreads / fit.strength).dropna()
    signs = np.sign(fit.params[pulls.index]).where(~pulls.index.isin(free), 0.0)
    held = (signs != 0) | pulls.index.isin(free)
    assert fit.converged
    assert_allclose(pulls[held], signs[held], atol=1e-6)
    assert (pulls[~held].abs() <= 1 + 1e-6).all()
    assert_allclose(fit.resid * w**0.5, resid, atol=1e-8)


def test_leave_one_out_errors_are_close_to_those_of_refits(wide):
    data, fit = wide
    options = {"grid": [fit.threshold], "strength": fit.strength}
    X, y = np.c_[np.ones(80), data.drop(columns="y")], data.y.to_numpy()
    refits = [
        rm.rlm_adaptive_fit(np.delete(X, i, 0), np.delete(y, i), penalty="lasso", **options)
        for i in range(80)
    ]
    resid = y - [row @ x.params for row, x in zip(X, refits, strict=True)]
    assert fit.loo_error == pytest.approx(np.abs(resid).mean(), rel=0.05)
    assert fit.resid.abs().mean() < 0.95 * np.abs(resid).mean()
    assert fit.path.query("chosen")["loo_error"].item() == pytest.approx(fit.loo_error)


def test_a_column_that_one_row_supports_does_not_hide_that_row():
    data = draw(40, 5).assign(lone=np.arange(40) == 0)
    data.loc[0, "y"] += 100
    options = {"loss": "squared", "strength": 10}
    fit, without = lasso(data, **options), lasso(data[1:], **options)
    assert fit.selected[-1].startswith("lone")
    real = data.y[0] - without.predict(data[:1].assign(lone=False)).item()
    assert fit.augment()[".loo_resid"][0] == pytest.approx(real, rel=0.03)


def test_the_signal_is_found_and_the_summary_lists_only_that(wide):
    data, fit = wide
    assert {"x0", "x1", "x2"} <= set(fit.selected)
    assert data[fit.selected].shape[1] < 30
    listed = str(fit.summary()).split()
    assert [x for x in data if x in listed] == fit.selected
    assert f"{len(fit.selected)} of 150 columns" in str(fit.summary())
    assert_allclose(fit.coef_path.loc[fit.strength], fit.params, atol=1e-10)
    assert not fit.coef_path.iloc[0, 1:].any()
    assert "x0" in [x.get_text() for x in fit.plot("path").axes[0].get_legend().get_texts()]


def test_asking_for_tests_gives_the_reason(wide):
    _, fit = wide
    for ask in (lambda: fit.pvalues, fit.conf_int, lambda: fit.bse):
        with pytest.warns(UserWarning, match="Refitting the selected columns.*false confidence"):
            assert ask().isna().to_numpy().all()
    for ask in (lambda: fit.t_test("x0 = 0"), fit.anova):
        with pytest.raises(InputError, match="false confidence"):
            ask()


def test_repeated_and_constant_columns_change_nothing(wide):
    data, fit = wide
    other = lasso(data.assign(copy=data.x0, flipped=3 - 2 * data.x1, flat=4.0, zero=0.0))
    assert other.selected == fit.selected
    assert_allclose(other.params[fit.params.index], fit.params, atol=1e-9)


def test_units_and_frequencies(wide):
    data, fit = wide
    far = lasso(data.assign(y=1e6 + data.y / 1e3))  # which keeps y to 1e-7
    assert far.selected == fit.selected
    assert_allclose((far.fittedvalues - 1e6) * 1e3, fit.fittedvalues, atol=1e-5)
    counts = 1 + np.arange(80) % 3
    repeated = lasso(data.loc[data.index.repeat(counts)].reset_index(drop=True))
    assert_allclose(lasso(data, freq_weights=counts).params, repeated.params, atol=1e-8)


def test_noise_and_a_constant_select_nothing():
    noises = [draw(60, 100, k).assign(y=draw(60, 3, 100 + k).y) for k in range(10)]
    fits = [lasso(x) for x in noises]
    assert sum(not x.selected for x in fits) >= 7
    empty = next(x for x in fits if not x.selected)
    assert "nothing shows that" in " ".join(str(empty.summary()).split())
    assert empty.plot().axes
    flat = lasso(noises[0].assign(y=3.0))
    assert not flat.selected
    assert_allclose(flat.predict(noises[1]), 3.0)


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_unpenalized_terms_are_fitted_as_without_a_penalty(penalty):
    data = draw(60, 20).assign(g=list("abc") * 20)
    options = {"loss": "squared", "penalty": penalty, "unpenalized": ["g", "x7"]}
    crushed = rm.rlm_adaptive("y ~ .", data, strength=1e14, **options)
    plain = rm.rlm("y ~ x7 + g", data, loss="squared").params
    assert_allclose(crushed.params[plain.index], plain)
    fit = rm.rlm_adaptive("y ~ .", data, **options)
    assert_allclose(fit.resid @ fit.design_matrix()[plain.index], 0, atol=1e-7)
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_bad_requests(wide):
    data, _ = wide
    with pytest.raises(InputError, match="unpenalized needs penalty"):
        rm.rlm_adaptive("y ~ x0", data, unpenalized="x0")
    with pytest.raises(InputError, match="'z0' is not a term"):
        lasso(data, unpenalized="z0")
    with pytest.raises(DataError, match="collinear"):
        lasso(data.assign(z=data.x0), unpenalized=["x0", "z"])
    with pytest.raises(DataError, match="nothing for a lasso to shrink"):
        lasso(data, "y ~ x0", unpenalized="x0")
    with pytest.warns(rm.exceptions.ConvergenceWarning):
        assert not lasso(data, grid=[0.5], strength=1.0, maxiter=1).converged


def test_a_dot_may_stand_for_more_than_twenty_thousand_columns():
    X = np.random.default_rng(0).normal(size=(30, 20_001))
    data = pd.concat([pd.DataFrame(X).add_prefix("x"), pd.Series(X[:, -1], name="y")], axis=1)
    assert lasso(data, loss="squared", strength=5).selected == ["x20000"]


def test_the_pickle_the_command_and_the_estimator_agree(wide, tmp_path, capsys):
    data, _ = wide
    fit = lasso(data, unpenalized="x9")
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert again.coef_path.equals(fit.coef_path)
    assert again.predict(data, interval="prediction").equals(
        fit.predict(data, interval="prediction")
    )
    estimator = AdaptiveHuberRegressor(penalty="lasso", unpenalized=["x9"])
    assert_allclose(estimator.fit(data.drop(columns="y"), data.y).coef_, fit.params[1:])
    data.to_csv(path := tmp_path / "wide.csv", index=False)
    flags = ["--penalty", "lasso", "--unpenalized", "x9", "--format", "json"]
    assert main(["fit", str(path), "y ~ .", *flags]) == 0
    printed = json.loads(capsys.readouterr().out)["coefficients"]
    assert_allclose([x["estimate"] for x in printed], fit.params, atol=1e-9)


def test_the_size_of_an_outlier_decides_nothing(wide):
    data, _ = wide
    fits = [lasso(data.assign(y=data.y.mask(data.index < 3, x))) for x in (1e3, 1e9)]
    assert {"x0", "x1", "x2"} <= set(fits[0].selected)
    assert_allclose(fits[0].params, fits[1].params, atol=1e-7)


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_a_rare_event_is_not_clipped_away(penalty):
    data = draw(400, 6).eval("y = y > 11").astype(float)
    fit = rm.rlm_adaptive("y ~ .", data, penalty=penalty)
    assert 0 < data.y.mean() < 0.2
    assert fit.fittedvalues.mean() == pytest.approx(data.y.mean())
    assert fit.diagnostics().notes == ("binary_response",)
