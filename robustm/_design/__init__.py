"""From a formula and a table, or from arrays, to the numbers that a fit needs.

`language` reads the formula, and `data` the table. `expressions` computes each variable, and
records a recipe that repeats it on new data. `model` chooses the rows and fills the matrix.
`build` and `arrays` take those steps in turn. `averaging` answers questions of a finished fit.
Only `engine` imports formulaic.
"""

from robustm._design import clocks, spare_columns
from robustm._design.after_fit import group_codes, new_weights, times
from robustm._design.arrays import array_design
from robustm._design.averaging.means import Averager, Means, Population, settings_of
from robustm._design.averaging.predictors import Predictor, Values
from robustm._design.build import build_design
from robustm._design.language.constraints import parse_constraints, read_constraints
from robustm._design.model.absorbed import AbsorbedFactor
from robustm._design.model.cautions import Caution
from robustm._design.model.encoders import Encoder, FormulaEncoder, encoder_from_state
from robustm._design.model.panel import Panel
from robustm._design.model.probes import level_probes
from robustm._design.model.records import Design, Layout
from robustm._design.model.row_options import names_of
from robustm._design.model.selection import RowsUsed
from robustm._design.model.staggered import Staggered
