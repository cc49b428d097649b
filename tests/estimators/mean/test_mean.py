"""The default says when it may not describe the mean, and target="mean" does describe it."""

import functools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.passes import screening
from robustm.cli import main
from robustm.exceptions import InputError
from tests.helpers import gradient_share
from tests.studies import mean as study
from tests.studies.grouped import load
from tests.studies.settings import Setting


@pytest.fixture(scope="module")
def spending():
    return load("Ecdat", "MedExp").med.to_numpy()


@pytest.fixture(scope="module")
def arms(spending):
    X, y, _ = study.trial(spending, 1000, 0.5, 0.0, 0)
    return pd.DataFrame(
        {"t": X[:, 1], "y": y, "g": np.arange(1000) % 50, "k": 1 + np.arange(1000) % 3}
    )


def text_of(thing):
    return " ".join(str(thing).split())


@pytest.mark.parametrize("options", [{}, {"groups": "g"}])
def test_the_warning_gives_the_means_effect_and_ranks_nothing(arms, options, tmp_path):
    fit = rm.rlm_adaptive("y ~ t", arms, **options)
    squares = rm.rlm("y ~ t", arms, loss="squared", **options or {"cov_type": "sandwich"})
    low, high = squares.conf_int().loc["t"]
    mean = smf.ols("y ~ t", arms).fit().params["t"]
    assert f"{mean:.4g} for the mean, with 95% interval {low:#.4g} to {high:#.4g})" in text_of(
        fit.summary()
    )
    fit.report(tmp_path / "fit.html")
    for text in (fit.summary(), fit.diagnostics(), (tmp_path / "fit.html").read_text("utf-8")):
        for claim in (
            "times its R_hat",
            "times the estimated error",
            "nothing shows",
            "times the R_hat",
        ):
            assert claim not in text_of(text)


def test_least_squares_is_different_and_not_worse(arms):
    comparison = rm.compare_losses("y ~ t", arms, losses=["huber", "squared"])
    assert comparison.table.verdict.tolist() == ["best", "different"]
    assert "worse" not in str(comparison)
    assert f"{comparison.table.ratio[1]:.3g}" not in str(comparison).split("Coefficients")[0]


def test_a_miss_is_seldom_silent_and_symmetric_noise_seldom_warns(spending):
    misses, _, silent = np.mean([study.missed(spending, 400, k) for k in range(40)], axis=0)
    assert silent <= 0.07 < misses
    for noise in ("t(2)", "Cauchy"):
        assert sum(study.warns(Setting(300, 4, noise), 0.5, k) for k in range(40)) <= 2


def test_it_is_hubers_fit_with_four_rows_clipped(arms):
    fit = rm.rlm_adaptive("y ~ t", arms, target="mean")
    sizes = np.sort(np.abs(smf.ols("y ~ t", arms).fit().resid))
    assert fit.threshold == pytest.approx(sizes[-5])
    assert gradient_share(fit.design_matrix().to_numpy(), arms.y, fit.params, fit.threshold) < 1e-9
    for each in (fit, pickle.loads(pickle.dumps(fit)), fit.with_cov("cluster", "g")):
        assert each.target == "mean"
        assert 'target="mean"' in str(each.summary())
        assert not each.diagnostics().warnings
        assert "serial_correlation" not in each.diagnostics().flags
    assert rm.rlm_adaptive("y ~ t", arms).target == "typical"
    assert rm.rlm_adaptive("y ~ t", arms, loss="squared", target="mean").target == "mean"


@pytest.mark.parametrize("formula", ["y ~ t", "y ~ t | g"])
@pytest.mark.parametrize("options", [{"cov_type": "sandwich", "weights": "k"}, {"groups": "k"}])
def test_the_intervals_add_the_distance_to_least_squares(arms, formula, options):
    fit = rm.rlm_adaptive(formula, arms, target="mean", **options)
    plain, squares = (
        rm.rlm(formula, arms, threshold=t, **options) for t in (fit.threshold, np.inf)
    )
    for ask in (lambda x: x.tidy(), lambda x: x.avg_predictions(at={"t": [0, 1]})):
        own, without, mean = map(ask, (fit, plain, squares))
        assert_allclose(
            own.std_error**2, without.std_error**2 + 3 * (own.estimate - mean.estimate) ** 2
        )


def test_frequencies_and_partitions_change_nothing(arms, monkeypatch):
    repeated = arms.loc[arms.index.repeat(arms.k)].reset_index(drop=True)
    expected = rm.rlm_adaptive("y ~ t", repeated, target="mean").conf_int()
    counted = rm.rlm_adaptive("y ~ t", arms, target="mean", freq_weights="k")
    assert_allclose(counted.conf_int(), expected, rtol=1e-7)
    monkeypatch.setattr(screening, "_LEAST_SAMPLE", 500)
    on_dask = rm.rlm_adaptive("y ~ t", dd.from_pandas(repeated, 3), target="mean")
    assert_allclose(on_dask.conf_int(), expected, rtol=1e-7)


@pytest.mark.parametrize("events", [1, 4, 9])
def test_rare_events_are_not_clipped_away(events):
    data = pd.DataFrame({"t": np.arange(400) % 2, "y": 0.0})
    data.loc[: 3 * events - 1 : 3, "y"] = 10.0 + np.arange(events)
    fit = rm.rlm_adaptive("y ~ t", data, target="mean")
    assert_allclose(fit.params, smf.ols("y ~ t", data).fit().params)


def test_it_covers_the_mean_with_less_error(spending):
    draw = functools.partial(study.trial, spending, 300, 0.2, 0.0)
    ours, squares = np.mean([study.against_squares(draw, k) for k in range(200)], axis=0)[..., 0]
    assert ours[0] > 0.9
    assert ours[1] < 0.85 * squares[1]


def test_the_command_and_bad_input(arms, tmp_path, capsys):
    arms.to_csv(path := str(tmp_path / "arms.csv"), index=False)
    assert main(["fit", path, "y ~ t", "--target", "mean"]) == 0
    assert "the mean response" in capsys.readouterr().out
    for other in (["--threshold", "2"], ["--method", "MM"], ["--loss", "bisquare"]):
        assert main(["fit", path, "y ~ t", "--target", "mean", *other]) != 0
    with pytest.raises(InputError, match="Unknown target 'median'"):
        rm.rlm_adaptive("y ~ t", arms, target="median")


def test_a_tilted_fit_names_its_quantile():
    X, y = Setting(2000, 3, "lognormal").draw(np.random.default_rng(0))
    fit = rm.rlm_adaptive_fit(X, y, loss="asymmetric_huber")
    assert f"describe the {(1 + fit.tilt) / 2:.2f} quantile" in text_of(fit.summary())


def test_a_response_of_0_or_1_points_to_logistic_regression():
    data = load("ISLR", "Default").assign(y=lambda d: 1.0 * (d.default == "Yes"))
    found = rm.rlm_adaptive("y ~ balance", data).diagnostics()
    assert "binary_response" in found.notes
    assert "31% of the fitted values" in found.advice["binary_response"]
    assert "binary_response" not in rm.rlm_adaptive("balance ~ y", data).diagnostics().flags
