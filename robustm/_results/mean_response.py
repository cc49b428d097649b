"""The uncertainty of a prediction, which unlike a difference includes the fit's overall height."""

from typing import Any

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._inference.covariance import Covariance
from robustm._results import absorbed
from robustm._results.fitted import Fitted


def uncertainty(fit: Fitted, rows: Array, levels: Any) -> tuple[Array, Array]:
    """Return the standard errors and degrees of freedom; `levels` are of absorbed effects."""
    if levels is not None:
        return absorbed.uncertainty(fit, rows, levels, _judged)
    if fit.cov.alone is None:
        return fit.cov.errors(rows), fit.cov.degrees(rows)
    return _judged(fit.cov, rows, _average(fit))


def _average(fit: Fitted) -> Array:
    """Return the mean row of the design, up to a multiple."""
    seen = fit.inspected
    held = seen.estimate.held
    mean = held.rows.project(held.presence**2 * seen.root_weights)[None]
    return mean if fit.partitioned is None else seen.estimate.basis.design(mean)


def _judged(cov: Covariance, rows: Array, average: Array) -> tuple[Array, Array]:
    """Where the `average` row rests on single clusters, withhold all that share in that part.

    The covariance lets a small share pass, as measured under independent noise. But noise that
    persists within the clusters goes into their own effects, and can make that share the largest.
    """
    errors, df = cov.errors(rows), cov.degrees(rows)
    if cov.alone is None or not (cov.counts_clusters and cov.withholds(average)[0]):
        return errors, df
    unshown = linalg.transposed_times(cov.alone, linalg.times(cov.alone, average[0]))
    shares = linalg.times(rows, unshown / linalg.norm(unshown)) ** 2
    withheld = shares > 1e-12 * linalg.row_squares(rows)
    return np.where(withheld, np.nan, errors), np.where(withheld, np.nan, df)
