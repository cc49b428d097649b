"""Coverage of inverse predictions, lifts and ratios of coefficients.

python -m tests.studies.answers [REPEATS]
"""

import sys
import warnings

import numpy as np

import robustm as rm

NOISES = {"normal": lambda rng, n: rng.normal(size=n), "t3": lambda rng, n: rng.standard_t(3, n)}


def calibration(rng, n, noise, formula="y ~ x", replicates=1, uneven=0, groups=0, **options):
    x = np.r_[np.linspace(1, 10, n), np.full(replicates, truth := rng.uniform(2, 9))]
    y = 3 * x - 0.1 * x**2 * ("poly" in formula) + 0.3 * (x / 5) ** uneven * noise(rng, len(x))
    data = {"x": x[:n], "g": np.arange(n) * groups // n}
    if groups:
        shared = 0.3 * rng.normal(size=groups + 1)
        y += shared[np.r_[data["g"], [groups] * replicates]]
        options["groups"] = "g"
    fit = rm.rlm_adaptive(formula, data | {"y": y[:n]}, **options)
    return fit.inverse_predict([y[n:]], "x"), truth


def trial(rng, n, noise, ask):
    arm, site = np.arange(n) % 2, np.arange(n) // 10
    data = {"arm": arm, "site": site, "y": 5 + arm + np.cos(2 * np.pi * site / 5) + noise(rng, n)}
    if ask == "delta":
        data["y"] = 5 + arm + noise(rng, n)
        return rm.rlm_adaptive("y ~ arm", data).delta_method("arm / Intercept"), 0.2
    fit = rm.rlm_adaptive("y ~ arm | site", data, groups="site")
    return fit.avg_comparisons("arm", comparison="lift"), 0.2


CASES = {
    "line, 6 rows": lambda rng, noise: calibration(rng, 6, noise),
    "line, 12 rows": lambda rng, noise: calibration(rng, 12, noise),
    "line, 8 rows, 3 replicates": lambda rng, noise: calibration(rng, 8, noise, replicates=3),
    "parabola, 10 rows": lambda rng, noise: calibration(rng, 10, noise, "y ~ poly(x, 2)"),
    "line, 18 rows": lambda rng, noise: calibration(rng, 18, noise),
    "line, 30 rows": lambda rng, noise: calibration(rng, 30, noise),
    "line, 100 rows": lambda rng, noise: calibration(rng, 100, noise),
    "line, 100 rows, uneven noise": lambda rng, noise: calibration(rng, 100, noise, uneven=1),
    "line, 60 rows in 12 groups": lambda rng, noise: calibration(rng, 60, noise, groups=12),
    "lift, 200 rows, 20 absorbed sites": lambda rng, noise: trial(rng, 200, noise, "lift"),
    "a / b, 30 rows": lambda rng, noise: trial(rng, 30, noise, "delta"),
}


def coverage(case, noise, repeats):
    """Return the share of the intervals given that cover, and the share that are withheld."""
    rng, ends = np.random.default_rng(0), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.RobustmWarning)
        for _ in range(repeats):
            table, truth = CASES[case](rng, NOISES[noise])
            ends.append([table.conf_low[0] - truth, table.conf_high[0] - truth])
    low, high = np.transpose(ends)
    given = ~np.isnan(low)
    return np.mean((low[given] <= 0) & (high[given] >= 0)), 1 - given.mean()


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 400
    for case in CASES:
        found = (f"{x}: %.3f (%.3f withheld)" % coverage(case, x, repeats) for x in NOISES)
        print(case, *found, sep=" | ", flush=True)
