"""From a formula and a table, or from arrays, to the numbers that a fit needs.

A formula is read by `tokens` and `syntax`, and expanded by `terms`. `evaluate` computes each
of its variables, and records a recipe that `recipes` replays on new data. `rows` chooses the
rows, `columns` lays out the matrix, and `matrix` fills it. Only `engine` imports formulaic.
"""

from robustm._design.after_fit import group_codes, new_weights
from robustm._design.arrays import array_design
from robustm._design.build import build_design
from robustm._design.constraints import parse_constraints
from robustm._design.encoders import Encoder, encoder_from_state
from robustm._design.records import Design, Layout
from robustm._design.rows import RowsUsed

__all__ = [
    "Design",
    "Encoder",
    "Layout",
    "RowsUsed",
    "array_design",
    "build_design",
    "encoder_from_state",
    "group_codes",
    "new_weights",
    "parse_constraints",
]
