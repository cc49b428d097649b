"""Small tables whose spread follows the amount."""

import numpy as np
import pytest

import robustm as rm
from robustm.exceptions import InputError
from tests.studies import default_intervals as study
from tests.studies.dependent import generator


def standards(copies, seed=0):
    x = np.repeat([1.0, 2, 5, 10, 50, 100, 500, 1000], copies)
    noise = generator("standards", copies, seed).normal(size=len(x))
    return {"x": x, "y": (0.01 + 0.05 * x) * (1 + 0.04 * noise)}


@pytest.mark.parametrize(
    ("design", "fitter"),
    [("1 to 1000, twice", rm.rlm_adaptive), ("twofold, 6 x 2", rm.rlm)],
)
def test_a_dilution_series_covers_slopes_readings_and_amounts(design, fitter):
    x = 1.0 * study.DESIGNS["tuning"][design]
    found = np.mean([study.dilution(x, "4%", "normal", k, fitter) for k in range(100)], axis=0)
    assert found[:2].min() >= 0.9
    assert min(found[2:5].mean(), found[5:8].mean()) >= 0.9


def test_the_inverse_interval_is_near_that_of_the_right_weights():
    ratios = []
    for seed in range(9):
        data = standards(3, seed)
        fit = rm.rlm_adaptive("y ~ x", data)
        weighted = rm.rlm("y ~ x", data, loss="squared", weights=1 / data["x"] ** 2)
        own, best = (
            fit.inverse_predict([25.01], "x"),
            weighted.inverse_predict([25.01], "x", weights=1 / 500**2),
        )
        ratios.append((own.conf_high - own.conf_low)[0] / (best.conf_high - best.conf_low)[0])
    assert 0.8 < np.median(ratios) < 1.6


def test_an_even_spread_seldom_takes_the_law():
    x = np.repeat(np.arange(1.0, 9), 3)
    noises = generator("even", 0).normal(size=(100, 24))
    kinds = [rm.rlm_adaptive("y ~ x", {"x": x, "y": x + e}).cov_type for e in noises]
    assert kinds.count("power") <= 3


def test_the_law_is_refused_for_a_large_table():
    with pytest.raises(InputError, match="at most 200"):
        rm.rlm_adaptive("y ~ x", standards(30), cov_type="power")


@pytest.mark.parametrize("name", ["huber", "bisquare", "MM"])
def test_an_untuned_fit_allows_for_uneven_noise(name):
    covered = []
    for x, z, noise in generator("untuned", name, 0).normal(size=(150, 3, 200)):
        fit = study.UNTUNED[name]("y ~ x + z", {"x": x, "z": z, "y": x + noise * (0.3 + abs(x))})
        covered.append(study.covers(fit, "x", 1.0))
    assert np.mean(covered) >= 0.9
