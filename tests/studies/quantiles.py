"""The error and coverage of rq, and its speed. The tables and the peers need R, with quantreg.

python -m tests.studies.quantiles [tuning held_out panels wide quiet rare speed]
"""

import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import robustm as rm
from tests.studies.dependent import covers, generator
from tests.studies.real_tables import TABLES, load
from tests.studies.settings import print_header, print_row, replicate

TAUS = (0.1, 0.5, 0.9)
LAWS = {"normal": stats.norm(), "chi-squared(3)": stats.chi2(3)}


def in_r(script, X, y, *integers):
    """Run a script on X and y, and on `extra`; return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        (values := np.r_[X.T.ravel(), y, *integers]).tofile(path := Path(folder, "data.bin"))
        start = (
            f"d <- readBin(commandArgs(TRUE), 'double', {len(values)}); k <- {X.size};"
            f"n <- {len(y)}; X <- matrix(d[1:k], n); y <- d[k + 1:n]; extra <- d[-(1:(k + n))];"
            "options(digits = 15);"
        )
        printed = subprocess.check_output(["Rscript", "-e", start + script, path])
    return np.array(printed.split(), dtype=float)


def exact_fits(X, y, samples):
    """Return quantreg's coefficients, by tau, for the whole table and then for each sample."""
    script = (
        f"sizes <- c{tuple(map(len, samples))};"
        "rows <- c(list(1:n), split(extra, rep(seq_along(sizes), sizes)));"
        f"for (tau in c{TAUS}) for (i in rows) cat(suppressWarnings(quantreg::rq.fit(X[i, ], y[i], "
        "tau, method = if (length(i) > 1000) 'fn' else 'br'))$coefficients, '')"
    )
    return in_r(script, X, y, *(x + 1 for x in samples)).reshape(len(TAUS), -1, X.shape[1])


def quantile(data, tau, formula="y ~ 0 + .", **options):
    with warnings.catch_warnings(action="ignore"):
        return rm.rq(formula, data, tau=tau, **options)


def estimates(X, y, samples, tau, k):
    fit = quantile(pd.DataFrame(X[samples[k]]).add_prefix("x").assign(y=y[samples[k]]), tau)
    return fit.params, *fit.conf_int().to_numpy().T


def on_tables(tables, draws=30):
    """The error is each table's median over its slopes, and then the median of the tables.

    Coverage is that of the intervals that are given, in tables where most of them are.
    """
    found = []
    for table in tables:
        X, y = (x[generator("rows", 0).permutation(len(x))[:20_000]] for x in load(*table))
        rng, samples = generator("quantiles", table[1], 0), []
        while len(samples) < 2 * draws:
            rows = rng.integers(len(y), size=200 if len(samples) < draws else 1500)
            samples += [rows] * int(np.linalg.matrix_rank(X[rows]) == X.shape[1])
        heaped = np.unique(y, return_counts=True)[1].max() > len(y) / 20
        for tau, (truth, *exact) in zip(TAUS, exact_fits(X, y, samples), strict=True):
            ours, low, high = replicate(estimates, 2 * draws, X, y, samples, tau).swapaxes(0, 1)
            noise = 1e-6 * y.std()  # of the interior-point method
            covered = (low - noise <= truth) & (truth <= high + noise)
            covered = np.ma.array(covered, mask=np.isnan(low))
            for n, part in ((200, slice(draws)), (1500, slice(draws, None))):
                errors = [
                    ((x[part] - truth) ** 2).mean(axis=0)[1:] for x in (ours, np.array(exact))
                ]
                error = np.median(errors[0] / np.maximum(errors[1], 1e-300))
                withheld = np.isnan(low[part]).mean()
                shares = covered[part, 1:].mean(), covered[part, 0].mean()
                found.append(
                    (n, tau, heaped, *(shares if withheld < 0.5 else [np.nan] * 2), withheld, error)
                )
    names = ["n", "tau", "heaped", "slopes", "intercept", "withheld", "error"]
    found = pd.DataFrame(found, columns=names)
    print_header(
        "n", "tau", "covers", "heaped", "worst table", "intercept", "withheld", "error over exact"
    )
    for (n, tau), x in found.groupby(["n", "tau"]):
        coverage = x.slopes.mean(), x.slopes[x.heaped].mean(), x.slopes.min(), x.intercept.mean()
        print_row(n, tau, *coverage, x.withheld.mean(), x.error.median())


def spreading(units, rows, others, law, tau, replication):
    """The noise's spread grows with x, so its slope differs from quantile to quantile."""
    rng, n = generator("spreading", units, rows, others, law, tau, replication), units * rows
    data = pd.DataFrame(rng.normal(size=(n, others))).add_prefix("z")
    data["x"], unit = rng.uniform(0, 2, n), np.arange(n) // rows
    data["y"] = data.x + (1 + data.x) * LAWS[law].rvs(n, random_state=rng)
    if rows > 1:
        data = data.assign(y=data.y + rng.normal(size=units)[unit], unit=unit)
    fit, truth = (
        quantile(data, tau, "y ~ . | unit" if rows > 1 else "y ~ ."),
        1 + LAWS[law].ppf(tau),
    )
    warns = "few_beyond" in fit.diagnostics().flags
    return (fit.params["x"] - truth) / LAWS[law].std(), covers(fit, truth=truth), warns


