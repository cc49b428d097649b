"""From a design matrix to an orthonormal basis of its columns, and back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, qr, qr_delete, solve_triangular, svd

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices, row_blocks
from robustm.exceptions import DataError

_ALIAS_TOLERANCE = 1e-7  # R's lm uses the same, on columns that it does not centre
_CENTRING_NOISE = 1e-14  # the share of a column that centring may leave as rounding error
_LARGE_MEAN = 1e4
_WELL_CONDITIONED = 1e-5  # above this eigenvalue, Cholesky gives Q'Q = I to 1e-10
TINY, HUGE = 1e-70, 1e70
_RESIDUAL_ROUNDING = 100 * np.finfo(float).eps


@dataclass(frozen=True)
class Basis:
    """The map ``X[:, kept] = Q @ R`` after centring, with ``theta = R @ beta``."""

    kept: Indices  # the columns that are not aliased
    centre: Array  # (k,) the multiple of the intercept column taken from each column
    intercept: int | None
    factor: Array  # (p, p) R, upper triangular
    aliases: Array  # (p, k - p) the other centred columns, in terms of Q
    sizes: Array  # (k,) the norms of the columns before centring

    @property
    def aliased(self) -> Indices:
        return np.delete(np.arange(len(self.centre)), self.kept)

    def coefficients(self, theta: Array) -> Array:
        """Map theta, (p,) or (p, m), to the coefficients of the kept columns."""
        return self._uncentred(lapack.dtrtrs(self.factor, theta)[0])

    def _uncentred(self, beta: Array) -> Array:
        if self.intercept is not None:
            position = np.searchsorted(self.kept, self.intercept)
            beta[position] -= np.einsum("j,j...->...", self.centre[self.kept], beta)
        return beta

    @cached_property
    def inverse(self) -> Array:
        """Of R, in Fortran order."""
        return linalg.triangular_inverse(self.factor)

    def transform(self) -> Array:
        """Return the matrix that `coefficients` multiplies by."""
        return self._uncentred(np.array(self.inverse, order="C"))

    def coordinates(self, X: Array) -> Array:
        """Map rows of a design, or linear restrictions on beta, to rows of Q."""
        centred = self._centred(X)[:, self.kept]
        return solve_triangular(self.factor, centred.T, trans="T", check_finite=False).T

    def estimable(self, X: Array) -> linalg.Mask:
        """Tell which rows obey the linear relations that made some columns aliased."""
        if not self.aliases.size:
            return np.ones(len(X), dtype=bool)
        q = self.coordinates(X)
        gap = self._centred(X)[:, self.aliased] - q @ self.aliases
        reach = np.maximum(np.sqrt(linalg.row_squares(q)), 1.0)
        return ~(np.abs(gap) > 10 * reach[:, None] * self._alias_error()).any(axis=1)

    def determines(self, rows: Array) -> linalg.Mask:
        """Do as `estimable` for linear functions of beta, which unlike rows have no usual size."""
        sizes = np.sqrt(linalg.row_squares(self.coordinates(rows)))
        return self.estimable(rows / np.maximum(sizes, 1e-150)[:, None])

    def design(self, q: Array) -> Array:
        """Undo `coordinates`, to within rounding."""
        X = np.empty((len(q), len(self.centre)))
        X[:, self.kept], X[:, self.aliased] = q @ self.factor, q @ self.aliases
        return X if self.intercept is None else X + X[:, [self.intercept]] * self.centre

    def blind_to_aliased(self, rows: Array, absent: Sequence[int]) -> Array:
        """Return the combinations of `rows` that no aliased column moves, but the `absent` ones.

        Dropping some columns restricts theta only as far as the aliased ones cannot stand in.
        """
        if not self.aliases.size:
            return rows
        error = self._alias_error()
        present = ~np.isin(self.aliased, absent) & (error > 0)
        if not len(rows) or not present.any():
            return rows
        span = linalg.orthonormal_rows(rows)
        moves = span @ (self.aliases[:, present] / error[present])
        directions, sizes, _ = svd(moves, lapack_driver="gesvd")
        return directions[:, np.count_nonzero(sizes > 10) :].T @ span

    def stand_ins(self) -> Iterator[tuple[int, list[int]]]:
        """Yield each aliased column, with the kept ones that together take its place."""
        weights = solve_triangular(self.factor, self.aliases) if self.aliases.size else self.aliases
        parts = np.abs(weights) * np.linalg.norm(self.factor, axis=0)[:, None]
        for column, part, error in zip(self.aliased, parts.T, self._alias_error(), strict=True):
            yield int(column), self.kept[part > 100 * error].tolist()

    def _alias_error(self) -> Array:
        """Return how far each aliased column may be from its description in `aliases`."""
        norms, aliased = np.linalg.norm(self.aliases, axis=0), self.aliased
        return _ALIAS_TOLERANCE * norms + _noise(norms, self.sizes[aliased], self.centre[aliased])

    def rounding(self, theta: Array, n: int) -> float:
        """Return the size below which a residual of this fit is rounding error."""
        own, absorbed = theta[: len(self.kept)], theta[len(self.kept) :]
        terms = np.abs(self.coefficients(own)) * self.sizes[self.kept]
        return float(_RESIDUAL_ROUNDING * (terms.sum() + linalg.norm(absorbed)) / np.sqrt(n))

    def _centred(self, X: Array) -> Array:
        return X if self.intercept is None else X - X[:, [self.intercept]] * self.centre


class Factored(NamedTuple):
    columns: Array  # Q if that is `formed`, or else the centred and weighted design
    basis: Basis
    formed: bool

    def orthonormal(self) -> tuple[Array, Basis]:
        """This overwrites `columns`."""
        if self.formed:
            return self.columns, self.basis
        q = blas.dtrmm(1.0, self.basis.inverse, self.columns.T, trans_a=1, overwrite_b=1).T
        return q, self.basis


def orthonormalise(
    X: Array, root_weights: Array | None, intercept: int | None, names: Sequence[str], n: int = 0
) -> tuple[Array, Basis]:
    return factorise(X, root_weights, intercept, names, n).orthonormal()


def factorise(
    X: Array, root_weights: Array | None, intercept: int | None, names: Sequence[str], n: int = 0
) -> Factored:
    """Factor the weighted design. Later collinear columns are aliased.

    `n` is the number of rows, if the weights also count copies.
    """
    n, k = n or len(X), X.shape[1]
    _check_rank(n, min(k, 1) if n > 1 else k, k)
    centre = _centre(X, root_weights, intercept)
    work, means = np.empty(X.shape), centre * (0.0 if intercept is None else X[0, intercept])
    blocks = list(row_blocks(*X.shape))
    means = np.tile(means, (blocks[0].stop if k < 100 else 1, 1))  # a short axis broadcasts slowly
    for block in blocks:
        np.subtract(X[block], means[: len(work[block])], out=work[block])
        if root_weights is not None:
            work[block] *= root_weights[block, None]
    found = _factorise(work, n, centre, intercept, names)
    if intercept is not None and intercept not in found.basis.kept:  # it could not undo centring
        return factorise(X, root_weights, None, names, n)
    return found


def basis_of_triangle(
    triangle: Array, n: int, intercept: int | None, names: Sequence[str]
) -> tuple[Array, Array, Basis]:
    """Do as `orthonormalise`, given only R of the n weighted rows of ``[X, y]``.

    The rows returned, Q and y, are few, but have the same least-squares fit as all n.
    """
    work, y = np.array(triangle[:, :-1], order="C"), triangle[:, -1].copy()
    check_magnitude(y, names[-1])
    centre = np.zeros(work.shape[1])
    if intercept is not None:  # a formula's is the first column, so the first row holds the means
        centre[1:], work[0, 1:] = work[0, 1:] / work[0, 0], 0.0
    q, basis = _factorise(work, n, centre, intercept, names).orthonormal()
    return q, y, basis


def _factorise(
    work: Array, n: int, centre: Array, intercept: int | None, names: Sequence[str]
) -> Factored:
    k = work.shape[1]
    gram = linalg.add_gram(linalg.zeros_square(k), work)
    norms = np.sqrt(gram.diagonal())
    for column in np.flatnonzero(~((norms > TINY) & (norms < HUGE))).tolist():
        check_magnitude(work[:, column], names[column])
    sizes = norms if intercept is None else np.hypot(norms, centre * norms[intercept])
    negligible = np.maximum(_ALIAS_TOLERANCE * norms, _noise(norms, sizes, centre))

    if found := _trustworthy_cholesky(gram, norms, negligible):
        _check_rank(n, k, k)
        basis = Basis(np.arange(k), centre, intercept, found[0], np.empty((k, 0)), sizes)
        vars(basis)["inverse"] = found[1]
        return Factored(work, basis, False)
    q, kept, factor, aliases = _householder(work, negligible)
    _check_rank(n, len(kept), k)
    return Factored(q, Basis(kept, centre, intercept, factor, aliases, sizes), True)


def _noise(norms: Array, sizes: Array, centre: Array) -> Array:
    """Return the part of each centred column that may be rounding error.

    A column that is constant to seven digits is taken for a constant, as in lm, unless it is
    large enough to be a time or a coordinate, whose last digits are real.
    """
    constant = (norms <= _ALIAS_TOLERANCE * sizes) & (np.abs(centre) < _LARGE_MEAN)
    return np.where(constant, _ALIAS_TOLERANCE, _CENTRING_NOISE) * sizes


def check_magnitude(values: Array, name: str) -> None:
    """Refuse numbers whose squares and variances would overflow or vanish."""
    largest = max(values.max(), -values.min())
    if largest and not TINY < largest < HUGE:
        raise DataError(
            f"{name!r} reaches {largest:.1e}, outside the range {TINY:.0e} to {HUGE:.0e} in "
            "which the fit can be computed. Change its units, or mend the value."
        )


def _centre(X: Array, root_weights: Array | None, intercept: int | None) -> Array:
    if intercept is None:
        return np.zeros(X.shape[1])
    weights = np.ones(len(X)) if root_weights is None else root_weights**2
    weights /= weights.sum() * X[0, intercept]
    centre = linalg.transposed_times(X, weights)
    centre[: intercept + 1] = 0.0  # earlier columns keep their precedence in aliasing
    return centre


def _trustworthy_cholesky(
    gram: Array, norms: Array, negligible: Array
) -> tuple[Array, Array] | None:
    """Return R and its inverse from the Gram matrix, unless squaring has cost too many digits."""
    if (norms <= negligible).any():
        return None
    if (factor := linalg.cholesky(gram, overwrite=True)) is None:
        return None
    inverse = linalg.triangular_inverse(factor)  # to the last digit as a stored fit will find it
    # The sum of the inverse eigenvalues is a bound, which LAPACK's estimate is not.
    if not linalg.dot(linalg.row_squares(inverse), norms**2) * _WELL_CONDITIONED < 1:
        return None
    return (factor, inverse) if (factor.diagonal() > negligible).all() else None


def _householder(work: Array, negligible: Array) -> tuple[Array, Indices, Array, Array]:
    """Factor by reflections, then drop each column that the earlier ones explain."""
    q, full = qr(work, mode="economic", overwrite_a=True, check_finite=False)
    rotation, factor = np.eye(len(full), order="F"), np.array(full, order="F")
    kept: list[int] = []
    for column in range(work.shape[1]):
        place = len(kept)
        if place == len(full):
            break
        if abs(factor[place, place]) > negligible[column]:
            kept.append(column)
        elif factor.shape[1] > place + 1:
            rotation, factor = qr_delete(
                rotation, factor, place, which="col", overwrite_qr=True, check_finite=False
            )
    rank = len(kept)
    rotation = np.ascontiguousarray(rotation[:, :rank])
    rotated = work.reshape(-1)[: len(work) * rank].reshape(len(work), rank)  # reuses its memory
    if np.shares_memory(q, work):
        q = q.copy()
    for block in row_blocks(len(work), rank) if rank else ():
        rotated[block] = linalg.product(q[block], rotation)
    aliases = rotation.T @ np.delete(full, kept, axis=1)
    return rotated, np.array(kept, dtype=np.intp), np.triu(factor[:rank, :rank]), aliases


def _check_rank(n: int, rank: int, columns: int) -> None:
    if rank == 0:
        raise DataError("The model has nothing to estimate: the design has no non-zero column.")
    if rank >= n:
        raise DataError(
            f"Too few rows: n = {n} rows for p = {columns} coefficients. The fit needs more "
            "rows than independent columns; use fewer terms, more data, or rlm_adaptive with "
            'penalty="ridge".'
        )
