"""The pickled form of a fit: a versioned dict of builtins and NumPy arrays.

Every release must open what earlier ones stored. When what is written changes, raise `FORMAT`,
bring older states up to it in `_migrated`, and add a file of the new format to the fixtures.
"""

import ast
import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from robustm._design import (
    AbsorbedFactor,
    Caution,
    Layout,
    Panel,
    RowsUsed,
    encoder_from_state,
    names_of,
)
from robustm._inference.covariance import Covariance
from robustm._inference.dependence import Dependence, Grouped
from robustm._inference.shares import Satterthwaite, Shares
from robustm._results import stored_estimate
from robustm._results.call import Call
from robustm._results.checks.dependent_rows import groups_left_out
from robustm._results.checks.unchecked import Attempts
from robustm._results.fitted import Fitted, Partitioned
from robustm._results.privacy import rows_to_store, without_absent_levels
from robustm._results.set_aside import SetAside
from robustm._version import __version__
from robustm.exceptions import RobustmError

FORMAT = 5

# The keys under which each record is stored. They are the format. The design's records describe
# themselves, in `to_state`, and an estimate is in `stored_estimate.py`.
_KEYS: dict[type, str] = {
    Call: "function positional keywords suffix",
    Covariance: "kind df multiple root scatter noise automatic shares alone widened invalid "
    "confounded",
    Dependence: "groups time names why may_wander may_drift searched unsettled untried strata",
    Grouped: "name column levels growth",
    SetAside: "rows count X fitted resid weights column with_them",
    Satterthwaite: "covariance changes",
    Shares: "directions ends scales others other_count to_own kept",
    Partitioned: "sample small_levels far_rows least_squares_risk",
}
# The keys that hold another record, a tuple of them, or None.
_NESTED: dict[tuple[type, str], type] = {
    (Covariance, "shares"): Shares,
    (Dependence, "unsettled"): Grouped,
    (Partitioned, "sample"): Fitted,
}
_HEADER = {"format": FORMAT, "robustm": __version__}


def to_state(fit: Fitted, is_sample: bool = False) -> dict[str, Any]:
    rows = rows_to_store(fit, fit.rows)
    if rows.n_unstored and not is_sample:
        left = Attempts()("groups", lambda: groups_left_out(fit.informative), tuple[Grouped, ...]())
        fit = replace(fit, dependence=replace(fit.dependence, unsettled=left))
    return {
        **_HEADER,
        "fitted_by": fit.version,
        "call": _written(fit.call),
        "estimate": stored_estimate.written(fit.estimate, fit.estimator),
        "cov": _written(fit.cov),
        "layout": fit.layout.to_state(),
        "rows": rows.to_state(),
        "encoder": without_absent_levels(fit, fit.encoder.to_state()),
        "offset": fit.offset,
        "weights": fit.weights,
        "dependence": _written(fit.dependence),
        "absorbed": without_absent_levels(fit, tuple(x.to_state() for x in fit.absorbed)),
        "survey": _written(fit.partitioned),
        "aside": fit.aside
        and _written(fit.aside) | {"rows": rows_to_store(fit, fit.aside.rows).to_state()},
        "panel": fit.panel and fit.panel._asdict(),
        "cautions": tuple(caution._asdict() for caution in fit.cautions),
    }


def from_state(state: dict[str, Any]) -> Fitted:
    check_format(state)
    state = _migrated(state)
    return Fitted(
        _read(Call, state["call"]),
        *stored_estimate.restored(state["estimate"]),
        version=state["fitted_by"],
        cov=_read(Covariance, state["cov"]),
        layout=Layout.from_state(state["layout"]),
        rows=RowsUsed.from_state(state["rows"]),
        encoder=encoder_from_state(state["encoder"]),
        offset=state["offset"],
        weights=state["weights"],
        dependence=_read(Dependence, state["dependence"]),
        partitioned=_read(Partitioned, state["survey"]),
        absorbed=tuple(map(AbsorbedFactor.from_state, state["absorbed"])),
        panel=state["panel"] and Panel(**state["panel"]),
        cautions=tuple(Caution(**each) for each in state["cautions"]),
        aside=state["aside"]
        and _read(SetAside, state["aside"] | {"rows": RowsUsed.from_state(state["aside"]["rows"])}),
    )


def comparison_to_state(
    call: Call, fits: dict[Any, Fitted], tied: tuple[str, ...]
) -> dict[str, Any]:
    states = {str(label): to_state(fit) for label, fit in fits.items()}
    if len({fit.call.formula for fit in fits.values()}) == 1:  # pickle then stores the table once
        shared = {"rows": next(iter(states.values()))["rows"]}
        states = {label: state | shared for label, state in states.items()}
    return {**_HEADER, "call": _written(call), "fits": states, "tied": tied}


