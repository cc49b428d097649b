"""Time robustm.theory.

Run as ``python tests/studies/theory_speed.py``. Each row for `solve` covers 25 problems: gamma
from 0.01 to 0.99, and thresholds from 0.01 to 100. Each time is the least of a few repeats.
"""

import argparse
import itertools
import os
import platform
import statistics
import timeit
from functools import partial

import scipy
from scipy import stats

from robustm import theory

GAMMAS = (0.01, 0.1, 0.3, 0.8, 0.99)
THRESHOLDS = (0.01, 0.1, 1, 10, 100)
T2 = stats.t(2)
CASES = (
    ("huber", "t(2)", T2),
    ("huber", "normal", stats.norm()),
    ("huber", "normal + Cauchy", theory.independent_sum(stats.norm(), stats.cauchy())),
    ("huber", "Poisson", stats.poisson(3, loc=-3)),
    ("huber", "a sample of 10,000", T2.rvs(10_000, random_state=0)),
    ("pseudo_huber", "t(2)", T2),
)


def milliseconds(repeats, function, *arguments):
    return 1000 * min(timeit.repeat(partial(function, *arguments), number=1, repeat=repeats))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    timed = partial(milliseconds, parser.parse_args().repeats)
    print(f"SciPy {scipy.__version__}, {os.cpu_count()} cores, {platform.machine()}")
    print(f"{'solve, in ms':<36}{'median':>8}{'slowest':>9}")
    for loss, name, noise in CASES:
        problems = itertools.product(THRESHOLDS, GAMMAS)
        times = [timed(theory.solve, loss, t, noise, gamma) for t, gamma in problems]
        print(f"{f'{loss}, {name}':<36}{statistics.median(times):>8.1f}{max(times):>9.1f}")
    for function, *arguments in (
        (theory.optimal_threshold, "huber", T2, 0.3),
        (theory.rows_needed, "huber", 1, T2, 300, 0.5),
    ):
        print(f"{f'{function.__name__}, huber, t(2)':<36}{timed(function, *arguments):>8.1f}")


if __name__ == "__main__":
    main()
