"""The default call's own intervals, on real tables whose groups and times it is not told.

python -m tests.studies.default_intervals [--held-out] [groups independent series sorted_rows
    dilutions untuned]

Without --held-out it runs on the tables and designs that the rules were set on.
"""

import itertools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import robustm as rm
from robustm._inference.covariance import of_independent_rows
from robustm._inference.intervals import half_widths
from tests.studies.dependent import covers, generator, tuned
from tests.studies.grouped import load, shuffled
from tests.studies.settings import NOISES, print_header, print_row, replicate

TABLES = json.loads(Path(__file__).with_suffix(".json").read_text())
MOST_ROWS = 8000
DESIGNS = {
    "tuning": {
        "1 to 1000, twice": np.repeat([1, 2, 5, 10, 50, 100, 500, 1000], 2),
        "1 to 1000, thrice": np.repeat([1, 2, 5, 10, 50, 100, 500, 1000], 3),
        "twofold, 6 x 2": np.repeat(2.0 ** np.arange(6), 2),
        "tenfold, 5 x 6": np.repeat(10.0 ** np.arange(5), 6),
        "with blanks, 7 x 3": np.repeat([0, 1, 3, 10, 30, 100, 300], 3),
    },
    "held out": {
        "twofold, 12 x 1": 2.0 ** np.arange(12),
        "threefold, 7 x 2": np.tile(3.0 ** np.arange(7), 2),
        "fivefold, 5 x 4": np.repeat(5.0 ** np.arange(5), 4)[::-1],
        "even steps, 10 x 3": np.repeat(np.arange(1.0, 11), 3),
        "0.5 to 200, 9 x 3": np.tile([0.5, 1, 2, 5, 10, 20, 50, 100, 200], 3),
    },
}
SPREADS = {
    "4%": lambda mean: 0.04 * mean,
    "root": lambda mean: 0.03 * np.sqrt(mean),
    "floor and 8%": lambda mean: np.hypot(0.01, 0.08 * mean),
}


