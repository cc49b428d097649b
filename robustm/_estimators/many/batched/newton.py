"""Newton's method for Huber's loss, on a block of responses at once.

Residuals and steps are in units of each response's threshold, so the loss is always taken at 1.
A missing cell has the residual 0, which pulls on nothing, and `seen` keeps it out of the Hessian.
"""

from typing import Any

import numpy as np
from scipy import sparse

from robustm._core.algebra import Array, Mask
from robustm._core.newton.flat_minimum import centre
from robustm._core.newton.solver import TOLERANCE
from robustm._core.score import Score
from robustm._estimators.many.batched.frame import Frame, dots, solved
from robustm.losses import huber

UNIT = Score(huber, 1.0)

_MOST_STEPS = 300
_RIDGE = 1e-13  # for directions that no observed row determines, along which the gradient is 0
_ON_EDGE = 1e-7
_FARTHEST = 1e5  # a longer move to the centre would cost the other coefficients their digits


def minimised(frame: Frame, resid: Array, seen: Mask) -> tuple[Array, Array, Mask]:
    """Return each minimum's residuals, the change in theta, and whether it is certified."""
    found, active = resid.copy(), np.arange(len(resid))
    change = np.zeros((len(resid), frame.p))
    for _ in range(_MOST_STEPS):
        psi = UNIT.psi(resid)
        gradient = frame.project(psi)
        going = dots(gradient, gradient) > TOLERANCE**2 * dots(psi, psi)
        if not going.all():
            found[active[~going]] = resid[~going]
            active, resid, seen, gradient = _kept(going, active, resid, seen, gradient)
        if not len(active):
            break
        resid, step = stepped(frame, resid, seen, gradient)
        change[active] += step
    found[active] = resid
    return found, change, ~np.isin(np.arange(len(found)), active)


def stepped(frame: Frame, resid: Array, seen: Mask, gradient: Array) -> tuple[Array, Array]:
    """Take one step. A share of reweighting, which vanishes with the gradient, keeps it finite."""
    damping = np.clip(dots(gradient, gradient) / frame.p, 1e-9, 0.05)
    sizes = np.abs(resid)
    curvature = np.maximum(damping[:, None] / np.maximum(sizes, 1.0), sizes <= 1)
    curvature *= seen
    step = frame.normals(curvature).solve(gradient, _RIDGE)
    move = frame.fitted(step)
    move *= seen
    reached, at_start = resid - move, dots(gradient, step)
    if len(far := np.flatnonzero(dots(UNIT.psi(reached), move) < -0.1 * at_start)):
        lengths = _shortened(resid[far], move[far], at_start[far])[:, None]
        reached[far] = resid[far] - lengths * move[far]
        step[far] *= lengths
    return reached, step


def _shortened(resid: Array, move: Array, at_start: Array) -> Array:
    """Bisect for a length at which the loss has nearly stopped falling."""
    low, high = np.zeros(len(resid)), np.ones(len(resid))
    active = np.arange(len(resid))
    for _ in range(60):
        middle = (low[active] + high[active]) / 2
        fall = dots(UNIT.psi(resid[active] - middle[:, None] * move[active]), move[active])
        low[active[fall >= 0]], high[active[fall < 0]] = middle[fall >= 0], middle[fall < 0]
        active = active[(fall < 0) | (fall > 0.2 * at_start[active])]
        if not len(active):
            break
    return low


def centred(frame: Frame, resid: Array, seen: Mask) -> tuple[Array, Array]:
    """Move each minimum that is not unique to the analytic centre of its equals.

    At an edge of that set, a level split between two values would seem to be sure of one.
    """
    inside = (np.abs(resid) < 1 - _ON_EDGE) & seen
    near, change = resid.clip(-_FARTHEST, _FARTHEST), np.zeros((len(resid), frame.p))
    beyond = resid - near
    flat = np.flatnonzero(frame.may_lose_rank(inside))
    normals, free = frame.information(inside[flat])
    if frame.levels:
        only = ~free.any(axis=(1, 2))
        at, empty = flat[only], normals.sizes[only] == 0
        change[at, : frame.levels] = _of_levels(frame, near[at], seen[at], empty)
        near -= frame.fitted(change) * seen
        frame, flat = frame.written_out, flat[~only]
    for some in (flat[block] for block in frame.blocks(len(flat))):
        near[some], change[some] = _in_any_direction(frame, near[some], seen[some], inside[some])
    return near + beyond, change


def _of_levels(frame: Frame, resid: Array, seen: Mask, empty: Mask) -> Array:
    """Where only levels without an inlier can move, each has a centre of its own."""
    fit, row = (empty.take(frame.codes, axis=1) & seen).nonzero()
    cells, places = np.unique(fit * frame.levels + frame.codes[row], return_inverse=True)
    change, own = np.zeros(empty.shape), resid[fit, row]
    if len(own):
        walls = sparse.csr_array(
            (np.sign(own) * frame.entries[row], places, np.arange(len(own) + 1))
        )
        change.flat[cells] = centre(walls, np.abs(own) - 1 + 2 * _ON_EDGE, np.ones(len(own)))
    return change


def _in_any_direction(frame: Frame, near: Array, seen: Mask, inside: Mask) -> tuple[Array, Array]:
    flat, change = np.arange(len(near)), np.zeros((len(near), frame.p))
    normals, free = frame.information(inside)
    movable = (frame.leverages(normals, free) > 1e-12) & seen & ~inside
    for _ in range(100):
        own = near[flat]
        push = movable * np.sign(own) / np.where(movable, np.abs(own) - 1 + 2 * _ON_EDGE, 1.0)
        gradient = np.einsum("bij,bj->bi", free, push @ frame.q)
        going = dots(gradient, gradient) > 1e-14 * dots(push, push)
        flat, free, movable, push, gradient = _kept(going, flat, free, movable, push, gradient)
        if not len(flat):
            break
        size = dots(push, push)[:, None]
        hessian = free @ frame.normals(push**2 / size).within @ free + np.eye(frame.p) - free
        step = np.einsum("bij,bj->bi", free, solved(hessian, gradient / size, 1e-14))
        move = step @ frame.q.T * seen[flat]
        lengths = _towards_the_centre(push * move)[:, None]
        near[flat] += lengths * move
        change[flat] -= lengths * step
    return near, change


def _towards_the_centre(growth: Array) -> Array:
    """Maximise the sum of log(1 + length * growth), the rows' distances from their edges."""
    low = 1 / (1 + np.sqrt(dots(growth, growth)))  # the damped step, which never goes too far
    high = 1 / np.maximum(-growth.min(axis=1), 1e-30)
    for _ in range(16):
        middle = np.sqrt(low * high)
        rising = (growth / (1 + middle[:, None] * growth)).sum(axis=1) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return low


def _kept(going: Mask, *arrays: Any) -> list[Any]:
    return [array[going] for array in arrays]