def comparison_from_state(state: dict[str, Any]) -> tuple[Call, dict[str, Fitted], tuple[str, ...]]:
    check_format(state)
    fits = {label: from_state(fit) for label, fit in state["fits"].items()}
    return _read(Call, state["call"]), fits, tuple(state["tied"])


def check_format(state: dict[str, Any], newest: int = FORMAT) -> None:
    if state["format"] > newest:
        raise RobustmError(
            f"This result was stored by robustm {state['robustm']} in format {state['format']}, "
            f"but robustm {__version__} reads formats up to {newest}. Upgrade robustm."
        )


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] < 2:  # neither ties nor the noise were checked
        unchecked = {"scatter": 0.0, "noise": "", "automatic": False}
        state = state | {
            "estimate": state["estimate"] | {"ties": None},
            "cov": state["cov"] | unchecked,
        }
    if state["format"] < 3:  # no counts, absorbed effects, ridge or tilt, and one df for all
        absent = {"effects": None, "absorbed_rank": 0, "penalty": None, "tilt": None}
        estimate = state["estimate"] | absent
        if held := estimate["residuals"]:
            rows = held["rows"] | {"counts": None, "sampled": False, "ridge": None}
            estimate = estimate | {"residuals": held | {"rows": rows, "origin": 0.0}}
        cov = state["cov"] | {"shares": (), "alone": None}
        state = state | {"estimate": estimate, "cov": cov, "time": None, "absorbed": ()}
    if state["format"] < 4:  # no quantile, lasso, panel or lags, and the formula was not checked
        rows = state["rows"] | {"n_lagged": 0, "lags": ()}
        state = state | {"rows": rows, "panel": None, "cautions": ()}
        state = state | {"estimate": _estimate_of_format_3(state["estimate"])}
    if state["format"] < 5:  # dependence was not searched for, and no invalid interval withheld
        state = state | {"dependence": _dependence_of_format_4(state)}
        state = state | {"cov": state["cov"] | {"widened": False, "invalid": "", "confounded": ()}}
        state = state | {"rows": state["rows"] | {"n_unstored": 0}, "aside": None}
        state = state | {"fitted_by": state["robustm"]}
        if penalty := state["estimate"]["penalty"]:
            path = penalty["path"] and dict(penalty["path"])
            added = {"loo_resid": path and path.pop("loo_resid"), "path": path, "sets": 0}
            state = state | {"estimate": state["estimate"] | {"penalty": penalty | added}}
    return state


def _dependence_of_format_4(state: dict[str, Any]) -> dict[str, Any]:
    """The names and the reason were not stored, so they come from the call and the factors."""
    groups, panel, names, why = state["groups"], state["panel"], tuple[str, ...](), ""
    if groups is not None and state["cov"]["automatic"]:
        if panel and panel["unit"] and panel["units"] >= 5:
            names, why = (panel["unit"],), "panel"
        else:
            codes = state["estimate"]["residuals"]["rows"]["effects"]["codes"]
            k = next(k for k, each in enumerate(codes) if np.array_equal(each, groups))
            names, why = (AbsorbedFactor.from_state(state["absorbed"][k]).name,), "found"
    else:
        with contextlib.suppress(SyntaxError, ValueError):  # an array is written as <60 values>
            given = (state["call"]["keywords"].get(x, "None") for x in ("groups", "time"))
            names = names_of(*map(ast.literal_eval, given))
    return _written(Dependence(groups, state["time"], names, why))


def _estimate_of_format_3(estimate: dict[str, Any]) -> dict[str, Any]:
    tilt, penalty = estimate["tilt"], estimate["penalty"]
    penalty = penalty and penalty | {"kind": "ridge", "path": None}
    if tilt and tilt["untilted"]:
        tilt = tilt | {"untilted": _estimate_of_format_3(tilt["untilted"])}
    return estimate | {"tilt": tilt, "quantile": None, "penalty": penalty}


def _written(record: Any) -> Any:
    """Return a record as nested dicts, without copying any array."""
    kind = type(record)
    if kind is Fitted:
        return to_state(record, is_sample=True)
    if kind is tuple:
        return tuple(map(_written, record))
    if record is None:
        return None
    values = stored_estimate.some(record, _KEYS[kind])
    return {key: _written(x) if (kind, key) in _NESTED else x for key, x in values.items()}


def _read(kind: type, state: Any) -> Any:
    if state is None:
        return None
    if isinstance(state, tuple):
        return tuple(_read(kind, each) for each in state)
    if kind is Fitted:
        return from_state(state)
    kind = next((x for x, keys in _KEYS.items() if set(keys.split()) == set(state)), kind)
    values = {
        k: _read(_NESTED[kind, k], x) if (kind, k) in _NESTED else x for k, x in state.items()
    }
    return kind(**values)
