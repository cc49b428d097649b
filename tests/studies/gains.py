"""What tuning gains over the classical fit: on real tables, and under the paper's model.

python -m tests.studies.gains [real simulated]
"""

import sys
import warnings

import numpy as np

import robustm as rm
from tests.studies.dependent import generator
from tests.studies.real_tables import TABLES, load
from tests.studies.settings import Setting, print_header, print_row, replicate

FITS = {
    "default": (rm.rlm_adaptive_fit, {}),
    "classical Huber": (rm.rlm_fit, {}),
    "MM": (rm.rlm_fit, {"method": "MM"}),
    "least squares": (rm.rlm_fit, {"loss": "squared"}),
}


def slopes(X, y, names=tuple(FITS)):
    with warnings.catch_warnings(action="ignore"):
        fits = (FITS[x][0](X, y, cov_type="sandwich", **FITS[x][1]) for x in names)
        return np.array([fit.params[1:] for fit in fits])


def of_a_sample(X, y, n, replication):
    rng = generator("gains", len(y), n, replication)
    while np.linalg.matrix_rank(X[rows := rng.integers(len(y), size=n)]) < X.shape[1]:
        pass
    return slopes(X[rows], y[rows])


def real(draws=30):
    """Each estimator's truth is its own value on the whole table. Means are geometric.

    A response that is mostly one value is left out: MM's slopes are then 0, and have no error.
    """
    print_header("n", "tables", *list(FITS)[:-1], "default over classical: least", "most")
    tables = [load(*table) for each in TABLES.values() for table in each]
    tables = [(X[:30_000], y[:30_000]) for X, y in tables]
    tables = [(X, y) for X, y in tables if np.unique(y, return_counts=True)[1].max() < len(y) / 3]
    truths = [slopes(*table) for table in tables]
    for n in (80, 500):
        ratios = []
        for table, truth in zip(tables, truths, strict=True):
            errors = np.log(((replicate(of_a_sample, draws, *table, n) - truth) ** 2).mean(axis=0))
            ratios.append((errors[:-1] - errors[-1]).mean(axis=1))
        gains = np.exp(-np.diff(ratios)[:, 0])
        print_row(n, len(tables), *np.exp(np.mean(ratios, axis=0)), gains.min(), gains.max())


def one_simulated(setting, replication):
    found = slopes(*setting.draw(setting.rng("gains", replication)), ("default", "classical Huber"))
    return setting.risk(found)


def simulated(draws=200):
    noises = ("normal", "t(2)", "Cauchy", "lognormal", "10% wide")
    print_header("default over classical", *noises)
    for n, p in [(300, 6), (200, 40), (200, 100)]:
        errors = (replicate(one_simulated, draws, Setting(n, p, x)).mean(axis=0) for x in noises)
        print_row(f"{n} x {p}", *(own / classical for own, classical in errors))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["real", "simulated"]:
        globals()[name]()
