"""Tests of responses that were fitted together, asked in the terms of the design's columns."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from robustm._core.algebra import Array, Mask, linalg
from robustm._core.algebra.basis import Basis
from robustm._design import Layout
from robustm._estimators.many.batched.contrasts import Contrasts, Joint, contrasts, joint
from robustm._estimators.many.batched.fit import Fits
from robustm._estimators.many.batched.frame import Frame
from robustm._estimators.many.batched.moderation import Prior
from robustm._estimators.many.words import REASONS

# The keys of the pickled form, which must stay as they are when a field is renamed.
_OF_THE_FITS = "faults counts theta resid scales multiple wild variances df"


@dataclass(frozen=True, eq=False)
class Shared:
    fits: Fits
    basis: Basis  # of the absorbed levels' columns, and then the design's
    to_basis: Array  # from the fits' theta, whose rows are also divided by `spreads`
    hidden: int  # the number of absorbed levels
    cov_type: str
    spreads: Array | None

    @property
    def reasons(self) -> list[str]:
        return [REASONS[code] for code in self.fits.faults]

    @property
    def counts(self) -> Array:
        return self.fits.counts

    @property
    def thresholds(self) -> Array:
        return np.where(np.isnan(self.fits.theta[:, 0]), np.nan, self.fits.thresholds)

    @property
    def aliased(self) -> Mask:
        return ~np.isin(np.arange(self.hidden, len(self.basis.centre)), self.basis.kept)

    def determines(self, matrix: Array) -> Mask:
        return self.basis.determines(np.hstack([np.zeros((len(matrix), self.hidden)), matrix]))

    def contrasts(self, matrix: Array) -> Contrasts:
        """Return the estimates, errors and df of ``matrix @ beta``, each (responses, rows)."""
        return contrasts(self.fits, self._rows(matrix), self.cov_type)

    def deciding_rows(self, matrix: Array) -> Array:
        """Return the number of equally weighty rows to which each contrast amounts."""
        parts = (self._rows(matrix) @ self.fits.frame.q.T) ** 2
        return parts.sum(axis=1) ** 2 / (parts**2).sum(axis=1)

    def anova(self, layout: Layout, place: int) -> Joint:
        """Return F and its df, for a term after all others but the interactions that hold it."""
        term = layout.terms[place]
        higher = [j for x in layout.terms if x.variables > term.variables for j in x.columns]
        both, earlier = (self._restrictions(x) for x in ([*term.columns, *higher], higher))
        return joint(self.fits, both, earlier, self.cov_type)

    def _rows(self, matrix: Array) -> Array:
        shown = self.basis.kept >= self.hidden
        kept = self.basis.kept[shown] - self.hidden
        return matrix[:, kept] @ self.basis.transform()[shown] @ self.to_basis

    def _restrictions(self, columns: list[int]) -> Array:
        basis, absent = self.basis, [self.hidden + j for j in columns]
        rows = basis.blind_to_aliased(basis.transform()[np.isin(basis.kept, absent)], absent)
        return linalg.orthonormal_rows(rows @ self.to_basis) if len(rows) else rows

    def to_state(self) -> dict[str, Any]:
        return {
            **{key: getattr(self.fits, key) for key in _OF_THE_FITS.split()},
            "q": self.fits.frame.q,
            "levels": self.fits.frame.levels,
            "prior": tuple(self.fits.prior),
            "basis": asdict(self.basis),
            "to_basis": self.to_basis,
            "hidden": self.hidden,
            "cov_type": self.cov_type,
            "spreads": self.spreads,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        parts = {key: state[key] for key in _OF_THE_FITS.split()}
        fits = Fits(frame=Frame(state["q"], state["levels"]), prior=Prior(*state["prior"]), **parts)
        others = (state[key] for key in ("to_basis", "hidden", "cov_type", "spreads"))
        return cls(fits, Basis(**state["basis"]), *others)
