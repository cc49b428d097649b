"""What cov_type="auto" costs under even noise, and what it gains under uneven noise.

Run from the repository's root: python -m tests.studies.uneven [PART ...]
The parts are even, uneven, limit and prediction.
"""

import sys

import numpy as np

import robustm
from tests.studies.calibration import covers, replications
from tests.studies.real_tables import interval_score
from tests.studies.settings import FURTHER, MAIN, Setting, print_header, print_row, replicate

SPREADS = {
    "0.2 + abs(x1)": lambda X: 0.2 + np.abs(X[:, 1]),
    "exp(x1 / 2)": lambda X: np.exp(X[:, 1] / 2),
    "1 + 3 (x1 > 1)": lambda X: 1 + 3.0 * (X[:, 1] > 1),
    "0.2 + abs(x1 x2)": lambda X: 0.2 + np.abs(X[:, 1] * X[:, 2]),
}


def under_even_noise(setting, replication):
    """Return coverage, relative width, use of "uneven" and the flag; without and with a signal."""
    rng = setting.rng("even", replication)
    X, noise = setting.draw(rng)
    found = []
    for size in (0.0, 2.0):
        beta = size * rng.normal(size=setting.p) / np.sqrt(setting.p)
        fit = robustm.rlm_adaptive_fit(X, X @ beta + noise)
        width = (fit.bse / fit.with_cov("rhat").bse)[1:].mean()
        covered = covers(fit.conf_int().to_numpy() - beta[:, None])
        found.append([covered, width, fit.cov_type == "uneven", fit._fit.cov.noise == "uneven"])
    return found


def even():
    measures = ("95%", "width", "uneven", "flagged")
    print_header(
        "setting", "fits", *(f"{s}: {m}" for s in ("beta = 0", "signal") for m in measures)
    )
    for setting in [*MAIN, *FURTHER, Setting(1000, 500, "t(2)")]:
        count = replications(setting) if setting.p < 500 else 40
        print_row(setting, count, *replicate(under_even_noise, count, setting).mean(axis=0).ravel())


def first_slope_covered(setting, spread, replication):
    X, noise = setting.draw(setting.rng(f"uneven {spread}", replication))
    fit = robustm.rlm_adaptive_fit(X, X.sum(axis=1) + SPREADS[spread](X) * noise)
    ends = np.array([each.conf_int().iloc[1] for each in (fit, fit.with_cov("rhat"))])
    return (ends[:, 0] <= 1) & (ends[:, 1] >= 1)


def uneven():
    print_header("setting", "spread", "fits", "x1: auto", "rhat")
    tuned_on = [(n, p, "0.2 + abs(x1)") for n, p in [(50, 5), (300, 6), (200, 100)]]
    further = [(n, p, spread) for n, p in [(100, 4), (400, 60)] for spread in SPREADS]
    for n, p, spread in tuned_on + further:
        for noise in ("normal", "t(2)"):
            setting, count = Setting(n, p, noise), 2000 if (n, p, spread) in tuned_on else 1000
            runs = replicate(first_slope_covered, count, setting, spread)
            print_row(setting, spread, count, *runs.mean(axis=0))


def variance_ratios(setting, replication):
    """Return the mean variance of the slopes over R_hat's: "uneven", then "sandwich"."""
    fit = robustm.rlm_adaptive_fit(
        *setting.draw(setting.rng("limit", replication)), cov_type="rhat"
    )
    return [np.mean((fit.with_cov(x).bse / fit.bse)[1:] ** 2) for x in ("uneven", "sandwich")]


def limit():
    print_header("even noise", "uneven / rhat", "sandwich / rhat")
    for share in (0.1, 0.5, 0.8):
        for n in (200, 800, 3200):
            setting = Setting(n, round(share * n), "t(2)")
            print_row(setting, *replicate(variance_ratios, 12_800 // n, setting).mean(axis=0))


def scores(setting, replication):
    rng = setting.rng("even prediction", replication)
    fit = robustm.rlm_adaptive_fit(*setting.draw(rng))
    X, y = setting.draw(rng, 1000)
    bands = [x.predict(X, interval="prediction", alpha=0.1) for x in (fit, fit.with_cov("rhat"))]
    covered = [np.mean((band.lower <= y) & (y <= band.upper)) for band in bands]
    return *covered, interval_score(bands[0], y).mean() / interval_score(bands[1], y).mean()


def prediction():
    print_header("even noise", "fits", "90%: auto", "rhat", "score over rhat's")
    for n, p in [(50, 5), (200, 5), (200, 60), (200, 100)]:
        for noise in ("normal", "t(2)", "lognormal"):
            setting = Setting(n, p, noise)
            print_row(setting, 300, *replicate(scores, 300, setting).mean(axis=0))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (even, uneven, limit, prediction)}
    for name in sys.argv[1:] or parts:
        parts[name]()
