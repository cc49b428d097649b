"""Absorbed effects: coverage, the accuracy of the approximations, and time beside pyfixest.

    python -m tests.studies.panels [coverage approximations speed others two_ways workers loose]

The last five need pyfixest, and a machine with nothing else running.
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
    sizes = [(1500, 300, 10), (2400, 900, 10), (1200, 60, 10), (1400, 500, 10), (3000, 900, 5)]
    for workers, firms, rows in sizes:
        data = workers_and_firms(generator("workers", workers, 0), workers, firms, rows)
        options = [{"cov_type": x} for x in ("sandwich", "uneven")]
        options += [{"groups": x} for x in ("unit", "firm")] + [{"loss": "fair"}]
        options += [{"loss": "bisquare", "groups": "unit"}]
        for each in options:
            fitter = rm.rlm if each.get("loss") == "bisquare" else tuned
            exact = fitter(f"{SLOPES} | unit + firm", data, **each)
            with (
                mock.patch("robustm._core.rows.effects.indicators._MOST_DENSE", 0),
                mock.patch("robustm._core.rows.absorbed.split._MOST_CELLS", 0),
            ):
                rough = fitter(exact.formula, data, **each)
            print_row(
                f"{workers} x {firms}", each, f"{(rough.bse / exact.bse - 1).abs().max():.4f}"
            )


def timed(work, repeats):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def beside_pyfixest(label, data, absorbed="unit + year", groups=("unit",)):
    """Return the tuned fit's ratio. The works take turns, and each keeps its least time."""
    import pyfixest

    formula, fits = f"{SLOPES} | {absorbed}", []

    def ours(**options):
        fits[:] = [rm.rlm_adaptive(formula, data, groups=list(groups), **options)]
        return fits[0].conf_int()

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            return pyfixest.feols(formula, data, vcov={"CRV1": "+".join(groups)}).confint()

    works = theirs, lambda: ours(loss="squared"), ours, lambda: str(fits[0].summary())
    rounds = [[timed(x, 1) for x in works] for _ in range(4 if len(data) < 500_000 else 2)]
    peer, squared, own, summary = np.min(rounds, axis=0)
    fits.clear()
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1] / len(data)
    tracemalloc.stop()
    ratios = (f"{x:.1f}" for x in (own / peer, squared / peer))
    print_row(label, f"{len(data):,}", f"{own:.2f}", *ratios, f"{summary / own:.0%}", round(peak))
    return own / peer, squared / peer, summary / own


COLUMNS = ("design", "rows", "seconds", "tuned", "squared", "summary adds", "bytes a row")
# The rows, the periods and the share of the panel's cells that are missing.
SHAPES = [
    (20_000, 4, 0),
    (20_000, 10, 0),
    (20_000, 100, 0),
    (200_000, 10, 0),
    (200_000, 60, 0.2),
    (2_000_000, 10, 0),
]
OTHER_SHAPES = [(50_000, 25, 0.3), (120_000, 5, 0.1), (700_000, 100, 0.1), (1_200_000, 30, 0.4)]


def on_shapes(shapes, groups=("unit",)):
    print_header(*COLUMNS)
    found = []
    for rows, periods, missing in shapes:
        rng = generator("speed", rows, periods)
        data = panel(rng, round(rows / periods / (1 - missing)), periods)
        label = f"{periods} periods" + ", unbalanced" * (missing > 0)
        found.append(beside_pyfixest(label, data[rng.random(len(data)) >= missing], groups=groups))
    print_row("geometric mean", "", "", *np.exp(np.log(found).mean(axis=0)).tolist(), "")


def speed():
    on_shapes(SHAPES)


def others():
    """These played no part in making it faster."""
    on_shapes(OTHER_SHAPES)


def two_ways():
    sizes = (10_000, 20_000, 24_000, 50_000, 60_000, 200_000)
    on_shapes([(rows, 50, 0) for rows in sizes], ("unit", "year"))


def workers():
    print_header(*COLUMNS)
    for count in (10_000, 100_000):
        data = workers_and_firms(generator("workers", 0), count, count // 10)
        beside_pyfixest(f"{count // 10:,} firms", data, "unit + firm")


def loose():
    """Short careers leave the firms loosely linked. Few firms are handled exactly."""
    print_header(*COLUMNS)
    for count, firms in [(4000, x) for x in (100, 400, 900, 1400, 1700)] + [(40_000, 9000)]:
        data = workers_and_firms(generator("loose", firms), count, firms, rows=5)
        beside_pyfixest(f"{firms:,} firms", data, "unit + firm")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (coverage, approximations, speed, others, two_ways, workers, loose)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
