"""Coordinates in which a ridge penalty and the design's Gram matrix add up to the identity."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import svd

from robustm._core.algebra import Array
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows, Quadratic
from robustm._core.score import Score
from robustm._estimators.penalised.standardised import PenalisedBasis, Standardised


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition of a design, after its free columns."""

    rows: DenseRows  # the left vectors
    squares: Array  # of the singular values; 1 for the free columns
    penalised: Array  # 0 for those, and else 1
    to_coefficients: Array  # the right vectors, in the columns' own units
    intercept: int | None

    @classmethod
    def of(
        cls,
        rows: DenseRows,
        roots: Array,
        intercept: int | None,
        unpenalised: tuple[int, ...] = (),
        standardise: bool = True,
        references: Array | None = None,
    ) -> Self:
        """`rows` holds the design before, and the response after, weighting by `roots`."""
        design = Standardised.of(rows, roots, intercept, unpenalised, standardise, references)
        left, values, right = svd(
            design.columns, full_matrices=False, overwrite_a=True, check_finite=False
        )
        kept, free = values > 1e-11 * values[0], np.ones(design.free.shape[1])
        left = np.c_[design.free, left[:, kept]] / rows.rooted(np.ones(rows.n))[:, None]
        return cls(
            rows.with_columns(np.ascontiguousarray(left)),
            np.r_[free, values[kept] ** 2],
            np.r_[0 * free, np.ones(kept.sum())],
            design.to_coefficients(right[kept].T),
            intercept,
        )

    def lengths(self, strength: float) -> Array:
        """Return what takes the coefficients of the right vectors to theta."""
        return np.sqrt(self.squares + strength * self.penalised)

    def at(self, strength: float, score: Score) -> Objective:
        lengths = self.lengths(strength)
        rows = self.rows.with_columns(self.rows.columns() * (np.sqrt(self.squares) / lengths))
        return Objective(rows, score, Quadratic.of_ridge(strength * self.penalised / lengths**2))

    def basis(self, strength: float) -> PenalisedBasis:
        return PenalisedBasis.of(self.to_coefficients / self.lengths(strength), self.intercept)
