"""An estimate as a dict of builtins and arrays. The keys here are part of the stored format."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from robustm._core.algebra import Basis
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals, ResidualSource
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows, Quadratic, Rows
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.effects import Effects
from robustm._core.score import Score
from robustm._core.thresholds import Point
from robustm._core.thresholds.curve import Curve
from robustm._core.thresholds.ties import TieRecord
from robustm._dask.partitions import DetachedResiduals
from robustm._results.checks.unchecked import Unchecked
from robustm._results.estimator import KNOWN, Estimator, State
from robustm.losses import Loss
from robustm.losses._resolve import BY_NAME

KEYS: dict[type, str] = {
    Basis: "kept centre intercept factor aliases sizes",
    Curve: "threshold theta risk steady_risk trace beyond allowed converged",
    TieRecord: "step share handicap",
    DenseRows: "y counts sampled",
}
_PLAIN = "n rule scale slope_mean slope_variance risk_adjusted df converged at_edge exact"


def written(fit: Estimate, estimator: Estimator | None = None) -> State:
    held, absorbed = fit.residuals, bool(fit.factors)
    return some(fit, f"{_PLAIN} loss convex best") | {
        "basis": some(fit.basis, KEYS[Basis]),
        "residuals": _of_residuals(held) if isinstance(held, Residuals) else None,
        "curve": some(fit.curve.exact(), KEYS[Curve]),
        "psi_squares": fit.point.psi_squares,
        "ties": fit.ties and some(fit.ties, KEYS[TieRecord]),
        "effects": fit.point.theta[len(fit.theta) :] if absorbed else None,
        "absorbed_rank": fit.p - len(fit.basis.kept),
        **{x.key: estimator.stored(fit) if isinstance(estimator, x) else None for x in _keyed()},
    }


def _keyed() -> list[type[Estimator]]:
    return [x for x in KNOWN if vars(x).get("key")]


def restored(state: State) -> tuple[Estimator, Estimate]:
    return next(found for each in KNOWN if (found := each.restored(state)))


def read(state: State, tilt: float = 0.0, basis: type[Basis] = Basis) -> Estimate:
    """Read the part that all estimators share."""
    curve, best, name = Curve(**state["curve"]), state["best"], state["loss"]
    loss = BY_NAME[name].loss if name in BY_NAME else _lost(name)
    threshold, theta = float(curve.threshold[best]), curve.theta[best]
    score = Score(loss, threshold, tilt, state["convex"])
    point = Point(
        threshold,
        theta if state["effects"] is None else np.r_[theta, state["effects"]],
        state["psi_squares"],
        float(curve.trace[best]),
        state["df"],
        float(curve.beyond[best] * state["n"]),
        bool(curve.converged[best]),
        len(theta) + state["absorbed_rank"],
    )
    return Estimate(
        basis=basis(**state["basis"]),
        residuals=_residuals(state["residuals"], score),
        point=point,
        curve=curve,
        ties=state["ties"] and TieRecord(**state["ties"]),
        **{key: state[key] for key in _PLAIN.split()},
    )


def some(record: Any, keys: str) -> State:
    return {key: getattr(record, key) for key in keys.split()}


def _of_residuals(held: Residuals) -> State:
    ridge = held.objective.quadratic and held.objective.quadratic.gram.diagonal()
    rows = {"q": held.rows.columns()} | some(held.rows, KEYS[DenseRows]) | {"ridge": ridge}
    if isinstance(held.rows, AbsorbedRows):
        effects = some(held.rows.effects, "codes sizes roots counts kept")
        rows |= some(held.rows, "loadings reported") | {"effects": effects}
    return some(held, "resid psi slopes origin") | {"rows": rows, "rejects": not held.score.convex}


def _residuals(state: State | None, score: Score) -> ResidualSource:
    if state is None:  # the rows of a Dask frame stay behind
        return DetachedResiduals(score)
    parts = dict(state["rows"])
    ridge, centre = parts.pop("ridge"), state["origin"] + score.shift
    if score.loss.psi is not _refuse:
        psi = score.psi(state["resid"] - centre)
        if not np.allclose(psi, state["psi"], atol=1e-9 * np.abs(psi).max()):  # it shares a name
            score = replace(score, loss=_lost(score.loss.name))
    objective = Objective(_rows(parts), score, None if ridge is None else Quadratic.of_ridge(ridge))
    held = Residuals(objective, state["resid"], state["psi"], state["slopes"], centre)
    if isinstance(held.rows, AbsorbedRows) and not score.convex:
        return held.on(replace(held.rows, effects=held.rows.effects.under(held.weights)))
    return held


def _rows(parts: State) -> Rows:
    if "effects" not in parts:
        return DenseRows(parts.pop("q"), **parts)
    effects = Effects(**parts.pop("effects"))
    return AbsorbedRows(parts.pop("q"), effects=effects, **parts)


def _lost(name: str) -> Loss:
    return Loss(_refuse, _refuse, name=name)


def _refuse(_: Any) -> NoReturn:
    raise Unchecked("a stored fit does not keep a loss of your own")
