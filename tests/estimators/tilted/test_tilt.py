import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import robustm as rm
from robustm.cli import main

LOSS, FORMULA = "asymmetric_huber", "y ~ a + b + c"


def table(seed=0, n=400, noise=lambda rng, n: rng.lognormal(size=n)):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    return data.assign(y=1 + 2 * data.a + noise(rng, n), g=np.arange(n) % 20)


def words(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def data():
    return table()


@pytest.fixture(scope="module")
def fit(data):
    return rm.rlm_adaptive(FORMULA, data, loss=LOSS)


def minimised(fit, X, y):
    """Return the coefficients and psi at the fit's threshold and tilt, by SciPy's minimiser."""
    t, c = fit.threshold, fit.tilt

    def psi(beta):
        return np.clip(y - X @ beta, -t, t) + c * t

    def loss(beta):
        r = y - X @ beta
        inner = np.minimum(np.abs(r), t)
        return np.sum(inner * (np.abs(r) - inner / 2) + c * t * r), -X.T @ psi(beta)

    beta = optimize.minimize(loss, np.zeros(X.shape[1]), jac=True, tol=1e-12).x
    return beta, psi(beta)


def test_the_slopes_minimise_the_tilted_loss_and_r_hat_keeps_its_formula(fit, data):
    X, y = fit.design_matrix().to_numpy(), data.y.to_numpy()
    beta, psi = minimised(fit, X, y)
    assert -1 < fit.tilt < -0.5
    assert_allclose(fit.params.iloc[1:], beta[1:], atol=1e-6)
    assert fit.trace_v == np.sum(np.abs(y - X @ beta) <= fit.threshold) - 4
    assert_allclose(fit.risk, 4 * psi @ psi / fit.trace_v**2, rtol=1e-5)
    assert fit.risk < fit.risk_adjusted
    assert_allclose(fit.resid, y - X @ fit.params, atol=1e-10)
    assert fit.weights.between(0, 1 + 1e-9).all()


@pytest.mark.parametrize(
    "options", [{"cov_type": x} for x in ("rhat", "uneven", "sandwich", "HAC")] + [{"groups": "g"}]
)
def test_the_centre_and_its_error_are_those_of_the_default(data, options):
    tilted, default = (rm.rlm_adaptive(FORMULA, data, loss=x, **options) for x in (LOSS, "huber"))
    means = [x.avg_predictions()[["estimate", "std_error"]] for x in (tilted, default)]
    assert_allclose(*means, rtol=1e-8)
    assert (tilted.bse / default.bse).iloc[1:].max() < 0.75


def test_the_fit_follows_the_units_and_the_sign_of_the_response(fit, data):
    other = rm.rlm_adaptive(FORMULA, data.assign(y=5 - 10 * data.y), loss=LOSS)
    assert_allclose([other.tilt, other.threshold], [-fit.tilt, 10 * fit.threshold], rtol=1e-6)
    assert_allclose(other.params, [5, 0, 0, 0] - 10 * fit.params, rtol=1e-6)
    assert_allclose(other.bse, 10 * fit.bse, rtol=1e-6)


def test_a_factor_can_carry_the_constant(data):
    with_one, without = (
        rm.rlm_adaptive(f"y ~ {x} + factor(g % 2) + a", data, loss=LOSS, cov_type="rhat")
        for x in "10"
    )
    assert without.tilt != 0
    assert_allclose(*(x.predict(data, interval="confidence") for x in (with_one, without)))


def test_frequencies_give_the_fit_of_the_repeated_rows():
    data = table(n=800).assign(k=1 + (np.arange(800) % 7 == 0))
    counted = rm.rlm_adaptive(FORMULA, data, loss=LOSS, freq_weights="k")
    repeated = rm.rlm_adaptive(FORMULA, data.loc[data.index.repeat(data.k)], loss=LOSS)
    assert counted.tilt == pytest.approx(repeated.tilt)
    assert counted.tilt != 0
    assert_allclose(counted.conf_int(), repeated.conf_int(), rtol=1e-6)


def test_slopes_gain_and_are_covered_under_skewed_noise():
    fits = [
        [rm.rlm_adaptive(FORMULA, table(seed), loss=x) for x in (LOSS, "huber")]
        for seed in range(40)
    ]
    errors = np.array([[x.params.iloc[1:] - [2, 0, 0] for x in pair] for pair in fits])
    own, default = (errors**2).mean(axis=(0, 2))
    assert own < 0.4 * default
    assert np.mean(np.abs(errors[:, 0]) < 2 * np.array([x.bse.iloc[1:] for x, _ in fits])) > 0.88


def test_leave_one_out_residuals_are_near_those_of_refits(fit, data):
    X, y, rows = fit.design_matrix().to_numpy(), data.y.to_numpy(), range(0, 400, 40)
    slopes = [minimised(fit, np.delete(X, i, 0), np.delete(y, i))[0][1:] for i in rows]
    centred = (X - X.mean(axis=0))[rows, 1:]
    refits = y[rows] - fit.fittedvalues.mean() - np.sum(centred * slopes, axis=1)
    assert_allclose(fit.augment()[".loo_resid"].iloc[rows], refits, atol=0.02)


def uneven():
    data = table(n=2000)
    return data.assign(y=(data.y - 2 * data.a - 2) * np.exp(0.3 * data.b))


@pytest.mark.parametrize(
    ("data", "why", "flagged"),
    [
        (table(noise=lambda rng, n: rng.normal(size=n)), "no tilt did clearly better", False),
        (table(n=12), "no tilt did clearly better", False),
        (table().assign(y=lambda d: d.y.clip(0)), "equal values of the response", False),
        (uneven(), "the tilted slopes differ", True),
    ],
)
def test_without_a_safe_gain_it_is_the_default_fit_and_says_why(data, why, flagged):
    fit, default = (rm.rlm_adaptive(FORMULA, data, loss=x) for x in (LOSS, "huber"))
    assert (fit.tilt, fit.loss, default.tilt) == (0, LOSS, 0)
    assert_allclose(fit.conf_int(), default.conf_int())
    assert f"Tilt none, as {why}" in words(fit.summary())
    assert ("untilted" in fit.diagnostics().notes) == flagged


def test_the_default_suggests_it_only_where_it_would_help(fit, data):
    def advice(data, **options):
        return rm.rlm_adaptive(FORMULA, data, **options).diagnostics().advice["skewed_noise"]

    assert LOSS in advice(data)
    assert LOSS not in advice(uneven())
    assert LOSS not in advice(data, loss=LOSS)
    assert LOSS not in advice(data, weights=1 + data.g / 100)


def test_a_far_row_on_the_short_side_is_flagged(data):
    data = data.copy()
    data.loc[0, ["a", "b", "y"]] = 0.0, 10.0, -10.0
    fit = rm.rlm_adaptive(FORMULA, data, loss=LOSS)
    assert fit.tilt != 0
    assert "high_leverage" in fit.diagnostics().warnings


def test_a_comparison_ranks_it(data):
    found = rm.compare_losses(FORMULA, data, losses=["huber", LOSS])
    assert found.table[["loss", "verdict"]].values.tolist() == [
        [LOSS, "best"],
        ["huber", "different"],
    ]
    assert "one law in all rows" in words(found)
    assert found.plot().axes[0].get_legend() is not None


def test_the_path_ends_with_the_tilted_fit(fit, data):
    default = rm.rlm_adaptive(FORMULA, data)
    assert_allclose(fit.path.risk, [*default.path.risk, fit.risk])
    assert fit.path.query("chosen").tilt.tolist() == [fit.tilt]
    assert_allclose(fit.coef_path.iloc[-1], fit.params)


def test_the_plot_of_the_loss_has_its_two_slopes(fit):
    x, rho = fit.plot("loss").axes[0].lines[0].get_data()
    slopes = np.diff(rho) / np.diff(x)
    assert_allclose(slopes[-1], fit.threshold * (1 + fit.tilt))
    assert slopes[0] < -5 * slopes[-1]


def test_a_stored_fit_reports_and_changes_its_covariance(fit, tmp_path):
    stored = pickle.loads(pickle.dumps(fit))
    assert_allclose(*(x.with_cov("cluster", fit.augment().g).bse for x in (fit, stored)))
    stored.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "The long tail costs little" in report
    assert "tilted slopes need noise with one law" in report


def test_the_command_takes_it(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), FORMULA, "--loss", LOSS]) == 0
    assert "for a long right tail" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 0 + a", {}, "needs a constant"),
        (FORMULA, {"weights": "1 + g"}, "not offered with precision weights"),
        (FORMULA, {"grid": [1, 2]}, "with no grid, rule or penalty"),
        (FORMULA, {"rule": "argmin"}, "with no grid, rule or penalty"),
        (FORMULA, {"penalty": "ridge"}, "with no grid, rule or penalty"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(data, formula, options, message):
    with pytest.raises(rm.exceptions.InputError, match=message):
        rm.rlm_adaptive(formula, data, loss=LOSS, **options)


def test_it_is_refused_where_nothing_is_tuned(data):
    with pytest.raises(rm.exceptions.InputError, match="only as rlm_adaptive"):
        rm.rlm(FORMULA, data, loss=LOSS)
    with pytest.raises(rm.exceptions.InputError, match="only as rlm_adaptive"):
        rm.compare_losses(FORMULA, data, losses=[(LOSS, 1)])