def _by_quantile(label, *design, draws):
    for law in LAWS:
        cells = (
            replicate(spreading, draws, *design, law, x).mean(axis=0) for x in (0.25, 0.5, 0.9)
        )
        print_row(
            label, law, *(f"{b:+.2f}, {c:.2f}" + ", warns" * int(w > 0.5) for b, c, w in cells)
        )


def panels(draws=100):
    print_header("units x rows", "noise", "tau = 0.25: bias in sd, covers", "0.5", "0.9")
    for units, rows in [(200, 4), (200, 10), (200, 25), (200, 50), (1500, 6), (1500, 12)]:
        _by_quantile(f"{units} x {rows}", units, rows, 0, draws=draws)


def wide(draws=100):
    print_header("600 rows, p/n", "noise", "tau = 0.25: bias in sd, covers", "0.5", "0.9")
    for share in (0.03, 0.1, 0.3):
        _by_quantile(share, 600, 1, round(600 * share) - 2, draws=draws)


def _quiet_covered(n, tau, ratio, replication):
    quiet, rng = np.arange(n) < n / 5, generator("quiet", n, tau, ratio, replication)
    data = {"quiet": 1.0 * quiet, "y": rng.normal(size=n) / np.where(quiet, ratio, 1)}
    return covers(quantile(data, tau, "y ~ quiet"), "quiet", stats.norm.ppf(tau) * (1 / ratio - 1))


def quiet(ratios=(1, 2, 3, 5, 20)):
    """A fifth of the rows have so many times less noise. Cells cover the groups' difference."""
    print_header("n", "tau", *ratios)
    for n, tau in [(200, 0.75), (1000, 0.9), (10_000, 0.1)]:
        print_row(n, tau, *(replicate(_quiet_covered, 300, n, tau, x).mean() for x in ratios))


def rare_levels(n, sizes, law, tau, replication):
    """Tell if x is covered, alone and in 50 clusters, and then if each rare level is."""
    rng = generator("rare levels", n, sizes, law, tau, replication)
    level = rng.permutation(np.repeat(np.arange(len(sizes) + 1), [n - sum(sizes), *sizes]))
    data = pd.DataFrame({"x": rng.normal(size=n), "level": pd.Categorical(level)})
    fit = quantile(data.assign(y=LAWS[law].rvs(n, random_state=rng)), tau, "y ~ level + x")
    clustered = fit.with_cov("cluster", groups=np.arange(n) % 50)
    low, high = np.vstack([fit.conf_int().iloc[1:], clustered.conf_int().iloc[-1:]]).T
    return np.roll((low <= 0) & (high >= 0), 2)  # a withheld interval counts as a miss


def rare(draws=500):
    print_header("n", "rows of the rare levels", "noise", "tau", "x", "clustered", "the levels")
    for n, sizes in [(250, (2, 7)), (800, (2, 3, 4, 6, 10)), (5000, (3, 5, 15))]:
        for law, tau in product(LAWS, (0.1, 0.3, 0.5, 0.8)):
            found = replicate(rare_levels, draws, n, sizes, law, tau).mean(axis=0)
            print_row(n, sizes, law, tau, *found[:2], " ".join(f"{x:.2f}" for x in found[2:]))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed():
    print_header(
        "n x p", "tau", "seconds", "over statsmodels", "over conquer", "without its intervals"
    )
    for n, p, tau in [
        (10_000, 10, 0.5),
        (100_000, 20, 0.9),
        (1_000_000, 20, 0.5),
        (5000, 500, 0.5),
    ]:
        rng = generator("speed", n, 0)
        X = np.c_[np.ones(n), rng.normal(size=(n, p - 1))]
        y = X @ rng.normal(size=p) + rng.standard_t(2, n)
        # Its formula for intervals needs n x n numbers, so on long tables it must resample.
        kinds = f"c('none', '{'asymptotic' if n <= 10_000 else 'bootstrap'}')"
        timed = f"system.time(conquer::conquer(X[, -1], y, {tau}, ci = ci, B = 20))[[3]]"
        conquer = in_r(f"for (ci in {kinds}) cat(min(replicate(2, {timed})), '')", X, y)
        ours = min(seconds(lambda: rm.rq_fit(X, y, tau=tau).conf_int()) for _ in range(3))  # noqa: B023
        with warnings.catch_warnings(action="ignore"):
            theirs = seconds(lambda: sm.QuantReg(y, X).fit(tau).conf_int())  # noqa: B023
        print_row(f"{n:,} x {p}", tau, ours, ours / theirs, *(ours / conquer[::-1]))


if __name__ == "__main__":
    parts = {name.replace(" ", "_"): lambda x=x: on_tables(x) for name, x in TABLES.items()}
    parts |= {part.__name__: part for part in (panels, wide, quiet, rare, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
