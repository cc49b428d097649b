"""Coverage and risk of the default tuning rule under "rhat", beside the paper's and statsmodels.

Run from the repository's root: python -m tests.studies.calibration [PART ...]
The parts are huber, huber-further, pseudo_huber, pseudo_huber-further, large and compare.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import robustm
from tests.studies.settings import FURTHER, MAIN, Setting, print_header, print_row, replicate

ALPHAS = (0.10, 0.05, 0.01)
OCTAVES = np.arange(-12, 13) / 4  # the fixed multiples of the scale that the rule is held against


def replications(setting):
    """Return enough for a standard error below 0.005; more slopes a fit need fewer fits."""
    if setting.design == "factor":  # its contrasts share a level, so they err together
        return 240 if setting.n >= 500 else 1200 if setting.p <= 15 else 1500
    if setting.n >= 500:
        return 120
    return 3000 if setting.n <= 50 else 1200 if setting.p <= 15 else 500 if setting.n < 200 else 400


def covers(intervals):
    low, high = np.asarray(intervals)[1:].T
    return np.mean((low <= 0) & (high >= 0))


def one_fit(setting, loss, replication):
    """Return coverage at each level and under argmin, then log risks: stable, argmin, fixed."""
    X, y = setting.draw(setting.rng("calibration", replication))
    fit = robustm.rlm_adaptive_fit(X, y, loss=loss, cov_type="rhat")
    path, slopes = fit.path, fit.coef_path.to_numpy()[:, 1:]
    log_risk = np.log(setting.risk(slopes))
    octave = np.log2(path.threshold.to_numpy() / fit.scale)
    # The paper's rule on the same path: R_hat scales the same (X'X)^-1.
    least = int(path.risk.to_numpy().argmin())
    errors = fit.bse.to_numpy()[1:] * np.sqrt(path.risk[least] / fit.risk_adjusted)
    argmin_covers = np.mean(
        np.abs(slopes[least]) <= stats.t.ppf(0.975, path.trace_v[least]) * errors
    )
    return [
        *(covers(fit.conf_int(alpha)) for alpha in ALPHAS),
        argmin_covers,
        log_risk[path.chosen][0],
        log_risk[least],
        *np.interp(OCTAVES, octave[:-1], log_risk[:-1]),
        log_risk[-1],
    ]


def statsmodels_covers(setting, replication):
    import statsmodels.api as sm

    X, y = setting.draw(setting.rng("calibration", replication))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return covers(sm.RLM(y, X).fit().conf_int())


def measure(setting, loss, count, jobs=-1):
    runs = replicate(one_fit, count, setting, loss, jobs=jobs)
    mean = runs.mean(axis=0)
    return {
        "90%": mean[0],
        "95%": mean[1],
        "s.e.": runs[:, 1].std() / np.sqrt(count),
        "99%": mean[2],
        "risk / best fixed": np.exp(mean[4] - mean[6:].min()),
        "argmin 95%": mean[3],
        "argmin risk": np.exp(mean[5] - mean[6:].min()),
    }


def table(loss, settings):
    rows = []
    for setting in settings:
        row = measure(setting, loss, replications(setting))
        if loss == "huber":
            count = 30 if setting.p >= 100 or setting.n >= 500 else replications(setting) // 4
            row["statsmodels 95%"] = replicate(statsmodels_covers, count, setting).mean()
        if not rows:
            print_header(loss, "fits", *row)
        print_row(setting, replications(setting), *row.values())
        rows.append(list(row.values()))
    for summarise in (np.mean, np.min, np.max):
        print_row(summarise.__name__, "", *summarise(rows, axis=0))


def both_rules(setting, replication):
    X, y = setting.draw(setting.rng("large", replication))
    fit = robustm.rlm_adaptive_fit(X, y, cov_type="rhat")
    risk = setting.risk(fit.coef_path.to_numpy()[:, 1:])
    return risk[fit.path.chosen][0], risk[fit.path.risk.argmin()], covers(fit.conf_int())


def large():
    print_header("setting", "fits", "risk: default / argmin", "95%")
    for setting in (Setting(4000, 1200, "t(2)"), Setting(4000, 1200, "normal")):
        default, argmin, coverage = replicate(both_rules, 20, setting).mean(axis=0)
        print_row(setting, 20, default / argmin, coverage)


def best_of_losses(setting, replication):
    X, y = setting.draw(setting.rng("compare", replication))
    data = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With huber classical")  # it collapses at p/n = 0.8
        found = robustm.compare_losses("y ~ .", data, cov_type="rhat")
    return covers(found.best.conf_int()), found.table.set_index("loss").verdict[
        "squared"
    ] == "worse"


def compare(settings=MAIN):
    print_header("best of the losses", "fits", "95%", "s.e.", "least squares called worse")
    coverages = []
    for setting in settings:
        count = (
            1000 if setting.n <= 50 else 500 if setting.p < 30 else 220 if setting.n < 200 else 100
        )
        covered, worse = replicate(best_of_losses, count, setting).T
        print_row(setting, count, covered.mean(), covered.std() / np.sqrt(count), worse.mean())
        coverages.append(covered.mean())
    for summarise in (np.mean, np.min, np.max):
        print_row(summarise.__name__, "", summarise(coverages), "", "")


PARTS = {
    "huber": partial(table, "huber", MAIN),
    "huber-further": partial(table, "huber", FURTHER),
    "pseudo_huber": partial(table, "pseudo_huber", MAIN),
    "pseudo_huber-further": partial(table, "pseudo_huber", FURTHER),
    "large": large,
    "compare": compare,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
