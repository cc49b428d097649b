"""An estimate as a dict of builtins and arrays. The keys here are part of the stored format."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from robustm._core.algebra import Basis
from robustm._core.estimate import (
    Estimate,
    Penalty,
    Quantile,
    Residuals,
    ResidualSource,
    Selection,
    Tilt,
)
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows, Quadratic, Rows
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.effects import Effects
from robustm._core.score import Score
from robustm._core.selectors.standardised import PenalisedBasis
from robustm._core.thresholds import Point
from robustm._core.thresholds.curve import Curve
from robustm._core.thresholds.ties import TieRecord
from robustm._dask.partitions import DetachedResiduals
from robustm._results.checks.unchecked import Unchecked
from robustm.losses import Loss
from robustm.losses._resolve import BY_NAME

State = dict[str, Any]

KEYS: dict[type, str] = {
    Basis: "kept centre intercept factor aliases sizes",
    Curve: "threshold theta risk steady_risk trace beyond allowed converged",
    TieRecord: "step share handicap",
    Penalty: "kind strength tried loo_resid sets",
    Selection: "strengths columns coefficients spreads",
    Quantile: "tau doubt",
    DenseRows: "y counts sampled",
}
_PLAIN = "n rule scale slope_mean slope_variance risk_adjusted df converged at_edge exact"


def written(fit: Estimate) -> State:
    held, absorbed, penalty = fit.residuals, bool(fit.factors), fit.penalty
    untilted = fit.tilt and fit.tilt.untilted and written(fit.tilt.untilted)
    return _some(fit, f"{_PLAIN} loss convex best") | {
        "basis": _some(fit.basis, KEYS[Basis]),
        "residuals": _of_residuals(held) if isinstance(held, Residuals) else None,
        "curve": _some(fit.curve.exact(), KEYS[Curve]),
        "psi_squares": fit.point.psi_squares,
        "ties": fit.ties and _some(fit.ties, KEYS[TieRecord]),
        "effects": fit.point.theta[len(fit.theta) :] if absorbed else None,
        "absorbed_rank": fit.p - len(fit.basis.kept),
        "penalty": penalty
        and _some(penalty, KEYS[Penalty])
        | {"path": penalty.path and _some(penalty.path, KEYS[Selection])},
        "quantile": fit.quantile and _some(fit.quantile, KEYS[Quantile]) | {"tilt": fit.score.tilt},
        "tilt": fit.tilt
        and {"value": fit.score.tilt, "why_none": fit.tilt.why_none, "untilted": untilted},
    }


def read(state: State) -> Estimate:
    curve, best, tilt, penalty = (
        Curve(**state["curve"]),
        state["best"],
        state["tilt"],
        state["penalty"],
    )
    name, quantile = "huber" if state["quantile"] else state["loss"], state["quantile"]
    loss = BY_NAME[name].loss if name in BY_NAME else _lost(name)
    threshold, theta = float(curve.threshold[best]), curve.theta[best]
    score = Score(
        loss,
        threshold,
        quantile["tilt"] if quantile else tilt["value"] if tilt else 0.0,
        state["convex"],
    )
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
        basis=(PenalisedBasis if state["penalty"] else Basis)(**state["basis"]),
        residuals=_residuals(state["residuals"], score),
        point=point,
        curve=curve,
        ties=state["ties"] and TieRecord(**state["ties"]),
        penalty=penalty
        and Penalty(**penalty | {"path": penalty["path"] and Selection(**penalty["path"])}),
        quantile=quantile and Quantile(quantile["tau"], quantile["doubt"]),
        tilt=tilt and Tilt(tilt["why_none"], tilt["untilted"] and read(tilt["untilted"])),
        **{key: state[key] for key in _PLAIN.split()},
    )


def _some(record: Any, keys: str) -> State:
    return {key: getattr(record, key) for key in keys.split()}


def _of_residuals(held: Residuals) -> State:
    ridge = held.objective.quadratic and held.objective.quadratic.gram.diagonal()
    rows = {"q": held.rows.columns()} | _some(held.rows, KEYS[DenseRows]) | {"ridge": ridge}
    if isinstance(held.rows, AbsorbedRows):
        effects = _some(held.rows.effects, "codes sizes roots counts kept")
        rows |= _some(held.rows, "loadings reported") | {"effects": effects}
    return _some(held, "resid psi slopes origin") | {"rows": rows, "rejects": not held.score.convex}


def _residuals(state: State | None, score: Score) -> ResidualSource:
    if state is None:  # the rows of a Dask frame stay behind
        return DetachedResiduals(score)
    parts = dict(state["rows"])
    ridge, centre = (
        parts.pop("ridge"),
        score.tilt and state["origin"] + score.tilt * score.threshold,
    )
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
