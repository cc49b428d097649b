"""Driscoll and Kraay's covariance, for periods that each hold several rows.

The rows of a period may depend on each other in any way, and on those of nearby periods. Clustering
by stretches of time, averaged over where the stretches begin, weighs the periods' sums of scores by
Bartlett's kernel. It also brings the jackknife and the degrees of freedom of clusters.
"""

import math

import numpy as np

from robustm._core.algebra import Array, Indices
from robustm._core.linearisation import Linearisation
from robustm._inference.clusters import Clustered, clustered
from robustm.exceptions import DataError

FEW_PERIODS = 30
_LEAST_PERIODS = 10
_STARTS = 3  # the places at which the stretches begin, to average over


def repeats(time: Array | None) -> bool:
    return time is not None and len(np.unique(time)) < len(time)


def stretches_of_periods(time: Array, start: int = 0) -> Indices:
    """The last stretch runs on into the first periods, so that all are as long."""
    periods = np.unique(time, return_inverse=True)[1]
    count = int(periods.max()) + 1
    stretches = round(math.sqrt(count))  # more would miss shocks that last; see tests/studies
    return (periods + start * count // (stretches * _STARTS)) % count * stretches // count


def over_periods(fit: Linearisation, time: Array) -> Clustered:
    if (count := len(np.unique(time))) < _LEAST_PERIODS:
        raise DataError(
            f"Times that repeat get Driscoll-Kraay errors, which need at least {_LEAST_PERIODS} "
            f"periods, but there are {count}. Pass groups= with the unit, and leave time out."
        )
    each = [clustered(fit, stretches_of_periods(time, start)) for start in range(_STARTS)]
    roots = [x.root for x in each if x.root is not None]
    alone = np.vstack([x.alone for x in each])
    return each[0]._replace(
        root=np.hstack(roots) / math.sqrt(_STARTS) if roots else None,
        shares=tuple(shares for x in each for shares in x.shares),
        alone=alone,
    )
