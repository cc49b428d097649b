"""Tests of responses that each have a fit of their own, in the terms of the common design."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Mask
from robustm._core.algebra.basis import Basis, orthonormalise
from robustm._design import Design, Layout
from robustm._design.model.encoders import ArrayEncoder
from robustm._estimators.many.batched.contrasts import Contrasts, Joint
from robustm._estimators.many.batched.frame import NULL, left_open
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
        return rows @ self.to_own, ~left_open(rows, self.free @ self.free.T)


class Own(NamedTuple):
    fit: Fitted
    recoding: Recoding | None

    def contrasts(self, matrix: Array) -> Array:
        fit, basis = self.fit, self.fit.estimate.basis
        if self.recoding is None:
            testable = basis.determines(matrix)
            known = testable | ~matrix[:, basis.aliased].any(axis=1)
        else:
            matrix, known = self.recoding.rewritten(matrix)
            known &= basis.determines(matrix) if fit.absorbed else True
            testable = known
        rows = matrix[:, basis.kept] @ fit.transform
        errors = np.where(testable & (not fit.estimate.exact), fit.cov.errors(rows), np.nan)
        found = [matrix[:, basis.kept] @ fit.coefficients[basis.kept], errors]
        return np.where(known, [*found, fit.cov.degrees(rows)], np.nan)

    def to_state(self) -> tuple[Any, Any]:
        """No test reads the samples' table or new data, so their labels are not stored."""
        fit = self.fit
        bare = replace(
            fit,
            rows=fit.rows.only(()).named(pd.Index(fit.rows.positions)),
            encoder=ArrayEncoder(fit.layout.columns, named=True),
            absorbed=tuple(replace(factor, variables=[]) for factor in fit.absorbed),
        )
        return stored.to_state(bare), self.recoding and (*self.recoding,)


@dataclass(frozen=True, eq=False)
class Separate:
    fits: list[Own | None]
    reasons: list[str]
    counts: Array
    aliased: Mask  # the columns that no response can have a coefficient for
    basis: Basis | None  # of the common design, without what is absorbed; format 1 had none
    flags: list[tuple[str, ...]]  # the warnings that each response's own summary would give

    @property
    def thresholds(self) -> Array:
        return np.array([np.nan if x is None else x.fit.estimate.threshold for x in self.fits])

    def determines(self, matrix: Array) -> Mask:
        """Only the fits' own bases know what the absorbed levels explain."""
        bases = [x.fit.estimate.basis for x in self.fits if x and x.recoding is None]
        if bases:
            return np.logical_or.reduce([basis.determines(matrix) for basis in bases])
        if self.basis is None:
            return np.full(len(matrix), not self.aliased.any())
        return self.basis.determines(matrix)

    def contrasts(self, matrix: Array) -> Contrasts:
        """Return the estimates, errors and df of ``matrix @ beta``, each (responses, rows)."""
        none = np.full((3, len(matrix)), np.nan)
        found = np.stack([none if x is None else x.contrasts(matrix) for x in self.fits], axis=1)
        return Contrasts(found[0], found[1], found[2], np.zeros(len(matrix), dtype=bool))

    def anova(self, layout: Layout, place: int) -> Joint:
        none = np.full(3, np.nan)
        found = np.stack([none if x is None else x[place] for x in self._tables], axis=1)
        return Joint(found[0], found[1], found[2], False)

    @cached_property
    def _tables(self) -> list[Array | None]:
        columns = ["statistic", "df_num", "df_denom"]
        tables = (x and hypotheses.anova_by_term(x.fit)[columns] for x in self.fits)
        return [None if table is None else table.to_numpy(dtype=float) for table in tables]

    def to_state(self) -> dict[str, Any]:
        return {
            "fits": [x and x.to_state() for x in self.fits],
            "reasons": self.reasons,
            "counts": self.counts,
            "aliased": self.aliased,
            "basis": self.basis and asdict(self.basis),
            "flags": self.flags,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        fits = [x and Own(stored.from_state(x[0]), x[1] and Recoding(*x[1])) for x in state["fits"]]
        basis = state["basis"] and Basis(**state["basis"])
        flags = state["flags"] or flags_of(fits)  # format 1 had the tables in their place
        return cls(fits, state["reasons"], state["counts"], state["aliased"], basis, flags)


def flags_of(fits: list[Own | None]) -> list[tuple[str, ...]]:
    return [() if x is None else RLMResults(x.fit).diagnostics().warnings for x in fits]
