"""Time of the default call at every shape, over one converged fit of scikit-learn's.

    python -m tests.studies.shapes [bounds grid small others correlated uneven]

Run it with nothing else running. `others` confirms the grid on further shapes.
"""

import sys
import time
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from scipy.linalg import blas, lapack
from sklearn.linear_model import HuberRegressor

import robustm as rm
from robustm._core.algebra.basis import orthonormalise
from robustm._inference.risk import good_thresholds
from tests.studies.panels import SLOPES, panel, timed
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


def inside_blas(work):
    """Return the seconds in BLAS and LAPACK: for products of n p^2 or p^3, and for the others."""
    spent = [0.0, 0.0]

    def clocked(routine, which):
        def run(*arguments, **options):
            start = time.perf_counter()
            found = routine(*arguments, **options)
            spent[which] += time.perf_counter() - start
            return found

        return run

    routines = [(blas, x, 0) for x in ("dsyrk", "dtrmm", "strmm")]
    routines += [(lapack, x, 0) for x in ("dpotrf", "dpotri", "dtrtri")]
    with ExitStack() as stack:
        for module, name, which in [*routines, (blas, "dgemv", 1), (blas, "dgemm", 1)]:
            stack.enter_context(
                mock.patch.object(module, name, clocked(getattr(module, name), which))
            )
        work()
    return spent


def summary_parts(fit):
    """Return the seconds of each check that a summary makes, and of all that is left."""
    fitted, beside = fit._fit, fit._beside
    works = (
        lambda: fitted.influence,
        lambda: beside.classical_risk,
        lambda: good_thresholds(fitted.estimate, fitted.relative_risk_se),
        lambda: beside.pulled,
        lambda: str(fit.summary()),
    )
    return np.array([timed(work, 1) for work in works])


def bounds():
    """What the fit would cost if all but BLAS were free; and the summary's parts, over the fit."""
    checks = "leave-one-out", "classical fit", "threshold range", "far rows", "the rest"
    print_header("n x p", "products", "passes", "both", *checks)
    found = []
    for n, p in GRID:
        X, y = draw(n, p, 0.0, 0.0)
        peer, own = measure(X, y)[:2]
        fit = partial(rm.rlm_adaptive_fit, X, y)
        spent = np.min([inside_blas(fit) for _ in range(3)], axis=0) / peer
        parts = np.min([summary_parts(fit()) for _ in range(3)], axis=0) / (own * peer)
        found.append([*spent, spent.sum(), *parts])
        print_row(f"{n:,} x {p}", *(f"{x:.2f}" for x in found[-1]))
    print_row("geometric mean", *(f"{x:.2f}" for x in np.exp(np.log(found).mean(axis=0))))
    for units, periods in [(2000, 10), (20_000, 10), (3000, 60)]:
        data = panel(np.random.default_rng(0), units, periods)
        fit = partial(rm.rlm_adaptive, f"{SLOPES} | unit + year", data, groups="unit")
        parts = np.min([summary_parts(fit()) for _ in range(3)], axis=0) / timed(fit, 3)
        print_row(f"{units:,} units x {periods}", "", "", "", *(f"{x:.2f}" for x in parts))


PARTS = {
    "bounds": bounds,
    "grid": lambda: table(GRID),
    "small": lambda: table(SMALL),
    "others": lambda: table(OTHERS),
    "correlated": lambda: table(OTHERS, correlation=0.9),
    "uneven": lambda: table(OTHERS, growth=0.5),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
