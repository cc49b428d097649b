"""Coverage of the fits that are not convex, and the speed of MM beside its peers.

Run from the repository's root: python -m tests.studies.mm [coverage] [speed]
"""

import sys
import warnings

import numpy as np

import robustm
from tests.studies.calibration import covers
from tests.studies.settings import Setting, print_header, print_row, replicate

FITS = {"MM": {"method": "MM"}, "bisquare": {"loss": "bisquare"}, "hampel": {"loss": "hampel"}}


def contaminated(rng, n, p, share, noise="normal"):
    """Move the first rows far out in one predictor, and far off the true plane."""
    X, y = Setting(n, p, noise).draw(rng)
    X[: int(share * n), 1] += 10
    y[: int(share * n)] += 60
    return X, y


def covered(n, p, noise, share, options, replication):
    X, y = contaminated(Setting(n, p, noise).rng("mm", replication), n, p, share, noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", robustm.RobustmWarning)
        fit = robustm.rlm_fit(X, y, **options)
    return [covers(f.conf_int()) for f in (fit, fit.with_cov("H2"), fit.with_cov("sandwich"))]


def coverage():
    print_header("fit", "setting", "fits", "weighted", "H2", "sandwich")
    kinds = [("normal", 0), ("t(2)", 0), ("normal", 0.2)]
    for name, options in FITS.items():
        for n, p, count in [
            (50, 5, 500),
            (200, 4, 500),
            (200, 20, 150),
            (100, 20, 150),
            (100, 30, 100),
        ]:
            for noise, share in kinds if name == "MM" and 10 * p <= n else kinds[:2]:
                runs = replicate(covered, count, n, p, noise, share, options)
                setting = f"{Setting(n, p, noise)}{', 20% bad leverage' if share else ''}"
                print_row(name, setting, count, *runs.mean(axis=0))


def speed():
    from statsmodels.robust.resistant_linear_model import RLMDetSMM

    from tests.studies.speed import r_seconds, seconds

    print_header("10,000 x 20", "robustm (s)", "lmrob (s)", "ratio", "RLMDetSMM (s)", "ratio")
    for share in (0, 0.1):
        X, y = contaminated(np.random.default_rng(0), 10_000, 20, share, "t(3)")
        rounds = [
            (
                seconds(lambda X=X, y=y: robustm.rlm_fit(X, y, method="MM").conf_int()),
                r_seconds("robustbase::lmrob(y ~ X - 1)", X, y),
            )
            for _ in range(5)
        ]
        ours, in_r = np.median(rounds, axis=0)
        theirs = seconds(lambda X=X, y=y: RLMDetSMM(y, X).fit())
        print_row(f"{share:.0%} bad leverage", ours, in_r, ours / in_r, theirs, ours / theirs)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["coverage", "speed"]:
        {"coverage": coverage, "speed": speed}[part]()
