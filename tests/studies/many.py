"""rlm_many beside limma, on real arrays with shuffled labels and planted shifts.

It needs R, with Debian's r-bioc-limma, r-bioc-all and r-bioc-bladderbatch.
python -m tests.studies.many [tuning | held-out] [SHUFFLES]
python -m tests.studies.many speed

The constants of `_core/many/` were set on ALL and NCI60, in two groups of the "tuning" sizes.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import robustm as rm
from tests.studies.grouped import load

GENES, SHIFTED = 2000, 200  # in each shuffle
BIOCONDUCTOR = {
    "ALL": ("ALL", "ALL", "ALL"),
    "bladder": ("bladderbatch", "bladderdata", "bladderEset"),
}


class Setting(NamedTuple):
    array: str
    sizes: tuple[int, ...]  # of the groups, of which the first is shifted; one number for pairs
    noise: str = "clean"

    def __str__(self):
        design = " v ".join(map(str, self.sizes)) + " pairs" * (len(self.sizes) == 1)
        return f"{self.array:8}{design:13}{self.noise:10}"


def _settings(array, *designs, noise="clean"):
    return [Setting(array, sizes, noise) for sizes in designs]


SETTINGS = {
    "tuning": [
        *_settings("ALL", (3, 3), (6, 6), (12, 12), (3, 9), (4, 20), (8, 56)),
        *_settings("NCI60", (3, 9), (4, 20), (8, 56)),
        *_settings("ALL", (12, 12), (4, 20), noise="spoilt"),
        *_settings("ALL", (4, 20), (8, 56), noise="noisier"),
        *_settings("ALL", (4, 20), noise="quieter"),
        *_settings("ALL", (8, 56), noise="by gene"),
    ],
    "held-out": [
        *_settings("bladder", (3, 3), (5, 5), (12, 12), (28, 28), (4, 8), (6, 18), (10, 47)),
        *_settings("bladder", (12,), (4, 8, 12)),
        *_settings("NCI60", (3, 3), (20, 20)),
        *_settings("ALL", (64, 64), (20, 108)),
        *_settings("bladder", (12, 12), (6, 18), (28, 28), (12,), noise="spoilt"),
        *_settings("ALL", (64, 64), noise="spoilt"),
        *_settings("bladder", (6, 18), (4, 8, 12), noise="noisier"),
        *_settings("bladder", (6, 18), noise="quieter"),
        *_settings("bladder", (10, 47), noise="by gene"),
        *_settings("bladder", (10, 47), noise="missing"),
    ],
}


def r(script, *arguments):
    command = ["Rscript", "-e", f"a <- commandArgs(TRUE); {script}", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@cache
def array(name):
    """Return samples by genes."""
    if name == "NCI60":
        return load("ISLR", "NCI60").filter(like="data.").to_numpy()
    package, item, value = BIOCONDUCTOR[name]
    with tempfile.TemporaryDirectory() as folder:
        script = (
            f"data({item}, package = '{package}'); x <- Biobase::exprs({value}); "
            "writeBin(as.vector(x), a[1]); cat(ncol(x))"
        )
        samples = int(r(script, path := Path(folder, "x")))
        return np.fromfile(path).reshape(samples, -1)


def samples_of(sizes):
    if len(sizes) == 1:
        return pd.DataFrame({"g": ["b", "a"] * sizes[0], "pair": np.arange(2 * sizes[0]) // 2})
    return pd.DataFrame({"g": np.repeat(list("bac")[: len(sizes)], sizes)})


def shuffled(rng, values, sizes, noise, genes=GENES):
    """Draw whole samples, so that genes stay correlated. The first tenth are shifted."""
    first = (samples_of(sizes)["g"] == "b").to_numpy()
    values = values[:, rng.choice(values.shape[1], genes, replace=False)]
    sd, shifted = values.std(axis=0, ddof=1), genes // 10
    y = (values - values.mean(axis=0))[rng.choice(len(values), len(first), replace=False)]
    spread = {"noisier": 2.0, "quieter": 0.5, "by gene": rng.lognormal(0, 0.4, genes)}.get(noise, 1)
    y[first] *= spread
    error = sd * np.sqrt(spread**2 / first.sum() + 1 / (~first).sum())
    shifts = error[:shifted] * rng.uniform(2, 6, shifted) * rng.choice([-1, 1], shifted)
    y[:, :shifted] += np.outer(first, shifts)
    if len(sizes) == 1:
        y += np.repeat(rng.normal(size=(sizes[0], genes)) * sd, 2, axis=0)
    if noise == "spoilt":
        far = sd * rng.uniform(5, 10, y.shape) * rng.choice([-1, 1], y.shape)
        y += far * (rng.random(y.shape) < 0.04)
    if noise == "missing":
        y[rng.random(y.shape) < 0.1] = np.nan
    return y


def ours(y, sizes, **options):
    fit = rm.rlm_many(
        "~ g" + " | pair" * (len(sizes) == 1), samples_of(sizes), responses=y, **options
    )
    return (fit.anova()["pvalue"] if len(sizes) > 2 else fit.pvalues["g[T.b]"]).to_numpy()


_LIMMA = """
library(limma); d <- read.csv(a[1]); n <- nrow(d); m <- as.integer(a[4])
X <- if (is.null(d$pair)) model.matrix(~ g, d) else model.matrix(~ g + factor(pair), d)
tested <- grep('^g', colnames(X)); input <- file(a[2], 'rb'); output <- file(a[3], 'wb')
while (length(y <- readBin(input, 'double', n * m))) {
  fit <- lmFit(matrix(y, m, n), X)
  for (robust in c(FALSE, TRUE))
    writeBin(topTable(eBayes(fit, robust = robust), tested, m, sort.by = 'none')$P.Value, output)
}
close(output)
"""


def limma(matrices, sizes):
    """Return the p-values of eBayes without and with robust=TRUE, as (shuffles, 2, genes)."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("samples", "y", "p", "script")]
        samples_of(sizes).to_csv(paths[0], index=False)
        np.array(matrices).tofile(paths[1])
        paths[3].write_text(_LIMMA)
        r("source(a[5])", *paths[:3], GENES, paths[3])
        return np.fromfile(paths[2]).reshape(len(matrices), 2, GENES)


