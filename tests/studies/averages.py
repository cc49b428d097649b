"""The family-wise size of pairwise tests after tuning, and how the averages' time grows.

python -m tests.studies.averages [size] [time]
"""

import sys
import timeit
import warnings
import zlib

import numpy as np
import pandas as pd

import robustm as rm
from tests.studies.settings import NOISES, print_header, print_row, replicate

# The rows in each level, and the further covariates.
DESIGNS = [
    ((20, 20, 20, 20), 0),
    ((10, 15, 30, 45), 2),
    ((10,) * 6, 1),
    ((8, 8, 8), 0),
    ((100,) * 5, 3),
    ((40,) * 4, 50),
]


def any_rejected(design, noise, replication):
    """Tell whether Tukey's method finds a false difference, and Bonferroni's, and so Holm's."""
    sizes, covariates = design
    rng = np.random.default_rng([zlib.crc32(f"pairs {design} {noise}".encode()), replication])
    X = rng.normal(size=(sum(sizes), covariates))
    data = pd.DataFrame(X).add_prefix("x").assign(g=np.repeat(list("abcdef")[: len(sizes)], sizes))
    with warnings.catch_warnings(action="ignore"):
        fit = rm.rlm_adaptive("y ~ .", data.assign(y=X.sum(axis=1) + NOISES[noise](rng, len(X))))
    least = fit.avg_comparisons("g", pairwise=True, adjust="bonferroni").p_value.min()
    if not 0.05 <= least < 0.1:  # Tukey's p-value is slow, and lies a little below Bonferroni's
        return least < 0.05, least < 0.05
    return fit.avg_comparisons("g", pairwise=True, adjust="tukey").p_value.min() < 0.05, False


def size():
    noises = list(NOISES)[:5]
    print_header("rows in each level", "covariates", *noises)
    for design in DESIGNS:
        rates = (replicate(any_rejected, 2000, design, noise).mean(axis=0) for noise in noises)
        print_row(*design, *(f"{tukey:.3f}, {holm:.3f}" for tukey, holm in rates))


def time():
    print_header("rows", "slopes", "means of 50 levels", "their 1225 pairs")
    for n in (10_000, 100_000, 1_000_000):
        rng = np.random.default_rng(0)
        data = {"x": rng.normal(size=n), "g": rng.integers(50, size=n), "y": rng.normal(size=n)}
        fit = rm.rlm("y ~ ns(x, 3) + factor(g)", data, loss="squared")
        asks = (
            fit.avg_slopes,
            lambda fit=fit: fit.avg_predictions(at="g"),
            lambda fit=fit: fit.avg_comparisons("g", pairwise=True),
        )
        print_row(n, *(min(timeit.repeat(ask, number=1, repeat=3)) for ask in asks))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("size", "time"):
        {"size": size, "time": time}[name]()
