import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from robustm import RobustmError, theory
from robustm.theory import independent_sum


def risk(noise, threshold=1.0, gamma=0.3):
    return theory.solve("huber", threshold, noise, gamma).risk


def evenly(law, size=100_000):
    return law.ppf((np.arange(size) + 0.5) / size)


@pytest.mark.parametrize(
    "law",
    [
        stats.t(2),
        stats.laplace(loc=3),
        stats.lognorm(1),
        stats.gamma(0.3),
        stats.arcsine(),
        stats.rv_histogram(([3, 0, 1], [-1, 0, 5, 6]), density=False),
    ],
)
def test_a_distribution_agrees_with_its_quantiles_as_a_sample(law):
    for threshold, gamma in ((0.1, 0.02), (2, 0.6)):
        assert risk(law, threshold, gamma) == pytest.approx(
            risk(evenly(law), threshold, gamma), rel=1e-4
        )


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ((stats.norm(1, 3), stats.norm(-2, 4)), stats.norm(-1, 5)),
        ((stats.cauchy(scale=0.4), stats.cauchy(scale=0.6)), stats.cauchy()),
        ((stats.uniform(), stats.uniform(-1, 1)), stats.triang(0.5, -1, 2)),
        ((stats.poisson(1), stats.poisson(2)), stats.poisson(3)),
        (([0, 1], stats.uniform()), stats.uniform(0, 2)),
    ],
)
def test_sums_with_a_known_law(parts, whole):
    assert risk(independent_sum(*parts)) == pytest.approx(risk(whole), rel=1e-5)


def test_a_normal_part_gives_what_the_double_integral_gives():
    disguised = stats.gennorm(2, loc=0.5, scale=math.sqrt(2))
    exact, integrated = (independent_sum(x, stats.cauchy()) for x in (stats.norm(0.5), disguised))
    assert risk(exact) == pytest.approx(risk(integrated), rel=1e-5)


def test_least_squares_under_a_sum():
    assert risk(independent_sum(stats.norm(1, 2), [0, 2]), math.inf, 0.5) == pytest.approx(9)
    with pytest.raises(RobustmError, match="no finite variance"):
        risk(independent_sum(stats.norm(), stats.cauchy()), math.inf)


def test_one_discrete_law_written_in_several_ways():
    table = stats.rv_discrete(values=([0, 1, 2], [0.25, 0.5, 0.25]))
    ways = [stats.binom(2, 0.5, loc=-0.5), table(loc=-0.5), pd.Series([-0.5, 0.5, 0.5, 1.5])]
    assert [risk(way) for way in ways] == pytest.approx([risk([1.5, 0.5, -0.5, 0.5])] * 3)


def test_a_heavy_tail_on_the_integers():
    law, values = stats.zipf(2), np.arange(1, 200)
    gathered = stats.rv_discrete(values=(np.r_[values, 200], np.r_[law.pmf(values), law.sf(199)]))
    assert risk(law) == pytest.approx(risk(gathered), rel=1e-6)
    with pytest.raises(RobustmError, match="too many integer values"):
        risk(law, threshold=1e6)


def test_scipys_newer_distributions():
    mixture = stats.Mixture([stats.Normal(mu=-3), stats.Normal(mu=3)])
    assert risk(mixture) == pytest.approx(risk(independent_sum(stats.norm(), [-3, 3])), rel=1e-6)


class Undefined(stats.rv_continuous):
    def _pdf(self, x):
        return np.full_like(x, np.nan)

    def _cdf(self, x):
        return np.full_like(x, np.nan)

    def _ppf(self, q):
        return q


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ("t2", "scipy.stats distribution"),
        (1.0, "scipy.stats distribution"),
        ([1.0], "at least two"),
        (np.ones((3, 2)), "one-dimensional"),
        ((stats.norm(), stats.cauchy()), "independent_sum"),
        ([1, np.nan, 2], "nan at position 1"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), "position 2"),
        ([0, 0, 0], "always 0"),
        (stats.t, "needs its parameters"),
        (stats.t(-1), "not valid"),
        (stats.t([2, 3]), "arrays"),
        (Undefined(), "density integrates"),
    ],
)
def test_bad_noise(noise, message):
    with pytest.raises(RobustmError, match=message):
        risk(noise)
