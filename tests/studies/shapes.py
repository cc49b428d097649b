"""Time of the default call at every shape, over one converged fit of scikit-learn's.

    python -m tests.studies.shapes [grid small others correlated uneven]

Run it with nothing else running. `others` confirms the grid on further shapes.
"""

import sys
import time

import numpy as np
from sklearn.linear_model import HuberRegressor

import robustm as rm
from robustm._core.algebra.basis import orthonormalise
from tests.studies.panels import timed
from tests.studies.settings import print_header, print_row
from tests.studies.speed import peak_bytes

GRID = [
    *[(1500, 400), (4000, 1200), (10_000, 10), (10_000, 1000), (30_000, 50), (50_000, 300)],
    *[(100_000, 5), (200_000, 100), (1_000_000, 20)],
]
SMALL = [(1000, 5), (1000, 50), (3000, 20), (5000, 150)]
OTHERS = [(2500, 800), (25_000, 600), (75_000, 15), (300_000, 40)]


def draw(n, p, correlation, growth):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    for j in range(2, p if correlation else 0):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    X[:, 0] = 1.0
    return X, X @ rng.normal(size=p) / np.sqrt(p) + rng.standard_t(2, n) * np.exp(growth * X[:, 1])


def measure(X, y):
    """Return the peer's time, and over that: ours, with the summary, with no search, and Q."""
    slopes, best = np.ascontiguousarray(X[:, 1:]), [rm.rlm_adaptive_fit(X, y).threshold]

    def peer():
        assert HuberRegressor(alpha=0, max_iter=10_000).fit(slopes, y).n_iter_ < 10_000

    def fit():
        return rm.rlm_adaptive_fit(X, y).conf_int()

    def summary():
        return str(rm.rlm_adaptive_fit(X, y).summary())

    def told():
        return rm.rlm_adaptive_fit(X, y, grid=best).conf_int()

    def orthonormal():
        return orthonormalise(X, None, 0, [""] * X.shape[1])

    times = []
    for work in (peer, fit, summary, told, orthonormal):
        time.sleep(0.2)  # a BLAS pool spins for a while, and would slow the next side's
        times.append(timed(work, 15 if X.size < 1e6 else 3))
    return times[0], *(x / times[0] for x in times[1:]), peak_bytes(summary) / X.nbytes


def table(shapes, correlation=0.0, growth=0.0):
    ratios = (
        "fit and intervals",
        "with the summary",
        "threshold given",
        "orthonormal design alone",
    )
    print_header("n x p", "scikit-learn (s)", *ratios, "peak memory / design")
    found = []
    for n, p in shapes:
        found.append(measure(*draw(n, p, correlation, growth)))
        print_row(f"{n:,} x {p}", f"{found[-1][0]:.3g}", *(f"{x:.2f}" for x in found[-1][1:]))
    means = np.exp(np.log(found).mean(axis=0))
    print_row("geometric mean", "", *(f"{x:.2f}" for x in means[1:]))


PARTS = {
    "grid": lambda: table(GRID),
    "small": lambda: table(SMALL),
    "others": lambda: table(OTHERS),
    "correlated": lambda: table(OTHERS, correlation=0.9),
    "uneven": lambda: table(OTHERS, growth=0.5),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
