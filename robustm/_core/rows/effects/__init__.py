"""Absorbed factors: their sparse columns, and least squares on them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from robustm._core.algebra import Array, linalg
from robustm._core.rows.effects.gram import Gram
from robustm._core.rows.effects.indicators import Indicators


class Effects(Indicators):
    @cached_property
    def plain(self) -> Gram:
        return Gram(self, self.weighted(np.ones(self.n)))

    def residuals(self, values: Array, weights: Array) -> Array:
        return Gram(self, weights).residuals(values)

    def whitening(self, columns: sparse.csr_array) -> tuple[Array, Array]:
        """Return what makes orthonormal the part of some columns that these effects leave.

        Also return the eigenvalues of its Gram matrix, which needs no column written out.
        """
        weighted = sparse.diags_array(self.counted(self.plain.weights)) @ columns
        shared = (self._transposed @ weighted).toarray(order="C")
        gram = (columns.T @ weighted).toarray() - linalg.inner(shared, self.plain.solve(shared))
        return linalg.whitening(gram)
