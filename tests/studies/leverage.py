"""Mistakes in one predictor of a real table, and clean tables that should be left alone.

python -m tests.studies.leverage [--held-out] [spoilt whole model cost]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import robustm as rm
from robustm._core.rows.arrays import Arrays
from robustm._design import build_design
from robustm._leverage.screen import bad_points
from tests.studies.dependent import generator
from tests.studies.grouped import load
from tests.studies.real_tables import TABLES
from tests.studies.settings import NOISES, print_header, print_row, replicate

MISTAKES = {"none": lambda x: x, "times ten": lambda x: 10 * x, "-999": lambda x: 0 * x - 999}


def tuned(X, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return rm.rlm_adaptive_fit(X, y, **options)


def shuffled(package, item, formula):
    """Return up to 20,000 rows, and the measurements that enter as they are."""
    design = build_design(formula, load(package, item))
    rows, names = generator("rows", 0).permutation(len(design.y))[:20_000], design.layout.columns
    X = design.X[rows]
    plain = [j for j, x in enumerate(names) if "(" not in x and sum(x in y for y in names) == 1]
    return X, design.y[rows], [j for j in plain if len(np.unique(X[:, j])) > 10]


def on_a_table(table, draws):
    X, y, measured = shuffled(*table)
    truth, found = tuned(X, y, leverage_points="keep", cov_type="rhat").params.to_numpy(), []
    for k in range(draws if measured else 0):
        rng, j = generator("mistakes", table[1], k), measured[k % len(measured)]
        rows, others = np.split(rng.permutation(len(y)), [400])
        clean = tuned(X[rows], y[rows], leverage_points="keep").params.fillna(0).to_numpy()
        wrong = rng.choice(400, (4, 8, 20)[k % 3], replace=False)
        for mistake, spoil in MISTAKES.items():
            own = X[rows]
            own[wrong, j] = spoil(own[wrong, j])
            for points in ("auto", "keep"):
                fit = tuned(own, y[rows], leverage_points=points)
                (low, high), slopes = fit.conf_int().to_numpy().T, fit.params.fillna(0).to_numpy()
                errors = [np.abs(y[others] - X[others] @ x).mean() for x in (slopes, clean)]
                whole, sample = ((low <= x) & (x <= high) for x in (truth, clean))
                shares = whole[1:][np.isfinite(low[1:])].mean(), whole[j], sample[j]
                found.append((mistake, points, bool(fit.set_aside), errors[0] / errors[1], *shares))
    return found


def spoilt(which, draws=15):
    found = Parallel(n_jobs=-1)(delayed(on_a_table)(table, draws) for table in TABLES[which])
    names = ["changes", "error", "covers all slopes", "the spoilt one", "its clean estimate"]
    table = pd.DataFrame([x for each in found for x in each], columns=["mistake", "points", *names])
    print_header("mistake", "leverage_points", "fits", *names)
    for keys, each in table.groupby(["mistake", "points"], sort=False):
        print_row(*keys, len(each), *each[names].mean())


def whole(which):
    print_header("table", "rows", "set aside")
    for table in TABLES[which]:
        X, y, _ = shuffled(*table)
        if count := len(tuned(X, y, cov_type="rhat").set_aside):
            print_row(table[1], len(y), count)


def changes(n, p, noise, replication):
    rng = generator("paper", n, p, noise, replication)
    X = rng.normal(size=(n, p))
    y = X @ rng.normal(size=p) * (replication % 2) + NOISES[noise](rng, n)
    return bad_points(Arrays(X, y, ["x"] * (p + 1))) is not None


def model(_, draws=1000):
    print_header("n x p", *(noises := ("normal", "t(2)", "Cauchy")))
    for n, p in [(21, 4), (50, 5), (50, 40), (100, 50), (300, 6), (200, 160), (2000, 20)]:
        print_row(f"{n} x {p}", *(replicate(changes, draws, n, p, x).mean() for x in noises))


def cost(_):
    print_header("n x p", "the search, over the fit")
    for n, p in [(100, 3), (1500, 400), (10_000, 10), (30_000, 50), (4000, 1200), (10**6, 20)]:
        rng, seconds = generator("cost", n), np.zeros((5, 2))
        X, y = rng.normal(size=(n, p)), rng.standard_t(2, n)
        for each in seconds:
            start = time.perf_counter()
            bad_points(Arrays(X, y, ["x"] * (p + 1)))
            middle = time.perf_counter()
            tuned(X, y, leverage_points="keep")
            each[:] = middle - start, time.perf_counter() - middle
        print_row(f"{n} x {p}", np.divide(*seconds.min(axis=0)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (spoilt, whole, model, cost)}
    for name in [x for x in sys.argv[1:] if x != "--held-out"] or parts:
        parts[name]("held out" if "--held-out" in sys.argv else "tuning")