def scores(p, shifted=SHIFTED):
    """Return the true discoveries, the false share, and the null rates at 0.05 and 0.001."""
    p = np.nan_to_num(p, nan=1.0)
    found, null = false_discovery_control(p) <= 0.05, p[shifted:]
    false = found[shifted:].sum() / max(found.sum(), 1)
    return found[:shifted].sum(), false, np.mean(null < 0.05), np.mean(null < 0.001)


def calibration(part, shuffles):
    print(f"{part}, {shuffles} shuffles of {GENES} genes. Each cell: false discoveries in %, and")
    print("the null p-values under 0.05 in % and under 0.001 per 1,000; ours with standard errors.")
    print(f"{'':31}{'true finds over':17}{'rlm_many':33}{'eBayes':18}robust=TRUE")
    for setting in SETTINGS[part]:
        rng = np.random.default_rng(zlib.crc32(str(setting).encode()))
        matrices = [shuffled(rng, array(setting.array), *setting[1:]) for _ in range(shuffles)]
        pairs = zip(matrices, limma(matrices, setting.sizes), strict=True)
        found = np.array([[scores(p) for p in (ours(y, setting.sizes), *x)] for y, x in pairs])
        found *= [1, 100, 100, 1000]
        mean, error = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(shuffles)
        own = " ".join(f"{x:4.1f}±{e:.1f}" for x, e in zip(mean[0, 1:], error[0, 1:], strict=True))
        theirs = " | ".join(" ".join(f"{x:4.1f}" for x in row[1:]) for row in mean[1:])
        ratios = mean[0, 0] / mean[1:, 0]
        print(f"{setting}{ratios[0]:6.3f} {ratios[1]:6.3f}  | {own}    | {theirs}", flush=True)


def cpu(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed():
    """All times are of the processor, and include the tests of the coefficients."""
    y, sizes = np.asfortranarray(array("ALL")), (64, 64)
    data, own = samples_of(sizes), cpu(lambda: ours(y, sizes))
    print(f"rlm_many, {y.shape[1]:,} x {len(y)}: {own:.2f} s")
    script = (
        "library(limma); data(ALL, package = 'ALL'); x <- Biobase::exprs(ALL); "
        "X <- cbind(1, rep(1:0, each = 64)); "
        "t <- system.time(eBayes(lmFit(x, X, method = 'robust'))); cat(t[[1]] + t[[2]])"
    )
    theirs = float(r(script))
    print(f'limma with method="robust": {theirs:.1f} s; ours takes {own / theirs:.3f} of that')
    some = [data.assign(y=column) for column in y.T[::25]]
    loop = cpu(lambda: [rm.rlm("y ~ g", x).pvalues for x in some]) * y.shape[1] / len(some)
    print(f"a loop over rlm, from every 25th gene: {loop:.0f} s, or {loop / own:.0f} times ours")
    rng = np.random.default_rng(0)
    wide = np.asfortranarray(np.hstack([rng.permutation(y) for _ in range(10)]))
    print(f"ten times the responses: {cpu(lambda: ours(wide, sizes), 2) / own:.1f} times the time")
    tracemalloc.start()
    ours(wide, sizes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"its peak memory, result included: {peak / wide.nbytes:.2f} times the matrix")
    holes = np.where(rng.random(y.shape) < 0.05, np.nan, y)
    print(f"with 5% of cells missing: {cpu(lambda: ours(holes, sizes), 1):.2f} s")
    print(f"as 12 pairs: {cpu(lambda: ours(y[:24], (12,)), 1):.1f} s")
    print(f"as 64 pairs: {cpu(lambda: ours(y, (64,)), 1):.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rm.RobustmWarning)
    if sys.argv[1:] == ["speed"]:
        speed()
    else:
        for each in sys.argv[1:2] or SETTINGS:
            calibration(each, int(sys.argv[2]) if sys.argv[2:] else 100)
