"""The design and its response: one interface, for dense columns and for absorbed effects."""

from robustm._core.rows.dense.rows import DenseRows
from robustm._core.rows.interface import Additive, Normal, Quadratic, Rows, RowSource, T
