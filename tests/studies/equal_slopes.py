"""How often the test of equal slopes rejects at 5% when the slopes are equal.

python -m tests.studies.equal_slopes [REPLICATIONS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import robustm as rm
from tests.studies.dependent import generator

QUARTILES, TAILS, FIVE = [0.25, 0.5, 0.75], [0.1, 0.5, 0.9], [0.1, 0.25, 0.5, 0.75, 0.9]


def independent(rng, n, skewed=False):
    x, z = rng.normal(size=(2, n))
    noise = rng.exponential(size=n) if skewed else rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "y": x + noise, "w": rng.uniform(1, 5, n)})


def clustered(rng, count, size):
    """The groups differ in their centre and in their spread, and x is mostly a group's own."""
    g = np.arange(count).repeat(size)
    x, z, noise = rng.normal(size=(3, len(g)))
    x = x / 2 + rng.normal(size=count)[g]
    noise = rng.normal(size=count)[g] + noise * rng.uniform(0.5, 1.5, count)[g]
    return pd.DataFrame({"x": x, "z": z, "y": x + noise, "g": g, "h": np.arange(len(g)) % size})


def series(rng, n):
    x, noise = rng.normal(size=(2, n))
    for t in range(1, n):
        x[t], noise[t] = x[t] + 0.7 * x[t - 1], noise[t] + 0.7 * noise[t - 1]
    return pd.DataFrame({"x": x, "z": rng.normal(size=n), "y": x + noise, "t": np.arange(n)})


BY_GROUP = {"groups": "g"}
SETTINGS = {
    "200 rows, quartiles": (independent, (200,), QUARTILES, {}),
    "200 rows, tails": (independent, (200,), TAILS, {}),
    "1,500 rows, tails": (independent, (1500,), TAILS, {}),
    "1,500 skewed rows, five": (independent, (1500, True), FIVE, {}),
    "1,000 rows, sampling weights": (independent, (1000,), TAILS, {"sampling_weights": "w"}),
    "100 groups of 10, tails": (clustered, (100, 10), TAILS, BY_GROUP),
    "30 groups of 30, quartiles": (clustered, (30, 30), QUARTILES, BY_GROUP),
    "30 groups of 30, five": (clustered, (30, 30), FIVE, BY_GROUP),
    "15 groups of 40, five": (clustered, (15, 40), FIVE, BY_GROUP),
    "30 groups of 30, ignored": (clustered, (30, 30), QUARTILES, {}),
    "30 by 30, two ways": (clustered, (30, 30), QUARTILES, {"groups": ["g", "h"]}),
    "30 groups of 30, absorbed": (clustered, (30, 30), QUARTILES, {"formula": "y ~ x + z | g"}),
    "60 groups of 20, absorbed": (clustered, (60, 20), QUARTILES, {"formula": "y ~ x + z | g"}),
    "20 by 50, absorbed": (clustered, (20, 50), TAILS, {"formula": "y ~ x + z | g"}),
    "a series of 500": (series, (500,), QUARTILES, {"time": "t"}),
}


def rejections(name, replications):
    """Return the share of rejections for x, for z, and for both."""
    draw, sizes, taus, options = SETTINGS[name]
    options, found = {"formula": "y ~ x + z", "tau": taus, **options}, []
    for seed in range(replications):
        with warnings.catch_warnings(action="ignore", category=rm.RobustmWarning):
            fits = rm.rq(data=draw(generator("equal slopes", name, seed), *sizes), **options)
            found.append(fits.anova()["pvalue"].to_numpy())
    return np.mean(np.where(np.isnan(found), np.nan, np.less(found, 0.05)), axis=0)


if __name__ == "__main__":
    print("| setting | x | z | all slopes |\n|---|---|---|---|")
    for name in SETTINGS:
        shares = rejections(name, int(sys.argv[1]) if sys.argv[1:] else 500)
        print(f"| {name} |", " | ".join(f"{x:.3f}" for x in shares), "|", flush=True)
