"""The pickled form of a fit: a versioned dict of builtins and NumPy arrays.

Every release must open what earlier ones stored. When a field changes, raise `FORMAT`, migrate
older states in `from_state`, and keep a file of the old format among the test fixtures.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any

from robustm._core.algebra.basis import Basis
from robustm._core.algebra.rows import Rows
from robustm._core.estimate import Curve, Estimate, Residuals
from robustm._core.thresholds.ties import TieRecord
from robustm._core.uncertainty.covariance import Covariance
from robustm._dask.partitions import DetachedResiduals
from robustm._design import Layout, RowsUsed, encoder_from_state
from robustm._results.call import Call
from robustm._results.fitted import Fitted, Survey
from robustm._version import __version__
from robustm.exceptions import RobustmError

FORMAT = 2

_HEADER = {"format": FORMAT, "robustm": __version__}


def to_state(fit: Fitted) -> dict[str, Any]:
    return {
        **_HEADER,
        "call": _fields(fit.call),
        "estimate": _estimate_state(fit.estimate),
        "cov": _fields(fit.cov),
        "layout": fit.layout.to_state(),
        "rows": fit.rows.to_state(),
        "encoder": fit.encoder.to_state(),
        "offset": fit.offset,
        "weights": fit.weights,
        "groups": fit.groups,
        "survey": fit.survey and vars(fit.survey) | {"sample": to_state(fit.survey.sample)},
    }


def from_state(state: dict[str, Any]) -> Fitted:
    _check_format(state)
    state = _migrated(state)
    survey = state["survey"]
    return Fitted(
        call=Call(**state["call"]),
        estimate=_estimate(state["estimate"]),
        cov=Covariance(**state["cov"]),
        layout=Layout.from_state(state["layout"]),
        rows=RowsUsed.from_state(state["rows"]),
        encoder=encoder_from_state(state["encoder"]),
        offset=state["offset"],
        weights=state["weights"],
        groups=state["groups"],
        survey=survey and Survey(**survey | {"sample": from_state(survey["sample"])}),
    )


def comparison_to_state(
    call: Call, fits: dict[str, Fitted], tied: tuple[str, ...]
) -> dict[str, Any]:
    states = {label: to_state(fit) for label, fit in fits.items()}
    shared = {"rows": next(iter(states.values()))["rows"]}  # pickle then stores the table once
    states = {label: state | shared for label, state in states.items()}
    return {**_HEADER, "call": _fields(call), "fits": states, "tied": tied}


def comparison_from_state(state: dict[str, Any]) -> tuple[Call, dict[str, Fitted], tuple[str, ...]]:
    _check_format(state)
    fits = {label: from_state(fit) for label, fit in state["fits"].items()}
    return Call(**state["call"]), fits, tuple(state["tied"])


def _check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise RobustmError(
            f"This result was stored by robustm {state['robustm']} in format {state['format']}, "
            f"but robustm {__version__} reads formats up to {FORMAT}. Upgrade robustm."
        )


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] < 2:  # neither ties nor the noise were checked
        unchecked = {"scatter": 0.0, "noise": "", "automatic": False}
        state = state | {
            "estimate": state["estimate"] | {"ties": None},
            "cov": state["cov"] | unchecked,
        }
    return state


def _estimate_state(estimate: Estimate) -> dict[str, Any]:
    if isinstance(estimate.residuals, Residuals):
        return _fields(estimate)
    return _fields(replace(estimate, residuals=DetachedResiduals())) | {"residuals": None}


def _estimate(state: dict[str, Any]) -> Estimate:
    residuals = state["residuals"]
    parts: dict[str, Any] = {
        "basis": Basis(**state["basis"]),
        "curve": Curve(**state["curve"]),
        "ties": state["ties"] and TieRecord(**state["ties"]),
        "residuals": DetachedResiduals()
        if residuals is None
        else Residuals(**residuals | {"rows": Rows(**residuals["rows"])}),
    }
    return Estimate(**state | parts)


def _fields(record: Any) -> dict[str, Any]:
    """Return nested records as nested dicts. Unlike `asdict`, this copies no array."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {
        name: _fields(value) if is_dataclass(value) else value for name, value in values.items()
    }
