"""The arguments of an entry point, sorted by the step that uses them."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from robustm import _arguments as arguments
from robustm._inference.covariance import KINDS
from robustm._results.averages.scenarios import names_in
from robustm._results.call import Call
from robustm._runtime import caller_frame
from robustm.exceptions import InputError

_OF_THE_ESTIMATOR = """losses loss grid rule penalty strength unpenalized threshold method target
    leverage_points tau"""
_POINTS = ("auto", "keep")
_OF_THE_DRAW = ("groups", "time", "freq_weights", "sampling_weights", "strata", "fpc")
_OF_THE_ROWS = ("weights", "subset", "missing", *_OF_THE_DRAW, "panel")
_SHARED = ("cov_type", "maxiter", *_OF_THE_ROWS)


@dataclass(frozen=True)
class Request:
    function: str
    given: Mapping[str, Any]  # every argument, by name
    cov_type: str
    maxiter: int | None
    progress: bool | None
    options: tuple[str, ...]  # as the table of combinations names them

    @classmethod
    def of(cls, function: str, given: Mapping[str, Any]) -> Self:
        """Check the shared options. `given` is the entry point's ``locals()``."""
        asked, maxiter = "auto" if given["cov_type"] is None else given["cov_type"], None
        if has_panel := given.get("panel") is not None:
            given = _with_panel(given)
        in_use = [name for name in _OF_THE_DRAW if given.get(name) is not None]
        arguments.check_cov_type(asked, in_use, KINDS)
        in_use += ["cov_type"] * (asked != "auto") + ['cov_type="HAC"'] * (asked == "HAC")
        if given["maxiter"] is not None:
            maxiter = arguments.check_count("maxiter", given["maxiter"])
        progress = arguments.check_progress(given["progress"])
        given = dict(given)
        arguments.check_choice("leverage_points", given.get("leverage_points", "keep"), _POINTS)
        if given.get("unpenalized") is not None:
            given["unpenalized"] = names_in(given["unpenalized"], "unpenalized")
        return cls(
            function,
            given,
            asked,
            maxiter,
            progress,
            (*in_use, *arguments.given(maxiter=maxiter), *["panel"] * has_panel),
        )

    @property
    def row_options(self) -> dict[str, Any]:
        return self._some(_OF_THE_ROWS)

    @property
    def context(self) -> Mapping[str, Any]:
        """The names that a formula may use: those given, or else the caller's."""
        context = self.given["context"]
        if context is None:
            frame, _ = caller_frame()
            return ChainMap(frame.f_locals, frame.f_globals)
        if not isinstance(context, Mapping):
            raise InputError(f"context must be a mapping of names, not {type(context).__name__}.")
        return context

    @property
    def call(self) -> Call:
        return self.call_of(self.function, self._some(_OF_THE_ESTIMATOR.split()))

    def call_of(self, function: str, estimator: Mapping[str, Any]) -> Call:
        """Return the call of another estimator on the same rows."""
        return Call.of(function, self.given.get("formula"), **estimator, **self._some(_SHARED))

    def _some(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self.given[name] for name in names if name in self.given}


def _with_panel(given: Mapping[str, Any]) -> dict[str, Any]:
    """A covariance that needs groups or times, and is given none, takes the panel's."""
    unit, time = panel = arguments.check_panel(given["panel"])
    asked = given["cov_type"] if isinstance(given["cov_type"], str) else ""
    implied = {"cluster": {"groups": unit}, "HAC": {"time": time}}.get(asked, {})
    return {**given, "panel": panel, **{k: x for k, x in implied.items() if given[k] is None}}
