import itertools
import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from robustm import RobustmError, losses, theory
from robustm.theory import _limit, _roots
from robustm.theory._expectations import prox

T2 = stats.t(2)
OWN_HUBER = losses.Loss(losses.huber.rho, losses.huber.psi, name="own")


def three_floor_t2():
    floors = np.arange(-500, 501)
    masses = np.diff(T2.cdf(np.r_[-np.inf, floors[1:], np.inf]))
    return stats.rv_discrete(values=(3 * floors, masses))


@pytest.mark.parametrize(
    ("loss", "noise", "gamma", "threshold", "risk", "kappa"),
    [  # From a separate implementation, by deterministic quadrature.
        ("huber", T2, 0.3, 1, 1.00717, 0.77562),
        ("huber", T2, 0.3, 2, 1.11192, 0.52288),
        ("huber", T2, 0.3, 10, 2.16996, 0.43166),
        ("huber", T2, 0.5, 1, 2.91551, 1.84068),
        ("huber", stats.norm(), 0.3, 10, 0.42857, 0.42857),
        ("huber", stats.cauchy(), 0.3, 1, 2.13019, 1.04810),
        ("huber", three_floor_t2(), 0.3, 1, 12.523, 2.307),
        ("pseudo_huber", T2, 0.3, 1, 1.03302, 0.91121),
    ],
)
def test_reference_values(loss, noise, gamma, threshold, risk, kappa):
    limit = theory.solve(loss, threshold, noise, gamma)
    assert (limit.risk, limit.kappa) == pytest.approx((risk, kappa), rel=1e-4)
    assert limit.alpha == pytest.approx(math.sqrt(risk), rel=1e-4)
    assert (limit.loss, limit.threshold, limit.gamma) == (loss, threshold, gamma)


@pytest.mark.parametrize("name", ["huber", "pseudo_huber", "log_cosh", "fair"])
@pytest.mark.parametrize(("threshold", "gamma"), [(0.05, 0.02), (1.5, 0.4), (0.3, 0.95)])
def test_the_papers_equations_hold_under_adaptive_quadrature(name, threshold, gamma):
    """Checks E[e Z] itself, where the package uses Stein's lemma."""
    values, masses = np.array([-1.0, 0.0, 2.0, 40.0]), np.array([0.4, 0.2, 0.3, 0.1])
    limit = theory.solve(name, threshold, stats.rv_discrete(values=(values, masses)), gamma)
    psi = getattr(losses, name).psi
    x = threshold * np.sinh(np.linspace(-12, 12, 400_001))
    e = limit.kappa * threshold * psi(x / threshold)
    z = np.linspace(-9, 9, 200_001)
    at_z = np.array([np.interp(limit.alpha * z + value, x + e, e) for value in values])
    means = [masses @ integrate.trapezoid(f * stats.norm.pdf(z), z) for f in (at_z**2, at_z * z)]
    assert means == pytest.approx([limit.risk * gamma, limit.alpha * gamma], rel=1e-6)


@pytest.mark.parametrize("noise", [T2, stats.uniform(-1, 2), [-1, 1] * 9 + [100, 1e12]])
def test_the_general_method_agrees_with_hubers_closed_form_at_the_extremes(noise):
    for threshold, gamma in itertools.product((0.01, 1, 100), (0.01, 0.99)):
        general, closed = (theory.solve(x, threshold, noise, gamma) for x in (OWN_HUBER, "huber"))
        assert (general.risk, general.kappa) == pytest.approx((closed.risk, closed.kappa), rel=1e-5)


@pytest.mark.parametrize("name", ["huber", "pseudo_huber", "log_cosh", "fair"])
def test_a_small_gamma_gives_the_classical_variance(name):
    loss, gamma = getattr(losses, name), 1e-7

    def mean(function):
        halves = ((0, 1), (1, np.inf))
        return 2 * sum(integrate.quad(lambda w: function(w) * T2.pdf(w), *h)[0] for h in halves)

    variance = mean(lambda w: loss.psi(w) ** 2) / mean(lambda w: loss.psi_prime(np.array(w))) ** 2
    assert theory.solve(name, 1, T2, gamma).risk / gamma == pytest.approx(variance, rel=1e-5)


def test_a_tiny_threshold_gives_least_absolute_deviations():
    """For normal noise its equations reduce to one, in the corner q of the soft threshold."""
    gamma = 0.4
    q = stats.norm.ppf((1 + gamma) / 2)
    clipped = gamma - 2 * q * stats.norm.pdf(q) + q**2 * (1 - gamma)
    expected = optimize.brentq(lambda risk: risk * gamma - (1 + risk) * clipped, 0, 100)
    for name in ("huber", "log_cosh"):
        assert theory.solve(name, 1e-7, stats.norm(), gamma).risk == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    ("loss", "threshold"), [("squared", math.inf), ("huber", math.inf), ("fair", 1e8)]
)
def test_least_squares_counts_the_mean_of_the_noise(loss, threshold):
    limit = theory.solve(loss, threshold, stats.gamma(3, scale=2), 0.2)
    assert (limit.risk, limit.kappa) == pytest.approx((0.25 * (12 + 36), 0.25), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_do_not_matter(unit):
    limit = theory.solve("huber", unit, stats.t(2, scale=unit), 0.3)
    assert (limit.risk / unit**2, limit.kappa) == pytest.approx((1.00717, 0.77562), rel=1e-5)


@pytest.mark.parametrize("kappa", [1e-3, 1.0, 1e4])
def test_the_proximal_map_inverts_its_equation(kappa):
    x = np.sinh(np.linspace(-30, 30, 601))
    for loss in (OWN_HUBER, losses.log_cosh, losses.fair):
        np.testing.assert_allclose(prox(loss, x + kappa * loss.psi(x), kappa), x, rtol=1e-8)


def test_the_fallback_search_finds_the_same_root(monkeypatch):
    monkeypatch.setattr(_roots, "_hybrid", lambda equations, start: None)
    assert theory.solve("huber", 1, T2, 0.5).risk == pytest.approx(2.91551, rel=1e-5)


def test_a_wrong_root_is_not_returned(monkeypatch):
    monkeypatch.setattr(_limit, "find_root", lambda equations, start: start)
    with pytest.raises(RobustmError, match="equations are off"):
        theory.solve("huber", 1, T2, 0.3)


def test_the_risk_curve():
    curve = theory.risk_curve("huber", [10, 1, 2, 1], T2, 0.3)
    expected = [[1, 1.00717, 0.77562], [2, 1.11192, 0.52288], [10, 2.16996, 0.43166]]
    np.testing.assert_allclose(curve[["threshold", "risk", "kappa"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((("huber", 1, T2, gamma), "gamma is p / n") for gamma in (0, 1, 1.5, math.nan, "0.3")),
        (("huber", 0, T2, 0.3), "threshold must be a positive"),
        (("huber", 1e60, T2, 0.3), "too far"),
        (("bisquare", 1, T2, 0.3), "bisquare"),
        (("squared", 1, stats.norm(), 0.3), "no threshold"),
        (("squared", math.inf, T2, 0.3), "no finite variance"),
        (("huber", math.inf, stats.cauchy(), 0.3), "no finite variance"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(RobustmError, match=message):
        theory.solve(*arguments)
