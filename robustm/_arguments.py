"""Checks of the arguments that several entry points share."""

import difflib
import functools
import inspect
import numbers
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from robustm._combinations import check_combination
from robustm._runtime import warn
from robustm.exceptions import DataError, InputError

_P = ParamSpec("_P")
_R = TypeVar("_R")

CLUSTERS = ("cluster", "clusters", "cluster_by", "clustervar", "vcov", "vce", "cov_kwds", "psu")
NOT_OFFERED = dict.fromkeys(
    ("family", "link"),
    "Generalised linear models, such as logistic or Poisson regression, are not offered; "
    "statsmodels has them.",
)
# Arguments that users bring from a sibling function, and where they belong.
_ELSEWHERE = {
    "method": 'For an MM-estimate, use rlm(formula, data, method="MM").',
    "threshold": "To fit at a threshold of your own, use rlm.",
    "grid": "To tune the threshold, use rlm_adaptive.",
    "rule": "To tune the threshold, use rlm_adaptive.",
    "penalty": 'For a ridge or a lasso, use rlm_adaptive(formula, data, penalty="ridge").',
    "unpenalised": "It is spelt unpenalized, and belongs to rlm_adaptive.",
    "panel_id": 'For a panel, pass panel=("unit", "time") beside a formula.',
    "tau": "To fit a quantile, use rq.",
    "level": "For a level of 95%, pass alpha=0.05.",
    **dict.fromkeys(CLUSTERS, "To cluster the errors, name the column in groups=."),
    **NOT_OFFERED,
}
_NEEDS = {"level": "alpha", **dict.fromkeys([*CLUSTERS, *NOT_OFFERED], "groups")}
_IMPLIES = {"groups": "cluster", "time": "HAC", "strata": "cluster", "fpc": "cluster"}


class _UnknownKeyword(InputError, TypeError):
    """Python would raise a TypeError, but without listing what is allowed."""


def lists_its_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer an unknown keyword with the list of the known ones."""
    parameters = inspect.signature(function).parameters.values()
    allowed = [x.name for x in parameters if x.name != "self" and x.kind != x.VAR_POSITIONAL]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in kwargs:
            if name not in allowed:
                applies = _NEEDS.get(name, "missing") in allowed
                known = _ELSEWHERE.get(name) if applies else None
                raise _UnknownKeyword(
                    f"{function.__name__}() has no argument {name!r}."
                    f"{f' {known}' if known else hint(name, allowed)} "
                    f"Its arguments are {', '.join(allowed)}."
                )
        try:
            return function(*args, **kwargs)
        except MemoryError:
            pass  # its traceback would hold on to the arrays
        raise DataError(f"{function.__name__}() ran out of memory. Use fewer terms or rows.")

    return checked


def check_choice(name: str, value: Any, allowed: Iterable[str]) -> None:
    choices = list(allowed)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}.{hint(value, choices)} Use one of {', '.join(choices)}."
        )


def nearest(name: str, names: Iterable[str], cutoff: float = 0.5) -> str | None:
    """Return the name most like `name`, case apart, if any is close."""
    folded = {candidate.casefold(): candidate for candidate in names}
    matches = difflib.get_close_matches(name.casefold()[:200], folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def hint(value: Any, choices: list[str]) -> str:
    match = nearest(str(value), choices, cutoff=0.6)
    return f" Did you mean {match!r}?" if match else ""


def given(**options: Any) -> list[str]:
    return [name for name, value in options.items() if value is not None]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_alpha(alpha: Any) -> float:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise InputError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}."
        )
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} gives {100 * (1 - alpha):.10g}% intervals. For {100 * alpha:.10g}% "
            f"intervals, pass alpha={1 - alpha:.10g}."
        )
    return float(alpha)


def alpha_of(alpha: Any, level: Any) -> float:
    """Return alpha, which may have been given as a level."""
    if level is None:
        return check_alpha(alpha)
    if alpha != 0.05:
        raise InputError("Give alpha or level, not both.")
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if level < 0.5:
        warn(f"level={level:g} gives {100 * level:.10g}% intervals; 95% is level=0.95.")
    return 1 - float(level)


def check_threshold(threshold: Any) -> float:
    if not is_number(threshold) or not threshold > 0:
        raise InputError(
            f"A threshold must be a positive number, in the response's units, not {threshold!r}. "
            "Infinity is allowed, and means least squares."
        )
    return float(threshold)


def check_grid(grid: Any) -> np.ndarray:
    """Return the distinct thresholds, ascending."""
    try:
        values = [] if isinstance(grid, str | bytes) else list(grid)
    except TypeError:
        values = []
    if not values:
        raise InputError(
            f"grid must be a sequence of positive thresholds, such as [1, 2, 4], not {grid!r}."
        )
    return np.unique([check_threshold(value) for value in values])


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_panel(panel: Any) -> tuple[Any, Any]:
    names = tuple(panel) if isinstance(panel, list | tuple) else ()
    if len(names) != 2 or not all(isinstance(x, str | int) and x is not True for x in names):
        raise InputError(
            'panel must name two columns, the unit and then the time, as in panel=("firm", "year").'
        )
    if names[0] == names[1]:
        raise InputError(f"panel names {names[0]!r} as both the unit and the time.")
    return names[0], names[1]


def check_progress(progress: Any) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    return progress


def check_cov_type(cov_type: Any, given: Collection[str], kinds: Iterable[str]) -> None:
    """`given` names the options in use that say how the rows were drawn."""
    if isinstance(cov_type, str) and re.fullmatch(r"(?i)hc\d?|robust|white|hetero\w*", cov_type):
        raise InputError(
            f"Unknown cov_type {cov_type!r}. For errors that hold under uneven noise use "
            f'"sandwich", which is HC3 for least squares. The kinds are {", ".join(kinds)}.'
        )
    check_choice("cov_type", cov_type, kinds)
    check_combination(*given, *['cov_type="HAC"'] * (cov_type == "HAC"))
    if cov_type == "auto":
        cov_type = next((kind for option, kind in _IMPLIES.items() if option in given), cov_type)
    if cov_type == "cluster" and not {"groups", "strata", "fpc"} & set(given):
        raise InputError('cov_type="cluster" needs groups: a column name or an array.')
    for option in _IMPLIES:
        if option in given and cov_type != _IMPLIES[option]:
            raise InputError(
                f'{option} is used only by cov_type="{_IMPLIES[option]}", not by {cov_type!r}.'
            )
    if "sampling_weights" in given and cov_type not in ("auto", "sandwich", "cluster"):
        raise InputError(
            f'sampling_weights need cov_type="sandwich" or "cluster"; {cov_type!r} would count '
            "each row as that many independent ones."
        )
