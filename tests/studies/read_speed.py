"""Time read_table against pandas.read_csv on clean CSV files of a million rows.

Run as ``python -m tests.studies.read_speed``. The two readers take turns, and the figure is the
median of their ratios, so that a drift in the machine's speed falls on both.
"""

import argparse
import os
import platform
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from robustm._io import read_table


def tables(n_rows):
    """Yield a name, a table, and the columns that pandas must be told are dates."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(n_rows, 6)), columns=list("yabcde"))
    yield "numbers at full precision", numbers, None
    mixed = numbers.round(4).assign(
        a=numbers["a"].round(4).mask(rng.random(n_rows) < 0.02),
        count=rng.integers(0, 1000, n_rows),
        region=rng.choice(["north", "south", "east", "west"], n_rows),
    )
    yield "numbers, gaps and a factor", mixed, None
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, n_rows), unit="D")
    yield "the same with dates", mixed.assign(day=days), ["day"]
    yield "the same with identifiers", mixed.assign(id=[f"s{n}" for n in range(n_rows)]), None


def seconds(read, path, **options):
    start = time.perf_counter()
    read(path, **options)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    print(f"pandas {pd.__version__}, {os.cpu_count()} cores, {platform.machine()}")
    print(f"{'table':<28}{'read_csv':>10}{'read_table':>12}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clean.csv"
        for name, table, dates in tables(arguments.rows):
            table.to_csv(path, index=False)
            pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path, parse_dates=dates))
            pairs = [
                (seconds(pd.read_csv, path), seconds(read_table, path))
                for _ in range(arguments.repeats)
            ]
            theirs, ours = map(statistics.median, zip(*pairs, strict=True))
            ratio = statistics.median(b / a for a, b in pairs)
            print(f"{name:<28}{theirs:>9.2f}s{ours:>11.2f}s{ratio:>7.2f}")


if __name__ == "__main__":
    main()
