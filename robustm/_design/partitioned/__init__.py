"""The model of a table in partitions: the one that `build_design` gives the whole table.

`spec` resolves the names, `scan` makes a `summary` of each partition, `learn` builds the model
from their sum, and `coder` then fills one partition's matrix at a time.
"""

from robustm._design.partitioned.coder import CellSizes, Coder, PartitionDesign, group_keys
from robustm._design.partitioned.learn import learn_design
