"""Unrelated real series, regressed on each other; and real tables that are only sorted.

python -m tests.studies.trending [pairs stationary only_sorted]
"""

import itertools
import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.studies.dependent import autoregression, generator, tuned
from tests.studies.grouped import ORDINARY, load, shuffled
from tests.studies.settings import print_header, print_row, replicate

SERIES = {
    "tuning": {
        "datasets": "AirPassengers austres BJsales airmiles discoveries JohnsonJohnson lh "
        "LakeHuron lynx nhtemp Nile nottem sunspot.year treering UKDriverDeaths UKgas USAccDeaths "
        "WWWusage"
    },
    "held out": {
        "fpp2": "a10 ausair ausbeer auscafe debitcards elecequip euretail gasoline goog guinearice "
        "hyndsight livestock marathon maxtemp oil qcement usmelec wmurders"
    },
}
OF_SERIES = {"serial_correlation", "trending"}


def paired(one, other, differences):
    """Tell, without and with HAC, whether the slope is significant, and with no warning."""
    n = min(len(one), len(other), 100)
    data = pd.DataFrame({"y": one[:n], "x": other[:n]})
    fit = tuned("y ~ x", data.diff() if differences else data)
    found = []
    for each in (fit, fit.with_cov("HAC")):
        significant, warned = each.pvalues["x"] < 0.05, OF_SERIES & {*each.diagnostics().warnings}
        found += [significant, significant and not warned, bool(warned)]
    return found


def pairs():
    columns = [
        f"{cov}: {x}" for cov in ("default", "HAC") for x in ("significant", "unwarned", "warns")
    ]
    print_header("series", "pairs", *columns)
    for (name, chosen), differences in itertools.product(SERIES.items(), (False, True)):
        values = [
            load(package, item).iloc[:, -1].dropna().to_numpy(float)
            for package, items in chosen.items()
            for item in items.split()
        ]
        work = (delayed(paired)(*pair, differences) for pair in itertools.permutations(values, 2))
        found = np.array(Parallel(n_jobs=-1)(work))
        print_row(name + ", differences" * differences, len(found), *found.mean(axis=0))


def returns(n, correlation, replication):
    rng = generator("stationary", n, correlation, replication)
    x, noise = autoregression(rng.normal(size=(2, n + 100)), correlation)
    return (
        "trending" in tuned("y ~ x", {"x": x, "y": x + noise}, cov_type="HAC").diagnostics().flags
    )


def stationary():
    print_header("n", *(correlations := (0.0, 0.5, 0.8)))
    for n in (30, 100, 500):
        print_row(n, *(replicate(returns, 200, n, x).mean() for x in correlations))


def only_sorted():
    """Shuffle each table, and then sort it by each of its first numeric columns in turn."""
    for name, tables in ORDINARY.items():
        warned, count = [], 0
        for package, item, formula in tables:
            data = shuffled(package, item).drop(columns="rownames")
            for column in data.select_dtypes("number").columns[:8]:
                if data[column].nunique() < len(data) or data[column].dtype.kind == "f":
                    found = tuned(formula, data.sort_values(column, kind="stable")).diagnostics()
                    warned += [f"{item}: {column}"] * bool(OF_SERIES & {*found.warnings})
                    count += 1
        print(name, len(warned), "of", count, warned)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pairs, stationary, only_sorted)}
    for name in sys.argv[1:] or parts:
        parts[name]()
