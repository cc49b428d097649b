import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm import losses
from robustm.losses import Loss
from robustm.losses._assumptions import checked
from tests.helpers import CONVEX, draw

RHO = {
    "huber": lambda u: np.where(abs(u) <= 1, u**2 / 2, abs(u) - 0.5),
    "pseudo_huber": lambda u: np.sqrt(1 + u**2) - 1,
    "log_cosh": lambda u: np.log(np.cosh(u)),
    "fair": lambda u: abs(u) - np.log(1 + abs(u)),
    "squared": lambda u: u**2 / 2,
}


@pytest.mark.parametrize("name", RHO)
def test_each_loss_has_its_formula_and_derivatives(name):
    loss, u, h = getattr(losses, name), np.linspace(-30.05, 29.95, 601), 1e-6
    assert_allclose(loss.rho(u), RHO[name](u), rtol=1e-11)
    assert_allclose(loss.psi(u), (loss.rho(u + h) - loss.rho(u - h)) / (2 * h), atol=1e-6)
    assert_allclose(loss.psi_prime(u), (loss.psi(u + h) - loss.psi(u - h)) / (2 * h), atol=1e-7)


@pytest.mark.parametrize("name", CONVEX)
def test_extreme_arguments_keep_their_digits(name):
    loss, u = getattr(losses, name), np.array([1e-100, -1e200])
    assert_allclose(loss.rho(u), [0.5e-200, 1e200])
    assert_allclose(loss.psi(u), [1e-100, -1])
    assert_allclose(loss.psi_prime(u), [1, 0], atol=1e-300)


@pytest.mark.parametrize("name", CONVEX)
def test_the_built_in_losses_meet_the_assumptions(name):
    assert checked(getattr(losses, name)) is getattr(losses, name)


def plateau(u):
    return np.clip(u, -1e-3, 1e-3) + np.clip(u - np.clip(u, -1, 1), -1, 1)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (Loss(lambda u: np.log1p(u**2) / 2, lambda u: u / (1 + u**2)), "must be convex"),
        (Loss(lambda u: u**2 / 2, lambda u: u), "psi must be bounded"),
        (Loss(np.abs, np.arcsinh), "psi must be bounded"),
        (Loss(np.abs, np.sign), "Lipschitz"),
        (Loss(np.abs, lambda u: np.tanh(np.cbrt(u))), "Lipschitz"),
        (Loss(np.abs, lambda u: np.tanh(u) + 0.2 * (u > 2)), "Lipschitz.* near 2"),
        (Loss(np.abs, lambda u: np.tanh(u - 1)), "least at 0 alone"),
        (Loss(np.abs, lambda u: np.tanh(u - np.clip(u, -1, 1))), "least at 0 alone"),
        (Loss(np.abs, plateau), "bounded away from 0"),
        (Loss(losses.huber.rho, np.tanh), "psi must be the derivative of rho"),
        (Loss(losses.log_cosh.rho, np.tanh, np.cos), "psi_prime must be the derivative of psi"),
        (
            Loss(losses.huber.rho, losses.huber.psi, lambda u: (abs(u) <= 1) | (abs(u) > 1e3)),
            r"psi\(u\) - u psi'\(u\) must be bounded",
        ),
        (Loss(abs, lambda u: max(-1, min(1, u))), "must take a NumPy array"),
        (Loss(np.abs, lambda u: 1.0), "one value for each"),
        (Loss(np.abs, lambda u: np.sinh(u) / np.cosh(u)), "not finite"),
    ],
)
def test_a_failed_assumption_is_named(loss, cause):
    with pytest.raises(rm.RobustmError, match=cause):
        rm.rlm_fit(*draw(0, 20, 2), loss=loss)


@pytest.mark.parametrize("name", ["huber", "log_cosh"])
@pytest.mark.parametrize("factor", [1, 7])
def test_an_own_copy_of_a_loss_gives_the_same_fit(name, factor):
    X, y = draw(4, 80, 6)
    given = getattr(losses, name)
    parts = (given.rho, given.psi, given.psi_prime)
    own = Loss(*(lambda u, f=f: factor * f(u) for f in parts), name="mine")
    mine, theirs = (rm.rlm_fit(X, y, loss=loss, threshold=1.1) for loss in (own, name))
    assert mine.loss == "mine"
    assert_allclose(mine.conf_int(), theirs.conf_int(), rtol=1e-7)
    assert_allclose(mine.trace_v, theirs.trace_v, rtol=1e-7)


def test_a_loss_needs_functions():
    with pytest.raises(rm.RobustmError, match="psi must be a function"):
        Loss(np.abs, 3)
