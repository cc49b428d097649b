"""From a formula and a table, or from arrays, to the numbers that a fit needs.

A formula is read by `tokens` and `syntax`, and expanded by `terms`. `evaluate` computes each
of its variables, and records a recipe that `recipes` replays on new data. `rows` chooses the
rows, `columns` lays out the matrix, and `matrix` fills it. Only `engine` imports formulaic.

For a table in partitions, `request` resolves the names, `scan` makes a `survey` of each partition,
`learn` builds the model from their sum, and `coder` then fills one partition's matrix at a time.
"""

from robustm._design.arrays import array_design
from robustm._design.build import build_design
from robustm._design.coder import Coder, Part, group_keys
from robustm._design.constraints import parse_constraints
from robustm._design.encoders import Encoder, NewDesign, encoder_from_state
from robustm._design.learn import TableDesign, learn_design
from robustm._design.records import Cells, Design, Layout, Term
from robustm._design.rows import RowsUsed, group_codes, new_weights

__all__ = [
    "Cells",
    "Coder",
    "Design",
    "Encoder",
    "Layout",
    "NewDesign",
    "Part",
    "RowsUsed",
    "TableDesign",
    "Term",
    "array_design",
    "build_design",
    "encoder_from_state",
    "group_codes",
    "group_keys",
    "learn_design",
    "new_weights",
    "parse_constraints",
]
