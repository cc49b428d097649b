"""Time and memory of whole tuned fits, beside untuned peers on the same data in the same run.

Run from the repository's root, with nothing else running:
python -m tests.studies.speed [CASE ...] [--slow-peers] [--profile]
"""

import argparse
import compileall
import cProfile
import pstats
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import HuberRegressor

import robustm
from tests.studies.settings import print_header, print_row

PAPER_GRID = np.logspace(0, 1, 101)


@cache
def arrays(n, p, correlation=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    for j in range(1, p if correlation else 0):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X, X @ rng.normal(size=p) / np.sqrt(p) + rng.standard_t(2, n)


def ours(*data, fitter=robustm.rlm_adaptive_fit, **options):
    def run():
        fit = fitter(*data, **options)
        assert fit.converged
        return fit.conf_int()

    return run


def scikit_learn(X, y):
    def run():
        model = HuberRegressor(alpha=0, fit_intercept=False, max_iter=10_000).fit(X, y)
        assert model.n_iter_ < 10_000

    return run


def lstsq(X, y):
    return lambda: np.linalg.lstsq(X, y, rcond=None)


def statsmodels_rlm(build):
    def run():
        assert build().fit(maxiter=500).fit_history["iteration"] < 500

    return run


def r_seconds(call, X, y):
    """Return the time of a fit by R's own clock, so that starting R does not count."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        np.column_stack([X, y]).T.tofile(path)
        n, p = X.shape
        script = (
            f"d <- matrix(readBin(commandArgs(TRUE), 'double', {n * (p + 1)}), {n});"
            f"X <- d[, 1:{p}]; y <- d[, {p + 1}]; loadNamespace('{call.split(':')[0]}') -> quiet;"
            f"took <- system.time(fit <- {call})[['elapsed']];"
            "stopifnot(fit$converged); cat(took)"
        )
        return float(subprocess.check_output(["Rscript", "-e", script, path]))


def importing(modules):
    compileall.compile_dir(Path(robustm.__file__).parent, quiet=1)  # as pip does on installing
    return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)


def small_table():
    X, y = arrays(200, 4)
    data, formula = pd.DataFrame(X, columns=list("abcd")).assign(y=y), "y ~ a + b + c + d"
    peer = statsmodels_rlm(lambda: smf.rlm(formula, data))
    return ours(formula, data, fitter=robustm.rlm_adaptive), peer


def factor_table():
    rng = np.random.default_rng(0)
    level, x = rng.integers(500, size=100_000), rng.normal(size=100_000)
    y = x + rng.normal(size=500)[level] + rng.standard_t(2, 100_000)
    data = pd.DataFrame({"y": y, "x": x, "g": [f"g{i}" for i in level]})
    return ours("y ~ x + g", data, fitter=robustm.rlm_adaptive), lambda: smf.ols(
        "y ~ x + g", data
    ).fit()


def paper():
    return ours(*arrays(4000, 1200), grid=PAPER_GRID)


def tall(n=1_000_000):
    return ours(*arrays(n, 20))


# name: (what is compared, target, rounds, a function that returns both sides, the design's shape)
CASES = {
    "paper": (
        "4000 x 1200, 101 thresholds / scikit-learn",
        1.0,
        7,
        lambda: (paper(), scikit_learn(*arrays(4000, 1200))),
        (4000, 1200),
    ),
    "paper-lstsq": (
        "4000 x 1200, 101 thresholds / lstsq",
        3.0,
        3,
        lambda: (paper(), lstsq(*arrays(4000, 1200))),
        None,
    ),
    "correlated": (
        "AR 0.9 / independent predictors",
        1.3,
        5,
        lambda: (ours(*arrays(4000, 1200, 0.9), grid=PAPER_GRID), paper()),
        None,
    ),
    "smooth": (
        "4000 x 1200, pseudo-Huber / lstsq",
        6.0,
        3,
        lambda: (ours(*arrays(4000, 1200), loss="pseudo_huber"), lstsq(*arrays(4000, 1200))),
        (4000, 1200),
    ),
    "wide": (
        "4000 x 3200 / lstsq",
        4.0,
        3,
        lambda: (ours(*arrays(4000, 3200)), lstsq(*arrays(4000, 3200))),
        (4000, 3200),
    ),
    "tall": (
        "1,000,000 x 20 / scikit-learn",
        0.7,
        5,
        lambda: (tall(), scikit_learn(*arrays(1_000_000, 20))),
        (1_000_000, 20),
    ),
    "taller": (
        "10,000,000 / 1,000,000 x 20",
        12.0,
        3,
        lambda: (tall(10_000_000), tall()),
        (10_000_000, 20),
    ),
    "small": ("200 x 5, formula / statsmodels rlm", 1.0, 201, small_table, None),
    "factor": ("100,000 rows, 500 levels / statsmodels ols", 1.0, 3, factor_table, (100_000, 501)),
    "import": (
        "import / pandas, scipy.linalg, formulaic",
        1.2,
        31,
        lambda: (importing("robustm"), importing("pandas, scipy.linalg, formulaic")),
        None,
    ),
}


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def alternate(first, second, rounds):
    """Return both median times and the median ratio; taking turns shares the machine's noise."""
    times = []
    for _ in range(rounds):
        for run in (first, second):
            times.append(seconds(run))
            if times[-1] > 0.1:
                time.sleep(0.2)  # a BLAS pool spins for a while, and would slow the other side's
    ones, others = np.reshape(times, (-1, 2)).T
    return np.median(ones), np.median(others), np.median(ones / others)


def peak_bytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def profile(run):
    """Print each function's time with its callees', in seconds."""
    profiler = cProfile.Profile()
    profiler.runcall(run)
    pstats.Stats(profiler).strip_dirs().sort_stats("cumulative").print_stats(45)


def slow_peers(shapes):
    print_header("design", "robustm, tuned (s)", "statsmodels RLM (s)", "MASS::rlm (s)")
    for n, p in shapes:
        X, y = arrays(n, p)
        theirs = seconds(statsmodels_rlm(lambda X=X, y=y: sm.RLM(y, X)))
        in_r = (
            r_seconds("MASS::rlm(X, y, maxit = 500)", X, y) if shutil.which("Rscript") else "no R"
        )
        print_row(
            f"{n:,} x {p}", float(np.median([seconds(ours(X, y)) for _ in range(3)])), theirs, in_r
        )


def accuracy():
    errors = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(4000, 1200)), rng.standard_t(2, 4000)
        fit = robustm.rlm_adaptive_fit(X, y, grid=PAPER_GRID, rule="argmin")
        true = (fit.coef_path.to_numpy() ** 2).sum(axis=1)
        errors.append(np.abs(fit.path.risk / true - 1).mean())
    print(f"\nMean |R_hat / R - 1| along the path, 20 fits at 4000 x 1200: {np.mean(errors):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join([*CASES, "peers", "accuracy"]))
    parser.add_argument("--slow-peers", action="store_true", help="add 4000 x 1200 to the peers")
    parser.add_argument("--profile", action="store_true", help="also profile each case")
    options = parser.parse_args()
    names = options.cases or [*CASES, "peers", "accuracy"]
    warnings.simplefilter("error", robustm.RobustmWarning)
    print_header(
        "work / yardstick", "time (s)", "yardstick (s)", "ratio", "target", "peak / design"
    )
    for name in (name for name in names if name not in ("peers", "accuracy")):
        label, target, rounds, sides, shape = CASES[name]
        first, second = sides()
        peak = peak_bytes(first)  # also warms up
        mine, theirs, ratio = alternate(first, second, rounds)
        memory = f"{peak / (8 * shape[0] * shape[1]):.2f}" if shape else ""
        print_row(label, f"{mine:.3g}", f"{theirs:.3g}", f"{ratio:.2f}", f"{target:g}", memory)
        if options.profile:
            profile(first)
        arrays.cache_clear()
    if "peers" in names:
        slow_peers([(1000, 300), (100_000, 20)] + [(4000, 1200)] * options.slow_peers)
    if "accuracy" in names:
        accuracy()


if __name__ == "__main__":
    main()
