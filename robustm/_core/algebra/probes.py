"""The directions of a design along which its checks look."""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.basis import Basis
from robustm._core.algebra.linalg import Array, Mask


class Probes(NamedTuple):
    """A factor's columns depend on its reference level, so its levels stand in for them."""

    columns: Mask  # those of the design that mean the same under any order of levels
    levels: Array  # (columns, m): the indicators of the other terms' levels, in terms of them all
    coefficients: Mask  # the columns whose coefficients mean the same too

    @classmethod
    def plain(cls, basis: Basis) -> "Probes":
        every = np.ones(len(basis.centre), dtype=bool)
        return cls(every, np.empty((len(every), 0)), every)

    def levels_in(self, basis: Basis) -> Array:
        """Return the centred indicators in terms of Q, with length 1. Empty levels are left out."""
        levels = self.levels.copy()
        if basis.intercept is not None:
            levels[basis.intercept] = 0.0
        if not levels.size:
            return np.empty((len(basis.kept), 0))
        found = linalg.product(basis.factor, levels[basis.kept])
        found += basis.aliases @ levels[basis.aliased]
        lengths = np.sqrt(linalg.row_squares(found.T))
        real = lengths > 1e-7 * (basis.sizes @ np.abs(levels))
        return found[:, real] / lengths[real]
