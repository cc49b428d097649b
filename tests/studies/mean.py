"""The typical response and the mean: how often the summary shows both, and how target="mean" does.

python -m tests.studies.mean [misses symmetric real_tables slopes trials normal]
"""

import functools
import json
import sys
import warnings
from pathlib import Path

import numpy as np

import robustm as rm
from robustm._design import build_design
from tests.studies.dependent import generator
from tests.studies.grouped import load
from tests.studies.real_tables import TABLES
from tests.studies.settings import NOISES, Setting, print_header, print_row, replicate

SKEWED = json.loads(Path(__file__).with_name("skewed.json").read_text())
ARMS = [(300, 0.5, 0.0), (300, 0.2, 0.0), (1000, 0.2, 0.7), (5000, 0.1, 0.9)]  # n, treated, zeros


def arrays(table):
    package, item, response, predictors = table
    design = build_design(f"{response} ~ {predictors}", load(package, item)[:100_000])
    return np.array(design.X), np.array(design.y)


def fitted(X, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return rm.rlm_adaptive_fit(X, y, **options)


def trial(values, n, treated, zeros, replication):
    """Return two arms of real responses, of which one is raised by 20%, and the mean's effect."""
    rng, arm = generator("trial", len(values), n, zeros, replication), np.arange(n) < treated * n
    y = rng.choice(values, n) * (rng.random(n) >= zeros) * (1 + 0.2 * arm)
    return np.c_[np.ones(n), arm], y, 0.2 * values.mean() * (1 - zeros)


def covered(fit, truth):
    low, high = fit.conf_int().to_numpy()[1:].T
    return (low <= truth) & (truth <= high)


def missed(values, n, replication):
    X, y, effect = trial(values, n, 0.5, 0.0, replication)
    fit = fitted(X, y)
    misses, warns = not covered(fit, effect)[0], "not_the_mean" in fit.diagnostics().flags
    return misses, warns, misses and not warns


def misses(draws=60):
    print_header("tables", "n", "misses", "shows the mean", "misses unshown", "worst table")
    for name, tables in SKEWED.items():
        responses = [arrays(table)[1] for table in tables]
        for n in (200, 1000, 5000):
            found = np.array([replicate(missed, draws, y, n).mean(axis=0) for y in responses])
            print_row(name, n, *found.mean(axis=0), found[:, 2].max())


def warns(setting, uneven, replication):
    X, y = setting.draw(setting.rng("symmetric", replication))
    fit = fitted(X, y * np.exp(uneven * X[:, 1].clip(-2, 2)))
    return "not_the_mean" in fit.diagnostics().flags


def symmetric(draws=150):
    print_header("setting", "even", "uneven")
    for n, p in [(50, 3), (300, 6), (200, 50), (3000, 4)]:
        for noise in ("normal", "t(2)", "Cauchy", "10% wide"):
            setting = Setting(n, p, noise)
            print_row(setting, *(replicate(warns, draws, setting, x).mean() for x in (0, 0.5)))


def real_tables():
    for name, tables in TABLES.items():
        fits = (rm.rlm_adaptive(x[2], load(*x[:2])[:20_000]) for x in tables)
        print(name, sum("not_the_mean" in x.diagnostics().flags for x in fits), "of", len(tables))


def against_squares(draw, replication):
    """Return the coverage, the squared errors and the log widths, ours and then least squares'."""
    X, y, truth = draw(replication)
    fits = fitted(X, y, target="mean"), fitted(X, y, loss="squared", cov_type="sandwich")
    return [
        [
            covered(x, truth),
            (x.params[1:] - truth) ** 2,
            np.log(np.ptp(x.conf_int().to_numpy()[1:], 1)),
        ]
        for x in fits
    ]


def summarised(label, draws_of_tables, draws):
    found = [replicate(against_squares, draws, draw).mean(axis=0) for draw in draws_of_tables]
    covers = np.array([x[:, 0].mean(axis=1) for x in found])
    errors = [np.mean(x[0, 1] / x[1, 1]) for x in found]
    width = np.exp(np.mean([np.mean(x[0, 2] - x[1, 2]) for x in found]))
    print_row(
        label, *covers.mean(axis=0), covers[:, 0].min(), np.median(errors), max(errors), width
    )


COLUMNS = "covers", "least squares covers", "worst", "error: median", "worst", "width"


def sample(X, y, truth, n, replication):
    rows = generator("slopes", len(y), n, replication).integers(len(y), size=n)
    return X[rows], y[rows], truth


def slopes(draws=120):
    print_header("tables, n", *COLUMNS)
    for name, tables in SKEWED.items():
        whole = [(X, y, np.linalg.lstsq(X, y)[0][1:]) for X, y in map(arrays, tables)]
        for n in (300, 2000):
            summarised(f"{name}, {n}", [functools.partial(sample, *x, n) for x in whole], draws)


def trials(draws=120):
    print_header("tables; n, treated, zeros", *COLUMNS)
    for name, tables in SKEWED.items():
        responses = [arrays(table)[1] for table in tables]
        for arms in ARMS:
            summarised(
                f"{name}; {arms}", [functools.partial(trial, y, *arms) for y in responses], draws
            )


def normal_table(n, p, replication):
    rng = generator("normal", n, p, replication)
    return np.c_[np.ones(n), rng.normal(size=(n, p - 1))], NOISES["normal"](rng, n), 0.0


def normal(draws=400):
    print_header("n x p", *COLUMNS)
    for shape in [(30, 3), (60, 10), (300, 6), (300, 100)]:
        summarised(shape, [functools.partial(normal_table, *shape)], draws)


if __name__ == "__main__":
    parts = {x.__name__: x for x in (misses, symmetric, real_tables, slopes, trials, normal)}
    for name in sys.argv[1:] or parts:
        parts[name]()
