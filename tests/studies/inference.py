"""The size of tests, prediction intervals, clusters, the error of R_hat, and false alarms.

Run from the repository's root: python -m tests.studies.inference [PART ...]
The parts are size, prediction, clusters, diagnostics and levels.
"""

import sys

import numpy as np

import robustm
from tests.studies.calibration import covers
from tests.studies.settings import NOISES, Setting, print_header, print_row, replicate


def rejections(setting, constraints, replication):
    X, y = setting.draw(setting.rng("size", replication))
    fit = robustm.rlm_adaptive_fit(X, y)
    several = ", ".join(f"x{j + 2} = 0" for j in range(constraints))
    pvalues = [fit.t_test("x2 = 2*x3").pvalue, fit.wald_test(several).pvalue, fit.f_pvalue]
    return np.array(pvalues) < 0.05


def predicted(setting, replication):
    rng = setting.rng("prediction", replication)
    fit = robustm.rlm_adaptive_fit(*setting.draw(rng))
    X, y = setting.draw(rng, 1000)
    band = fit.predict(X, interval="prediction", alpha=0.1)
    return np.mean(y < band.lower), np.mean(y > band.upper)


def clustered(sizes, noise, replication):
    """Return coverage with 30 clusters, for a cluster's own predictor and for a mixed one."""
    rng = Setting(30, 3, noise, sizes).rng("cluster", replication)
    counts = np.full(30, 20) if sizes == "equal" else np.geomspace(4, 80, 30).round().astype(int)
    groups = np.repeat(np.arange(30), counts)
    n = len(groups)
    shared = rng.normal(size=(30, 3))[groups]
    X = np.column_stack([np.ones(n), shared[:, 0], shared[:, 1] + rng.normal(size=n)])
    fit = robustm.rlm_adaptive_fit(X, shared[:, 2] + NOISES[noise](rng, n), cov_type="rhat")
    low, high = fit.with_cov("cluster", groups).conf_int().to_numpy()[1:].T
    return [*((low <= 0) & (high >= 0)), covers(fit.conf_int())]


def diagnosed(setting, replication):
    """Return R_hat, its standard error, and whether any flag was raised."""
    X, y = setting.draw(setting.rng("diagnostics", replication))
    # Every other fit has a signal, since one check looks at the fitted values.
    found = robustm.rlm_adaptive_fit(X, y + replication % 2 * X.sum(axis=1)).diagnostics()
    return found.risk, found.risk_se, bool(found.flags)


def in_small_levels(setting, replication):
    X, y = setting.draw(setting.rng("levels", replication))
    fit = robustm.rlm_adaptive("y ~ factor(g)", {"y": y, "g": X[:, 1:] @ np.arange(1, setting.p)})
    return [covers(each.conf_int()) for each in (fit, *map(fit.with_cov, ("rhat", "sandwich")))]


def levels():
    print_header("rows a level, lognormal noise", "fits", "default", "rhat", "sandwich")
    for rows in (4, 8, 20, 40):
        runs = replicate(in_small_levels, 600, Setting(20 * rows, 20, "lognormal", "factor"))
        print_row(rows, 600, *runs.mean(axis=0))


def size():
    print_header("setting", "fits", "t test", "constraints", "Wald test", "overall test")
    for n, p, constraints in [(50, 5, 3), (100, 50, 20), (200, 100, 20), (300, 30, 20)]:
        for noise in ("normal", "t(2)", "lognormal"):
            setting = Setting(n, p, noise)
            t, wald, overall = replicate(rejections, 2000, setting, constraints).mean(axis=0)
            print_row(setting, 2000, t, constraints, wald, overall)


def prediction():
    print_header("setting", "fits", "90% prediction interval", "below", "above")
    for n, p in [(200, 5), (200, 60), (200, 100), (1000, 300)]:
        for noise in ("normal", "t(2)", "lognormal"):
            setting, count = Setting(n, p, noise), 200 if n < 1000 else 30
            below, above = replicate(predicted, count, setting).mean(axis=0)
            print_row(setting, count, 1 - below - above, below, above)


def clusters():
    print_header("30 clusters", "fits", "cluster-level slope", "mixed slope", "rhat, both")
    for sizes in ("equal", "unequal"):
        for noise in ("normal", "t(2)"):
            print_row(f"{sizes}, {noise}", 2000, *replicate(clustered, 2000, sizes, noise).mean(0))


def diagnostics():
    print_header("setting", "fits", "risk_se / spread of R_hat", "any flag")
    for n, p in [(50, 5), (300, 6), (200, 60), (200, 100), (200, 160), (2000, 20)]:
        for noise in ("normal", "t(3)"):
            setting = Setting(n, p, noise)
            risk, error, flagged = replicate(diagnosed, 400, setting).T
            print_row(setting, 400, np.sqrt(np.mean(error**2)) / risk.std(), flagged.mean())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, prediction, clusters, diagnostics, levels)}
    for name in sys.argv[1:] or parts:
        parts[name]()
