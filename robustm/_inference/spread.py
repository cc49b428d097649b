"""How the noise's spread varies from row to row.

The log of the spread is a ridge regression on the rank of the fitted value, its square, the
standardised columns and their distances from the mean. The ridge is chosen by leave-one-out
error, so under even noise the spread comes out flat.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustm._core.algebra import Array, counted, linalg, row_blocks
from robustm._core.linearisation import Linearisation, pooled_variance
from robustm._inference.noise_sums import telling_columns

# Set by tests/studies/real_tables.py.
_CAP = 4.0  # in spreads: a larger residual says no more of its row's spread
_CLIP = 3.0  # in standard deviations of a column
_BLOCKS = (2.0, 0.5)  # the weights of the fitted value and of the distances, beside the columns'
_RIDGES = np.geomspace(1e5, 1.0, 21)
_ROUNDS = 6
_DOUBT = 0.5
_MOST_CELLS = 2**22  # beyond this, an even share of the rows is enough to learn from


@dataclass(frozen=True)
class Spread:
    theta: Array
    knots: Array  # quantiles of the fitted values
    blur: float
    to_columns: Array  # takes a row of Q to standardised columns
    centre: Array  # of those columns
    coefficients: Array
    bounds: tuple[float, float]  # on the log spread, which is not extrapolated

    def __call__(self, q: Array, weights: Array | float = 1.0) -> Array:
        """Return the relative spread at these unweighted rows, whatever their weights."""
        fitted = linalg.times(q, self.theta)
        parts = [self.features(q[b], fitted[b]) @ self.coefficients for b in row_blocks(*q.shape)]
        return np.exp(np.clip(np.concatenate(parts), *self.bounds))

    def features(self, q: Array, fitted: Array) -> Array:
        # An exact rank would sort the rows of a level by their own residuals.
        rank = 2 * np.tanh((fitted[:, None] - self.knots) / self.blur).mean(axis=1)
        columns = np.clip(linalg.product(q, self.to_columns) - self.centre, -_CLIP, _CLIP)
        curve = _BLOCKS[0] * np.column_stack([rank, rank**2 / 2])
        return np.column_stack([curve, columns, _BLOCKS[1] * np.abs(columns)])


def learn_spread(
    fit: Linearisation,
    q: Array,
    fitted: Array,
    resid: Array,
    counts: Array | None,
    certain: bool,
    mean_weight: float,
) -> tuple[Spread, Array]:
    """Return the model, and each of these rows' spread as learnt without that row.

    Unless the noise is `certain` to be uneven, the model is drawn halfway to a flat one.
    """
    order = np.lexsort([resid, fitted])
    ends = np.arange(1.0, len(q) + 1) if counts is None else counts[order].cumsum()
    n = round(ends[-1])
    stride = max(min(n * fit.p // _MOST_CELLS, n // (20 * fit.p)), 1)
    copies = counted.thinned(ends, stride)
    used, copies = order[copies > 0], copies[copies > 0]
    columns = linalg.product(q[used], fit.basis.factor)
    centre, size = np.average(columns, 0, copies), np.abs(columns).max(axis=0)
    deviation = np.sqrt(np.average((columns - centre) ** 2, 0, copies))
    fourth = np.average((columns - centre) ** 4, 0, copies)
    behind = copies.sum() * deviation**4 / np.maximum(fourth, 1e-300)
    telling = telling_columns(behind, deviation > 1e-9 * size, n)
    scaling = np.divide(1, deviation, out=np.zeros(fit.p), where=telling)
    standard = (fit.basis.factor * scaling, centre * scaling)
    knots = counted.quantile(fitted, np.linspace(0.03, 0.97, 16), counts)
    # The pooled variance is that of a row of weight 1, which depends on the weights' unit.
    uncertainty = (pooled_variance(fit) / mean_weight * fit.p / n) ** 0.5
    blur = max((knots[-1] - knots[0]) / 10, uncertainty)
    model = Spread(fit.theta, knots, blur, *standard, np.empty(0), (0.0, 0.0))
    features = model.features(q[used], fitted[used])
    means = np.average(features, 0, copies)
    coefficients, left_out = _ridge_on_logs(features - means, np.abs(resid[used]), copies)
    trust = 1.0 if certain else _DOUBT
    coefficients, left_out = trust * coefficients, trust * (left_out + means @ coefficients)
    bounds = float(left_out.min()), float(left_out.max())
    model = replace(model, coefficients=coefficients, bounds=bounds)
    own = model(q)
    own[used] = np.exp(left_out)
    return model, own


def _ridge_on_logs(features: Array, sizes: Array, copies: Array) -> tuple[Array, Array]:
    """Fit log E(size) by Fisher scoring; return its slopes, and leave-one-out values about 0."""
    n, width = copies.sum(), features.shape[1]
    gram = linalg.add_gram(linalg.zeros_square(width), features * np.sqrt(copies)[:, None])
    values, vectors = linalg.eigen(gram)
    scores = linalg.product(features, vectors)
    gains = 1 / (np.maximum(values, 0.0)[:, None] + _RIDGES)
    room = 1 - 1 / n - linalg.product(scores**2, gains)
    usual = float(counted.quantile(sizes, 0.6, copies)) or linalg.dot(copies, sizes) / n
    logs = np.full(len(sizes), np.log(usual))
    for _ in range(_ROUNDS):
        working = logs + np.minimum(sizes / np.exp(logs), _CAP) - 1
        level = linalg.dot(copies, working) / n
        slopes = gains * linalg.transposed_times(scores, copies * (working - level))[:, None]
        errors = (working - level)[:, None] - linalg.product(scores, slopes)
        # The best ridge for the error flattens the extremes, where coverage is at stake.
        losses = linalg.transposed_times(np.square(errors / room), copies)
        best = min(int(losses.argmin()) + 1, len(_RIDGES) - 1)
        logs = working - errors[:, best]
    return vectors @ slopes[:, best], working - level - errors[:, best] / room[:, best]
