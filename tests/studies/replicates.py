"""A ridge and a lasso on samples that were each measured several times.

python -m tests.studies.replicates
"""

import itertools

import numpy as np
import pandas as pd

import robustm as rm
from tests.studies.dependent import generator
from tests.studies.settings import print_header, print_row, replicate

# Samples, scans of each, columns, the jitter of a scan, and that of its response.
DESIGNS = {
    "tuning": [(30, 3, 100, 0.01, 0.0), (30, 3, 100, 0.1, 0.1), (60, 2, 40, 0.0, 0.0)],
    "held out": [(20, 5, 300, 0.05, 0.0), (50, 4, 60, 0.2, 0.3), (80, 2, 200, 0.02, 0.2)],
}


def scanned(design, replication):
    """Return a table of scans, and one of new samples."""
    (samples, scans, p, jitter, noise), rng = design, generator("scans", design, replication)
    X = rng.normal(size=(samples + 300, p))
    y = X[:, :4].sum(axis=1) / 2 + rng.normal(size=len(X))
    which = np.r_[np.arange(samples).repeat(scans), samples : len(X)]
    table = pd.DataFrame(X[which] + jitter * rng.normal(size=(len(which), p))).add_prefix("x")
    table = table.assign(y=y[which] + noise * rng.normal(size=len(which)))
    return table[:-300].sample(frac=1, random_state=rng), table[-300:]


def judged(design, penalty, replication):
    """Return the coverage at 90%, the stated error over the true one, and the sets found."""
    table, new = scanned(design, replication)
    fit = rm.rlm_adaptive("y ~ .", table, penalty=penalty)
    band = fit.predict(new, interval="prediction", alpha=0.1)
    ratio = fit.loo_error / (new.y - band.fit).abs().mean()
    return new.y.between(band.lower, band.upper).mean(), ratio, fit._fit.estimate.sets


if __name__ == "__main__":
    print_header("designs", "design", "penalty", "covers", "loo_error over the truth", "sets")
    for name, designs in DESIGNS.items():
        for design, penalty in itertools.product(designs, ("ridge", "lasso")):
            print_row(name, str(design), penalty, *replicate(judged, 30, design, penalty).mean(0))
