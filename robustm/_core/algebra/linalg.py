"""Dense linear algebra, all through SciPy's BLAS.

NumPy and SciPy each bring a thread pool, and a loop that alternates between the two runs
slower on two cores than on one. So the core avoids ``@`` on large arrays. Tall matrices are
in C order, which BLAS sees as their transpose, so nothing is copied on the way in.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import bandwidth, blas, eigh, lapack, qr, svd

Array = NDArray[np.float64]
Single = NDArray[np.float32]  # for screening and for tests, and never for a reported number
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# Hessians here lie between 0 and the identity, so an absolute tolerance serves.
NULL_EIGENVALUE = 1e-11
ALONE = 1e-8  # with 1 - leverage below this, a row determines some coefficient by itself

NARROW = 12  # with fewer columns, NumPy and BLAS are much quicker along the rows than across

_GEMV = {"d": blas.dgemv, "f": blas.sgemv}
_BLOCK_CELLS = 2**17  # a block of rows that stays in the cache
_LEAST_BLOCK_ROWS = 512  # fewer would leave level-3 BLAS short of work
_FEW_CELLS = 2**14  # not worth cutting


def row_blocks(n: int, p: int, least: int = _LEAST_BLOCK_ROWS) -> Iterator[slice]:
    """Cut n rows into four blocks or more, so that temporaries stay small."""
    p = max(p, 1)
    size = min(max(least, _BLOCK_CELLS // p), max(n // 4, _FEW_CELLS // p) + 1)
    return (slice(start, start + size) for start in range(0, n, size))


def spread(values: Array, places: Mask, otherwise: float) -> Array:
    full = np.full(len(places), otherwise)
    full[places] = values
    return full


def dot(left: Array, right: Array) -> float:
    return float(blas.ddot(left, right)) if len(left) else 0.0


def norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))


def times(matrix: Array, vector: Array) -> Array:
    """Return ``matrix @ vector``."""
    return blas.dgemv(1.0, matrix.T, vector, trans=1) if len(matrix) else np.zeros(0)


def transposed_times(matrix: Array, vector: Array) -> Array:
    """Return ``matrix.T @ vector``."""
    if matrix.flags.f_contiguous and matrix.size:
        return blas.dgemv(1.0, matrix, vector, trans=1)
    if matrix.size <= _BLOCK_CELLS * 4 or matrix.shape[1] > 128:
        return blas.dgemv(1.0, matrix.T, vector) if len(matrix) else np.zeros(matrix.shape[1])
    total = np.zeros(matrix.shape[1])  # BLAS shares so few columns out among its threads badly
    for block in row_blocks(len(matrix), matrix.shape[1] // 4):
        blas.dgemv(1.0, matrix[block].T, vector[block], 1.0, total, overwrite_y=1)
    return total


def add_times(sign: float, matrix: np.ndarray, vector: np.ndarray, total: Any = None) -> Any:
    """Add ``sign * matrix @ vector`` to zeros or in place, in the matrix's own precision."""
    total = np.zeros(len(matrix), matrix.dtype) if total is None else total
    gemv, (matrix, flipped) = _GEMV[total.dtype.char], as_fortran(matrix)
    return gemv(sign, matrix, vector, 1.0, total, trans=flipped, overwrite_y=1)