def with_fake_treatment(case, replication):
    package, item, _, group = case
    data, rng = load(package, item).dropna(subset=group), generator("fake", item, replication)
    levels = rng.permutation(data[group].unique())
    levels = levels[: max(len(levels) * MOST_ROWS // len(data), 20)]
    data = data[data[group].isin(levels)].sample(frac=1, random_state=rng)
    return data.assign(fake=1.0 * data[group].isin(levels[: len(levels) // 2]))


def fake_treatment(case, replication):
    fit = tuned(f"{case[2]} + fake", with_fake_treatment(case, replication))
    fits = fit, fit.with_cov("cluster", case[3]), fit.with_cov("uneven")
    return [*(x.pvalues["fake"] < 0.05 for x in fits), case[3] in fit._fit.dependence.names]


def groups(which, draws=40):
    print_header("table", "default rejects", "told the group", "independent rows", "finds it")
    rates = []
    for case in TABLES["grouped"][which]:
        rates.append(replicate(fake_treatment, draws, case).mean(axis=0))
        print_row(case[1], *rates[-1])
    print_row("mean", *np.mean(rates, axis=0))


def widening(fit):
    """Return the slopes' mean width, over that for independent rows with no law of the spread."""
    own = fit._fit
    plain, slopes = of_independent_rows(own.estimate, own.probes), own.transform[1:]
    widths = [half_widths(x.errors(slopes), x.degrees(slopes), 0.05) for x in (own.cov, plain)]
    return float(np.mean(widths[0] / widths[1]))


def on_independent_rows(package, item, formula):
    whole = shuffled(package, item)
    fits = [tuned(formula, x) for x in (whole, whole[:300], whole[-80:], load(package, item))]
    chosen = [" ".join([x.cov_type, *x._fit.dependence.names]) for x in fits]
    return [widening(fit) for fit in fits], chosen


def independent(which):
    print_header("table", "shuffled", "300 rows", "80 rows", "in its own order")
    cases = TABLES["independent"][which]
    found = Parallel(n_jobs=-1)(delayed(on_independent_rows)(*case) for case in cases)
    for case, (widths, chosen) in zip(cases, found, strict=True):
        if not np.allclose(widths, 1):
            print_row(case[1], *(f"{x:.2f} {name}" for x, name in zip(widths, chosen, strict=True)))
    print_row(f"mean of {len(cases)}", *np.mean([widths for widths, _ in found], axis=0))


def values_of(which):
    return [load(*x[:2])[x[2]].dropna().to_numpy(float) for x in TABLES["series"][which]]


def three_ways(formula, data, name, rng):
    """Tell if it is significant: in order, shuffled with a time column, by HAC, if independent."""
    fit = tuned(formula, data)
    dated = tuned(formula, data.assign(year=1700 + data.index / 4).sample(frac=1, random_state=rng))
    return [x.pvalues[name] < 0.05 for x in (fit, dated, *map(fit.with_cov, ("HAC", "uneven")))]


def unrelated(one, other, differences, k):
    n, rng = min(len(one), len(other), (100, 40, 100, 300)[k % 4]), generator("pair", k)
    data = pd.DataFrame({"y": one[:n], "x": other[:n]})
    return three_ways("y ~ x", data.diff() if differences else data, "x", rng)


def fake_step(values, k):
    y, rng = values[: (100, 300, 1000)[k % 3]], generator("step", len(values), k)
    place = np.arange(len(y))
    step = 1.0 * (place >= rng.integers(len(y) // 5, 4 * len(y) // 5))
    return three_ways("y ~ step + t", pd.DataFrame({"y": y, "step": step, "t": place}), "step", rng)


def planted(values, k):
    y, rng = values[: (100, 300)[k % 2]], generator("planted", len(values), k)
    x = rng.normal(size=len(y))
    data = pd.DataFrame({"y": y + 2.5 * y.std() / np.sqrt(len(y)) * x, "x": x})
    return three_ways("y ~ x", data, "x", rng)


def series(which):
    values = values_of(which)
    pairs = list(itertools.permutations(values, 2))
    cases = {
        "levels": [delayed(unrelated)(*x, False, k) for k, x in enumerate(pairs)],
        "differences": [delayed(unrelated)(*x, True, k) for k, x in enumerate(pairs[::3])],
        "fake step": [delayed(fake_step)(x, k) for x in values for k in range(15)],
        "planted effect": [delayed(planted)(x, k) for x in values for k in range(14)],
    }
    print_header("significant", "fits", "default", "shuffled, with a year", "HAC", "independent")
    for name, work in cases.items():
        print_row(name, len(work), *np.mean(Parallel(n_jobs=-1)(work), axis=0))


def sorted_by_each(package, item, formula):
    data = shuffled(package, item).drop(columns="rownames")[:1000]
    columns = data.select_dtypes("number").columns[:8]
    columns = [x for x in columns if data[x].nunique() < len(data) or data[x].dtype.kind == "f"]
    fits = [tuned(formula, data.sort_values(x, kind="stable")) for x in columns]
    plain = widening(tuned(formula, data))
    return [(x.cov_type == "HAC", widening(x) / plain) for x in fits]


def sorted_rows(which):
    """Sort each table of independent rows by each of its first numeric columns in turn."""
    work = (delayed(sorted_by_each)(*case) for case in TABLES["independent"][which])
    found = np.array(list(itertools.chain(*Parallel(n_jobs=-1)(work))))
    print_header("sorted tables", "taken for a series", "width")
    print_row(len(found), *found.mean(axis=0))


def dilution(x, spread, noise, replication, fitter=rm.rlm_adaptive):
    """Tell what covers: slope, intercept, and new readings and their amounts at three standards."""
    rng = generator("dilution", len(x), x.max(), spread, noise, replication)

    def read(amounts):
        mean = 0.01 + 0.05 * amounts
        return mean + SPREADS[spread](mean) * NOISES[noise](rng, len(mean))

    new = np.unique(x)[[1, len(np.unique(x)) // 2, -2]]
    readings = read(new)
    with warnings.catch_warnings(action="ignore"):
        fit = fitter("y ~ x", {"x": x, "y": read(x)})
        band = fit.predict({"x": new}, interval="prediction")
        back = fit.inverse_predict(readings, "x")
    predicted = (band.lower <= readings) & (readings <= band.upper)
    found = (back.conf_low <= new) & (new <= back.conf_high)
    ends = covers(fit, "x", 0.05), covers(fit, "Intercept", 0.01)
    return [*ends, *predicted, *found, fit.cov_type == "power"]


def dilutions(which, draws=200):
    places = [f"{a}, {b}" for a in ("reading", "amount") for b in ("low", "middle", "high")]
    print_header("design", "spread", "noise", "slope", "intercept", *places, "power")
    rates = []
    for name, x in DESIGNS[which].items():
        for spread, noise in [*((each, "normal") for each in SPREADS), ("4%", "t(3)")]:
            rates.append(replicate(dilution, draws, 1.0 * x, spread, noise).mean(axis=0))
            print_row(name, spread, noise, *rates[-1])
    print_row("mean", "", "", *np.mean(rates, axis=0))
    print_row("least", "", "", *np.min(rates, axis=0))


UNTUNED = {
    "rlm_adaptive": rm.rlm_adaptive,
    **{
        loss: lambda *given, loss=loss: rm.rlm(*given, loss=loss)
        for loss in ("huber", "squared", "bisquare", "hampel")
    },
    "MM": lambda *given: rm.rlm(*given, method="MM"),
}


def uneven(n, slope, replication):
    rng = generator("untuned", n, slope, replication)
    x, z, noise = rng.normal(size=(3, n))
    data = {"x": x, "z": z, "y": x + noise * (0.3 + slope * np.abs(x))}
    return [covers(fitter("y ~ x + z", data), "x", 1.0) for fitter in UNTUNED.values()]


def untuned(_, draws=400):
    print_header("n", "spread", *UNTUNED)
    for n, slope in itertools.product((50, 200), (0, 1)):
        print_row(n, "0.3 + |x|" if slope else "even", *replicate(uneven, draws, n, slope).mean(0))


if __name__ == "__main__":
    parts = {x.__name__: x for x in (groups, independent, series, sorted_rows, dilutions, untuned)}
    names = [name for name in sys.argv[1:] if name != "--held-out"]
    for name in names or parts:
        parts[name]("held out" if "--held-out" in sys.argv else "tuning")
