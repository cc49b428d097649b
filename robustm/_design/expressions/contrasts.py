"""How a factor's levels become columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustm._design import engine
from robustm._design.data.vectors import Vector, label_of
from robustm._design.expressions.arguments import constants, whole
from robustm._design.limits import MAX_BASIS
from robustm._design.messages import listing, quote

_NAMES = ("treatment", "SAS", "sum", "helmert", "poly", "diff")


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of one variable, and the suffix of each one's name.

    A factor has `indicators`, the level that each column marks, or else a (levels, columns)
    `matrix`. A numeric variable has neither.
    """

    suffixes: Sequence[str]
    indicators: np.ndarray | None = None
    matrix: np.ndarray | None = None
    stem: str | None = None  # what the suffixes follow, if not the variable's name
    hidden: int = 0  # the last so many columns are fitted, but no table shows them


def _r_style(name: str, n: Any = None) -> dict[str, Any]:
    return {"name": name, "count": n}


def _contr_treatment(n: Any = None, base: Any = None) -> dict[str, Any]:
    """R gives the number of levels and the base's position; formulaic gives the base's label."""
    if isinstance(n, str):
        n, base = None, n
    return {"name": "treatment", "count": n, "base": base}


def _poly(scores: Any = None) -> dict[str, Any]:
    options = {} if scores is None else {"scores": constants(scores, "scores").tolist()}
    return {"name": "poly", "options": options}


CONTRASTS: dict[str, Callable[..., dict[str, Any]]] = {
    **{f"contr.{name}": partial(_r_style, name) for name in _NAMES},
    "contr.treatment": _contr_treatment,
    "Treatment": lambda reference=None: {"name": "treatment", "reference": reference},
    "Sum": lambda: {"name": "sum"},
    "Helmert": lambda: {"name": "helmert"},
    "Diff": lambda: {"name": "diff"},
    "Poly": _poly,
}


def describe_contrast(given: Any, base: Any) -> dict[str, Any]:
    """Bring the second argument of C(), in any of its spellings, to one form."""
    if given is None or isinstance(given, str):
        name = "treatment" if given is None else given.removeprefix("contr.")
        described: dict[str, Any] = {"name": name}
    elif isinstance(given, dict) and isinstance(given.get("name"), str):
        described = dict(given)
    elif isinstance(given, Vector):
        raise ValueError("its second argument must be a contrast, not a column")
    else:
        described = {"name": "custom", "given": given}
    if described["name"] not in _NAMES and "given" not in described:
        raise ValueError(f"the contrast must be one of {listing(_NAMES)}, or a matrix")
    if base is not None and described["name"] != "treatment":
        raise ValueError("base applies to treatment contrasts only")
    return described if base is None else {**described, "base": base}


def all_levels(levels: Sequence[Any]) -> Coding:
    return Coding([f"[{level}]" for level in levels], indicators=np.arange(len(levels)))


def contrast_coding(levels: Sequence[Any], contrast: dict[str, Any] | None) -> Coding:
    """Return the coding that leaves out what an intercept, or a lower term, already spans."""
    contrast, labels = contrast or {"name": "treatment"}, [str(level) for level in levels]
    if contrast.get("count") not in (None, len(levels)):
        raise ValueError(f"the rows used have {len(levels)} levels, not {contrast['count']}")
    if contrast["name"] in ("treatment", "SAS"):
        # Kept as positions, since a matrix for thousands of levels would outweigh the data.
        kept = np.delete(np.arange(len(levels)), _reference(labels, contrast))
        return Coding([f"[T.{labels[level]}]" for level in kept], indicators=kept)
    if len(levels) > MAX_BASIS:
        raise ValueError(f"above {MAX_BASIS} levels, only treatment contrasts are offered")
    if contrast["name"] == "custom":
        matrix, suffixes = _custom(contrast["given"], levels)
    else:
        options = contrast.get("options", {})
        matrix, suffixes = engine.named_contrast(contrast["name"], labels, options)
    if matrix.ndim != 2 or len(matrix) != len(levels) or not matrix.size:
        raise ValueError(f"the contrast matrix needs a row for each of the {len(levels)} levels")
    if not np.isfinite(matrix).all():
        raise ValueError("the contrast matrix has values that are not finite")
    if contrast["name"] == "poly" and not np.allclose(matrix.T @ matrix, np.eye(len(suffixes))):
        raise ValueError(f"polynomial contrasts are not accurate for {len(levels)} levels")
    return Coding(suffixes, matrix=matrix)


def _reference(labels: list[str], contrast: dict[str, Any]) -> int:
    base, reference = contrast.get("base"), contrast.get("reference")
    if base is None and reference is None:
        return len(labels) - 1 if contrast["name"] == "SAS" else 0
    if base is not None and not isinstance(base, str):
        return whole(base, "base, unless in quotes,", 1, len(labels)) - 1
    wanted = label_of(reference if base is None else base)
    if wanted in labels:
        return labels.index(wanted)
    numeric_levels = all(label.lstrip("-").replace(".", "").isdigit() for label in labels)
    if type(reference) is int and not numeric_levels and -len(labels) <= reference < len(labels):
        return reference % len(labels)  # patsy's position, from 0
    raise ValueError(f"{quote(wanted)} is not among the levels of the rows used, {listing(labels)}")


def _custom(given: Any, levels: Sequence[Any]) -> tuple[np.ndarray, list[str]]:
    if engine.is_contrast(given):
        return engine.contrast_of(given, levels)
    if hasattr(given, "code_without_intercept"):  # patsy's protocol
        coded = given.code_without_intercept(list(levels))
        return np.array(coded.matrix, dtype=np.float64), list(coded.column_suffixes)
    if isinstance(given, dict):
        return np.array([*given.values()], dtype=np.float64).T, [f"[{name}]" for name in given]
    matrix = np.array(given, dtype=np.float64)
    if matrix.ndim != 2:
        raise ValueError(
            "a contrast matrix has a row for each level and a column for each contrast"
        )
    return matrix, [f"[{column + 1}]" for column in range(matrix.shape[1])]