def as_fortran(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return it or its transpose, whichever BLAS takes without a copy; and if it is the latter."""
    return (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)


def symmetric_times(upper: Array, vector: Array) -> Array:
    return blas.dsymv(1.0, upper, vector)


def product(left: Array, right: Array) -> Array:
    """Return ``left @ right`` in C order."""
    if right.flags.f_contiguous:
        return product_with_transposed(left, right.T)
    return blas.dgemm(1.0, right.T, left.T).T


def product_with_transposed(left: Array, right: Array) -> Array:
    """Return ``left @ right.T`` in C order."""
    return blas.dgemm(1.0, right.T, left.T, trans_a=1).T


def inner(left: Array, right: Array) -> Array:
    """Return ``left.T @ right`` for two tall matrices."""
    return blas.dgemm(1.0, left.T, right.T, trans_b=1)


def multiplier(right: Array) -> Callable[[Array], Array]:
    """Return ``left -> left @ right``, at half the cost if `right` is triangular."""
    if right.shape[1] < NARROW:
        return lambda left: product_with_transposed(right.T, left).T
    if right.shape[0] == right.shape[1] and 0 in (bands := bandwidth(right)):
        flipped = right.flags.c_contiguous  # then BLAS takes its transpose without a copy
        matrix, lower = (right.T, bands[1] > 0) if flipped else (right, bands[0] > 0)
        return lambda left: blas.dtrmm(1.0, matrix, left.T, lower=lower, trans_a=not flipped).T
    return lambda left: product(left, right)


def add_gram(upper: Array, rows: Array, sign: float = 1.0) -> Array:
    """Add ``sign * rows.T @ rows`` to the upper triangle of a Fortran matrix, in place."""
    if not len(rows):
        return upper
    return blas.dsyrk(sign, rows.T, beta=1.0, c=upper, overwrite_c=1)


def outer(matrix: Array) -> Array:
    """Return ``matrix @ matrix.T`` in C order, at half the cost of a general product."""
    upper = blas.dsyrk(1.0, matrix.T, trans=1)
    whole = np.add(upper, upper.T, order="C")
    np.fill_diagonal(whole, upper.diagonal())
    return whole


def zeros_square(size: int) -> Array:
    return np.zeros((size, size), order="F")


def symmetric(upper: Array) -> Array:
    """Fill in the lower triangle."""
    return np.triu(upper) + np.triu(upper, 1).T


def cholesky(upper: Array, ridge: float = 0.0, overwrite: bool = False) -> Array | None:
    """Return R with ``R.T @ R = matrix + ridge * I``, or None if there is none."""
    shifted = upper if overwrite else np.array(upper, order="F")
    if ridge:
        shifted.flat[:: len(upper) + 1] += ridge
    potrf = lapack.spotrf if shifted.dtype == np.float32 else lapack.dpotrf
    factor, failed = potrf(shifted, overwrite_a=1)
    return None if failed else factor


def regular_factor(upper: np.ndarray, least: float) -> np.ndarray | None:
    """Return Cholesky's factor, if no eigenvalue is below `least`. This overwrites `upper`."""
    factor = cholesky(upper, overwrite=True)
    return factor if factor is not None and smallest_eigenvalue(factor) > least else None


def damped_cholesky(upper: Array, ridge: float) -> Array:
    """Factor a semidefinite matrix, raising the ridge until rounding allows it."""
    while (factor := cholesky(upper, ridge)) is None:
        ridge = max(100 * ridge, 1e-14)
    return factor


def cholesky_solve(factor: Array, vector: Array) -> Array:
    return lapack.dpotrs(factor, vector)[0]


def smallest_eigenvalue(factor: Array) -> float:
    """Estimate the least eigenvalue of ``factor.T @ factor``, usually from below.

    LAPACK's estimate can miss the difference of two columns altogether, but then a pivot shows it.
    """
    pocon = lapack.spocon if factor.dtype == np.float32 else lapack.dpocon
    return min(float(pocon(factor, 1.0)[0]), float(factor.diagonal().min()) ** 2)


def triangular_inverse(factor: Array) -> Array:
    return lapack.dtrtri(factor)[0]


def eigen(upper: Array) -> tuple[Array, Array]:
    """Decompose a symmetric matrix. SciPy's default driver can fail on repeated eigenvalues."""
    return eigh(upper, lower=False, driver="evd", check_finite=False)


def singular(matrix: Array) -> tuple[Array, Array]:
    """Return the left vectors and the values. The fast driver can fail to converge."""
    try:
        return svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:
        return svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]


def null_space(upper: Array) -> Array:
    """Return orthonormal columns that span the null space of a Hessian."""
    values, vectors = eigen(upper)
    return vectors[:, values <= NULL_EIGENVALUE]


def inverse_root(upper: Array, factor: Array | None = None) -> Array:
    """Return M with ``M @ M.T`` the (pseudo-)inverse of a Hessian, whose factor may be known."""
    factor = cholesky(upper) if factor is None else factor
    if factor is not None and smallest_eigenvalue(factor) > NULL_EIGENVALUE:
        return triangular_inverse(factor)
    values, vectors = eigen(upper)
    kept = values > NULL_EIGENVALUE
    return vectors * (kept / np.sqrt(np.where(kept, values, 1.0)))


def whitening(upper: Array) -> tuple[Array, Array]:
    """Return what makes columns with this Gram matrix orthonormal, and the eigenvalues it keeps."""
    values, vectors = eigen(upper)
    kept = values > NULL_EIGENVALUE
    return np.ascontiguousarray(vectors[:, kept] / np.sqrt(values[kept])), values[kept]


def orthonormal_rows(rows: Array) -> Array:
    """Return orthonormal rows that span the same space as these independent ones."""
    used = np.flatnonzero(rows.any(axis=0))
    if len(used) == len(rows):  # as for the last rows of a triangle, such as those of the slopes
        return (used[:, None] == np.arange(rows.shape[1])).astype(float)
    return qr(rows.T, mode="economic")[0].T


def row_squares(matrix: np.ndarray) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


def group_sums(matrix: Array, weights: Array, groups: Indices) -> Array:
    """Sum the weighted rows of each group."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1))) @ matrix


def inverse_power(upper: Array, power: float, floor: float = NULL_EIGENVALUE) -> Array:
    """Invert a Hessian. A direction with no curvature gets a vast variance, not none."""
    values, vectors = eigen(upper)
    return product(vectors / np.maximum(values, floor) ** power, vectors.T)


def square_root(upper: Array) -> Array:
    """Return M with ``M @ M.T`` the matrix, less any part that is negative."""
    values, vectors = eigen(upper)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def sandwich_root(hessian: Array, meat: Array, floor: float = NULL_EIGENVALUE) -> Array:
    bread, half = cholesky(hessian), cholesky(meat)
    if bread is None or half is None or smallest_eigenvalue(bread) < max(floor, 1e-6):
        return product(inverse_power(hessian, 1.0, floor), square_root(meat))
    return np.ascontiguousarray(cholesky_solve(bread, half.T))


def without(directions: Array, matrix: Array) -> Array:
    """Take some orthonormal rows out of a matrix's columns."""
    if not len(directions):
        return matrix
    return matrix - product(directions.T, product(directions, matrix))
