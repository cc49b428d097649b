"""Tests of responses that each have a fit of their own, in the terms of the common design."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm._core.algebra.basis import orthonormalise
from robustm._core.many.frame import NULL
from robustm._design import Design, Layout
from robustm._results import hypotheses, stored
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults


class Recoding(NamedTuple):
    """Missing cells may take a level from a response, and so change what its coefficients mean."""

    to_theta: Array  # takes a contrast to orthonormal coordinates of the common design
    free: Array  # the directions there that the response's rows leave open
    to_own: Array  # takes it on to the columns of the response's own fit

    @classmethod
    def of(cls, design: Design, shared: Design) -> Self | None:
        """Return None if the coefficients mean the same in both designs."""
        if len(design.X) == len(shared.X):
            return None
        layout, constant = shared.layout, int(bool(shared.absorbed))
        X = np.hstack([np.ones((len(shared.X), constant)), shared.X])
        names = ("",) * constant + layout.columns
        q, basis = orthonormalise(X, None, 0 if constant else layout.intercept, names)
        q = q[np.isin(shared.rows.positions, design.rows.positions)]
        values, vectors = np.linalg.eigh(q.T @ q)
        if values[0] > NULL and design.layout.columns == layout.columns:
            return None
        to_theta = np.zeros((X.shape[1], q.shape[1]))
        to_theta[basis.kept] = basis.transform()
        to_own = np.linalg.lstsq(q, design.X, rcond=1e-6)[0]
        return cls(to_theta[constant:], vectors[:, values <= NULL], to_own)

    def rewritten(self, matrix: Array) -> tuple[Array, Mask]:
        """Return the contrasts in the fit's own columns, and which of them it determines."""
        rows = matrix @ self.to_theta
        known = ((rows @ self.free) ** 2).sum(axis=1) < 1e-12 * (rows**2).sum(axis=1)
        return rows @ self.to_own, known


class Own(NamedTuple):
    fit: Fitted
    recoding: Recoding | None

    def contrasts(self, matrix: Array) -> Array:
        fit, basis = self.fit, self.fit.estimate.basis
        if self.recoding is None:
            known = ~matrix[:, basis.aliased].any(axis=1)
        else:
            matrix, known = self.recoding.rewritten(matrix)
            known &= basis.determines(matrix) if fit.absorbed else True
        rows = matrix[:, basis.kept] @ fit.transform
        errors = fit.cov.errors(rows) * (np.nan if fit.estimate.exact else 1.0)
        found = [matrix[:, basis.kept] @ fit.coefficients[basis.kept], errors]
        return np.where(known, [*found, fit.cov.degrees(rows)], np.nan)

    @classmethod
    def of(cls, fit: Fitted, design: Design, shared: Design) -> Self:
        return cls(fit, Recoding.of(design, shared))


@dataclass(frozen=True, eq=False)
class Separate:
    fits: list[Own | None]
    reasons: list[str]
    counts: Array
    aliased: Mask  # the columns that no response can have a coefficient for

    @property
    def thresholds(self) -> Array:
        return np.array([np.nan if x is None else x.fit.estimate.threshold for x in self.fits])

    @cached_property
    def flags(self) -> list[tuple[str, ...]]:
        """The warnings that each response's own summary would give."""
        return [() if x is None else RLMResults(x.fit).diagnostics().warnings for x in self.fits]

    def contrasts(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Return the estimates, errors and df of ``matrix @ beta``, each (responses, rows)."""
        none = np.full((3, len(matrix)), np.nan)
        found = np.stack([none if x is None else x.contrasts(matrix) for x in self.fits], axis=1)
        return found[0], found[1], found[2]

    def anova(self, layout: Layout, place: int) -> tuple[Array, Array, Array]:
        none = np.full(3, np.nan)
        found = np.stack([none if x is None else x[place] for x in self._tables], axis=1)
        return found[0], found[1], found[2]

    @cached_property
    def _tables(self) -> list[Array | None]:
        columns = ["statistic", "df_num", "df_denom"]
        tables = (x and hypotheses.anova_by_term(x.fit)[columns] for x in self.fits)
        return [None if table is None else table.to_numpy(dtype=float) for table in tables]

    def to_state(self) -> dict[str, Any]:
        fits = [x and (stored.to_state(x.fit), x.recoding and (*x.recoding,)) for x in self.fits]
        parts = {"reasons": self.reasons, "counts": self.counts, "aliased": self.aliased}
        return {"fits": fits, **parts}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        fits = [x and Own(stored.from_state(x[0]), x[1] and Recoding(*x[1])) for x in state["fits"]]
        return cls(fits, state["reasons"], state["counts"], state["aliased"])
