"""Absorbed effects: coverage, the accuracy of the approximations, and time beside pyfixest.

    python -m tests.studies.panels [coverage approximations speed workers]

The last two need pyfixest, and a machine with nothing else running.
"""

import sys
import time
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import robustm as rm
from tests.studies.dependent import covers, generator, tuned
from tests.studies.settings import NOISES, print_header, print_row, replicate

SLOPES = "y ~ x0 + x1 + x2 + x3 + x4"


def panel(rng, units, rows, noise="t(2)", slopes=5):
    unit, year = np.indices((units, rows)).reshape(2, -1)
    effect = rng.normal(size=units)[unit] + rng.normal(size=rows)[year]
    X = rng.normal(size=(len(unit), slopes)) + effect[:, None] / 2
    y = X.sum(axis=1) + effect + NOISES[noise](rng, len(X))
    return pd.DataFrame(X).add_prefix("x").assign(y=y, unit=unit, year=year)


def workers_and_firms(rng, workers, firms, rows=10):
    """Each year a tenth of the workers move to a firm at random."""
    data = panel(rng, workers, rows)
    spells = ((rng.random(len(data)) < 0.1) | (data.year == 0)).cumsum() - 1
    firm = rng.integers(firms, size=spells.max() + 1)[spells]
    effect = rng.normal(size=firms)[firm] - data.groupby("year").y.transform("mean")
    return data.assign(firm=firm, y=data.y + effect)


def covered(units, rows, noise, replication):
    rng = generator("panel", units, rows, noise, replication)
    fit = tuned("y ~ x0 + x1 | unit + year", panel(rng, units, rows, noise, 2))
    both = (fit, fit.with_cov("cluster", "unit"))
    return [np.mean([covers(each, name, 1.0) for name in ("x0", "x1")]) for each in both]


def coverage():
    noises = ("normal", "t(2)", "lognormal")
    print_header("units", "rows in each", *noises)
    for units, rows in [(200, 2), (100, 4), (60, 10)]:
        rates = (replicate(covered, 600, units, rows, noise).mean(axis=0) for noise in noises)
        print_row(units, rows, *(f"{default:.3f}, {clustered:.3f}" for default, clustered in rates))


def approximations():
    """Force the approximations on designs that are small enough for the exact answer."""
    print_header("workers x firms", "covariance", "greatest error of a standard error")
    for workers, firms in [(1500, 300), (2400, 900), (1200, 60), (1400, 500)]:
        data = workers_and_firms(generator("workers", workers, 0), workers, firms)
        options = [{"cov_type": x} for x in ("sandwich", "uneven")]
        options += [{"groups": x} for x in ("unit", "firm")] + [{"loss": "fair"}]
        for each in options:
            exact = tuned(f"{SLOPES} | unit + firm", data, **each)
            with (
                mock.patch("robustm._core.rows.absorbed.effects._MOST_DENSE", 0),
                mock.patch("robustm._core.rows.absorbed.split._MOST_CELLS", 0),
            ):
                rough = tuned(exact.formula, data, **each)
            print_row(
                f"{workers} x {firms}", each, f"{(rough.bse / exact.bse - 1).abs().max():.4f}"
            )


def timed(work, repeats):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def beside_pyfixest(label, data, absorbed, repeats):
    import pyfixest

    formula = f"{SLOPES} | {absorbed}"

    def ours(**options):
        return rm.rlm_adaptive(formula, data, groups="unit", **options)

    def theirs(**options):
        with warnings.catch_warnings(action="ignore"):
            return pyfixest.feols(formula, data, vcov={"CRV1": "unit"}, **options)

    gap = np.abs(ours(loss="squared").params.to_numpy() - theirs().coef().to_numpy()).max()
    sides = (lambda: theirs().confint(), 3), (lambda: ours().conf_int(), 1)
    peer, own = np.min([[timed(*side) for side in sides] for _ in range(repeats)], axis=0)
    tracemalloc.start()
    ours().conf_int()
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    print_row(label, own, peer, own / peer, peak, f"{gap:.0e}")


COLUMNS = ("design", "seconds", "pyfixest", "ratio", "peak GB", "least squares' gap")


def speed():
    print_header(*COLUMNS)
    for units in (2_000, 10_000, 100_000):
        beside_pyfixest(
            f"{units:,} x 10", panel(generator("speed", 0), units, 10), "unit + year", 3
        )


def workers():
    print_header(*COLUMNS)
    data = workers_and_firms(generator("workers", 0), 100_000, 10_000)
    beside_pyfixest("100,000 x 10,000", data, "unit + firm", 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, approximations, speed, workers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
