"""The default fit on tied responses, beside the classical fit and least squares.

Run from the repository's root: python -m tests.studies.ties [PART ...]
The parts are tuning, further and tables.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np

import robustm
from tests.studies.flags import fit_on_others, real_tables
from tests.studies.settings import Setting, print_header, print_row, replicate


def heaped(rng, values, share, unit):
    return np.where(rng.random(len(values)) < share, np.round(values / unit) * unit, values)


def score(latent, top):
    return np.clip(np.round(latent), 1, top)


def t(rng, df, x):
    return rng.standard_t(df, len(x))


# Each takes a generator and a predictor between 0 and 1.
TUNING = {
    "scores 1-5": lambda r, x: score(r.normal(3.3 + 0.3 * x), 5),
    "scores near the top": lambda r, x: score(r.normal(4.3 + 0.4 * x, 1.3), 5),
    "0 or 1": lambda r, x: 1.0 * (r.random(len(x)) < 0.15 + 0.1 * x),
    "Poisson counts": lambda r, x: r.poisson(1.5 + 0.3 * x),
    "log1p of counts": lambda r, x: np.log1p(r.poisson(2 + 0.4 * x)),
    "rounded 2 t(5)": lambda r, x: np.round(50 + 0.5 * x + 2 * t(r, 5, x)),
    "rounded t(2)": lambda r, x: np.round(50 + 0.4 * x + t(r, 2, x)),
    "40% heaped on fives": lambda r, x: heaped(r, np.round(40 + 1.4 * x + 6 * t(r, 3, x)), 0.4, 5),
    "20% heaped on tens": lambda r, x: heaped(r, 40 + 1.4 * x + 6 * t(r, 3, x), 0.2, 10),
    "a spike of 20%": lambda r, x: (r.random(len(x)) > 0.2) * r.normal(0.4 * x),
    "overdispersed counts": lambda r, x: r.negative_binomial(1.5, 1.5 / (4.5 + 0.6 * x)),
    "60% zeros, else lognormal": lambda r, x: (r.random(len(x)) > 0.6) * r.lognormal(0.2 * x, 0.8),
}
FURTHER = {
    "scores 1-7": lambda r, x: score(r.logistic(4.6 + 0.5 * x), 7),
    "successes in 10": lambda r, x: r.binomial(10, 0.2 + 0.05 * x),
    "root of counts": lambda r, x: np.sqrt(r.poisson(4 + x)),
    "t(3) to the nearest 0.25": lambda r, x: np.round(4 * (7.1 + 0.1 * x + 0.4 * t(r, 3, x))) / 4,
    "rounded, 5% wild": lambda r, x: np.round(
        r.normal(0.6 * x, np.where(r.random(len(x)) < 0.05, 20, 1.5))
    ),
    "30% heaped on hundreds": lambda r, x: heaped(r, r.laplace(900 + 30 * x, 90), 0.3, 100),
    "cut off at 0": lambda r, x: np.maximum(r.normal(0.8 + 0.3 * x), 0),
    "a spike of 10% in t(4)": lambda r, x: (r.random(len(x)) > 0.1) * (0.3 * x + t(r, 4, x)),
}
RESPONSES = TUNING | FURTHER


def draw(name, n, rng):
    """Return two equal groups, and their response."""
    x = np.arange(n) % 2 * 1.0
    return np.column_stack([np.ones(n), x]), 1.0 * RESPONSES[name](rng, x)


def population(name):
    """Return thresholds, the groups' difference under Huber's loss at each, and that of means."""
    X, y = draw(name, 2_000_000, np.random.default_rng(0))
    spread = np.quantile(y, 0.95) - np.quantile(y, 0.05)
    grid, centres = spread * 2.0 ** np.arange(-6, 5, 1 / 16), []
    for group in (y[0::2], y[1::2]):
        values, counts = np.unique(np.round(group / spread, 4) * spread, return_counts=True)
        low, high = np.full(len(grid), values[0]), np.full(len(grid), values[-1])
        for _ in range(45):
            middle = (low + high) / 2
            rises = np.clip(values[:, None] - middle, -grid, grid).T @ counts > 0
            low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        centres.append(low)
    # Under t(2) noise a sample's mean is too rough, and symmetry gives the answer.
    mean = 0.4 if name == "rounded t(2)" else np.linalg.lstsq(X, y, rcond=None)[0][1]
    return grid, centres[1] - centres[0], mean


def one_sample(name, n, truths, replication):
    """Return coverage of the fit's own limit and of the mean's effect, and three squared errors."""
    X, y = draw(name, n, Setting(n, 2, name).rng("ties", replication))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*exactly")
        fit = robustm.rlm_adaptive_fit(X, y)
        others = [robustm.rlm_fit(X, y, loss=loss) for loss in ("huber", "squared")]
    grid, limits, mean = truths
    low, high = fit.conf_int().iloc[1]
    covered = [low <= truth <= high for truth in (np.interp(fit.threshold, grid, limits), mean)]
    return *covered, *((each.params.iloc[1] - mean) ** 2 for each in (fit, *others))


def measure(name, n, count, truths, jobs=-1):
    own, mean, error, *others = replicate(one_sample, count, name, n, truths, jobs=jobs).mean(0)
    return own, mean, error / min(others)


def table(names):
    sizes = {40: 1000, 400: 1000, 6000: 500}
    measures = ("covers its limit", "covers the mean's effect", "error")
    print_header("response", *(f"n = {n}: {each}" for n in sizes for each in measures))
    for name in names:
        truths = population(name)
        print_row(name, *(x for n, count in sizes.items() for x in measure(name, n, count, truths)))


def tables():
    """Regress a column of at most 20 values in each real table; list the fits that are exact."""
    outcomes = Counter()
    for label, numbers in real_tables(100, 50_000):
        if not (few := [name for name in numbers if numbers[name].nunique() <= 20]):
            continue
        fit = fit_on_others(numbers, few[0])
        exact = "exact_fit" in fit.diagnostics().flags
        outcomes["exact_fit" if exact else "other"] += 1
        if exact:
            print_row(label, few[0], fit.diagnostics().advice["exact_fit"][:50])
    print(dict(outcomes))


if __name__ == "__main__":
    parts = {"tuning": partial(table, TUNING), "further": partial(table, FURTHER), "tables": tables}
    for part in sys.argv[1:] or parts:
        parts[part]()
