"""Linear algebra: the design in orthonormal coordinates, and what is asked of its rows."""

from robustm._core.algebra.basis import Basis
from robustm._core.algebra.linalg import ALONE, Array, Indices, Mask, Single, row_blocks
from robustm._core.algebra.probes import Probes
