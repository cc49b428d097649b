"""Why a quantile's fit is exact: most often, it sits on a heap of equal responses."""

import numpy as np

from robustm._display.wording import quantile_advice
from robustm._results.fitted import Fitted


def exact_quantile_advice(fit: Fitted, tau: float) -> str:
    seen = fit.inspected
    held, inside = seen.estimate.held, seen.estimate.inside
    response = seen.response_values()
    # Weights and offsets leave rounding error in values that were equal.
    size = float(np.abs(response[inside]).max(initial=0.0)) or 1.0
    steps = np.round(response / size, 10)
    values, codes = np.unique(steps[inside], return_inverse=True)
    counts = np.bincount(codes, held.rows.counted(np.ones(len(inside)))[inside])
    share, name = held.mean(inside), fit.layout.response
    if inside.all() or 2 * len(values) > counts.sum():
        return quantile_advice.on_a_plane(share)
    if counts.max() < 0.9 * counts.sum():
        return quantile_advice.on_a_heap(tau, name, None, share)
    heap = steps == values[counts.argmax()]
    value = float(np.median(response[heap])) if values[counts.argmax()] else 0.0
    return quantile_advice.on_a_heap(tau, name, value, held.mean(heap))
