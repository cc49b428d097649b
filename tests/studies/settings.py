"""The simulated settings that the studies share. Every true coefficient is 0."""

import zlib
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(2)": lambda rng, n: rng.standard_t(2, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "10% wide": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.1, 10, 1),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "Laplace": lambda rng, n: rng.laplace(size=n),
    "uniform": lambda rng, n: rng.uniform(-1, 1, n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "10% shifted": lambda rng, n: rng.normal(size=n) + 8.0 * (rng.random(n) < 0.1),
    "chi-squared(3)": lambda rng, n: rng.chisquare(3, n),
    "Weibull(1.5)": lambda rng, n: rng.weibull(1.5, n),
    "Pareto(2)": lambda rng, n: rng.pareto(2, n),
    "gamma(4)": lambda rng, n: rng.gamma(4, size=n),
    "half normal": lambda rng, n: np.abs(rng.normal(size=n)),
}


class Setting(NamedTuple):
    n: int
    p: int
    noise: str
    design: str = "normal"

    def __str__(self):
        design = "" if self.design == "normal" else f", {self.design} design"
        return f"{self.n} x {self.p}, {self.noise}{design}"

    def rng(self, study, replication):
        return np.random.default_rng([zlib.crc32(f"{study}: {self}".encode()), replication])

    def draw(self, rng, n=None):
        """Return a design with an intercept first, and its response."""
        n, k = n or self.n, self.p - 1
        if self.design == "factor":  # one balanced factor
            X = np.eye(self.p)[rng.permutation(np.arange(n) % self.p), 1:]
        elif self.design == "binary":
            X = rng.integers(0, 2, (n, k)).astype(float)
        elif self.design == "t(6)":
            X = rng.standard_t(6, (n, k))
        else:
            X = rng.normal(size=(n, k))
        return np.column_stack([np.ones(n), X]), NOISES[self.noise](rng, n)

    def risk(self, slopes):
        """Return the out-of-sample error of slopes, up to a constant.

        The intercept is left out, as under skewed noise it has no one true value.
        """
        squares = (slopes**2).sum(axis=-1)
        return squares - slopes.sum(axis=-1) ** 2 / self.p if self.design == "factor" else squares


SIZES = [(21, 4), (50, 5), (60, 30), (100, 30), (200, 100), (200, 160), (300, 6)]
MAIN = [Setting(n, p, noise) for n, p in SIZES for noise in list(NOISES)[:5]]
FURTHER = [
    Setting(30, 3, "t(3)"),
    Setting(40, 10, "Laplace"),
    Setting(80, 8, "uniform"),
    Setting(150, 15, "exponential"),
    Setting(120, 40, "10% shifted"),
    Setting(100, 10, "t(3)", "factor"),
    Setting(240, 30, "lognormal", "factor"),
    Setting(150, 50, "t(2)", "binary"),
    Setting(150, 30, "10% wide", "t(6)"),
    Setting(500, 150, "Laplace"),
    Setting(2000, 100, "Cauchy"),
    Setting(5000, 50, "t(3)"),
    Setting(5000, 50, "normal", "factor"),
]


def replicate(function, count, *args, jobs=-1):
    """Return ``function(*args, replication)`` for each replication, as an array."""
    return np.array(Parallel(n_jobs=jobs)(delayed(function)(*args, i) for i in range(count)))


def print_row(*cells):
    print(
        "| " + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
