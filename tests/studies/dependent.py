"""Coverage when rows are not one independent draw each: clusters, series and survey weights.

python -m tests.studies.dependent [treated dummies balanced two_way series others alarms survey
    periods]
"""

import functools
import sys
import warnings
import zlib

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import signal, stats

import robustm as rm
from tests.studies.settings import NOISES, print_header, print_row, replicate

FITS = 1000
BURN = 100


def generator(*setting):
    *name, replication = setting
    return np.random.default_rng([zlib.crc32(repr(name).encode()), replication])


def tuned(formula, data, **options):
    with warnings.catch_warnings(action="ignore"):
        return rm.rlm_adaptive(formula, data, **options)


def covers(fit, name="x", truth=0.0):
    low, high = fit.conf_int().loc[name]
    return low <= truth <= high


def width(fit, name="x"):
    return np.ptp(fit.conf_int().loc[name].to_numpy())


def shared_shocks(units, periods, dependence, absorbed, replication):
    """Units load on common shocks, in the predictor and in the noise, which last for a while."""
    rng = generator("shared", units, periods, dependence, absorbed, replication)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    shocks = (
        autoregression(rng.normal(size=(2, periods + BURN)), dependence)
        * (1 - dependence**2) ** 0.5
    )
    x, noise = rng.normal(1, 1, units)[unit] * shocks[:, time]
    data = {"unit": unit, "time": time, "x": x + rng.normal(size=len(x))}
    data["y"] = noise + rng.standard_t(3, len(x))
    fit = tuned(f"y ~ x {absorbed}", data, time="time")
    return covers(fit), covers(fit.with_cov("cluster", "unit")), fit.params["x"], width(fit)


def periods(fits=300):
    print_header("units x periods", "dependence", "absorbed", "covers", "by unit", "width / ideal")
    for units, count in [(20, 20), (30, 40), (10, 100)]:
        for dependence, absorbed in [
            (0.0, "| unit"),
            (0.5, ""),
            (0.8, "| unit"),
            (0.8, "| unit + time"),
            (0.9, "| unit"),
        ]:
            found = replicate(shared_shocks, fits, units, count, dependence, absorbed)
            ratio = found[:, 3].mean() / (2 * 1.96 * found[:, 2].std())
            print_row(
                f"{units} x {count}", dependence, absorbed[2:], *found[:, :2].mean(axis=0), ratio
            )


def few_treated(treated, sizes, noise, replication):
    rng = generator("treated", treated, sizes, noise, replication)
    counts = np.full(30, 20) if sizes == "equal" else rng.permutation(np.geomspace(4, 80, 30))
    g = np.repeat(np.arange(30), counts.round().astype(int))
    y = rng.normal(size=30)[g] + NOISES[noise](rng, len(g))
    data = {"x": 1.0 * (g < treated), "z": rng.normal(size=len(g)), "y": y}
    return covers(tuned("y ~ x + z", data, groups=g))


def treated():
    cases = [(sizes, noise) for sizes in ("equal", "unequal") for noise in ("normal", "t(2)")]
    print_header("treated of 30", *(", ".join(case) for case in cases))
    for count in (2, 3, 5, 15):
        print_row(count, *(replicate(few_treated, FITS, count, *case).mean() for case in cases))


def with_dummies(units, rows, noise, replication):
    rng = generator("dummies", units, rows, noise, replication)
    g = np.repeat(np.arange(units), rows)
    effect, (x, z) = rng.normal(size=units)[g], rng.normal(size=(2, len(g)))
    X = np.column_stack([x + effect, z, np.eye(units)[g]])
    with warnings.catch_warnings(action="ignore"):
        fit = rm.rlm_adaptive_fit(X, effect + NOISES[noise](rng, len(g)), groups=g)
    return np.mean([covers(fit, name) for name in fit.params.index[:2]])


def dummies():
    noises = ("normal", "t(2)", "lognormal")
    print_header("clusters", "rows in each", *noises)
    for units, rows in [(60, 2), (60, 4), (60, 10), (25, 3), (150, 2)]:
        print_row(
            units, rows, *(replicate(with_dummies, FITS, units, rows, x).mean() for x in noises)
        )


def in_clusters(count, sizes, noise, replication):
    """Cover a cluster's own predictor, a mixed one, and both by F; give the width over t(G - 1)."""
    rng = generator("balanced", count, sizes, noise, replication)
    counts = np.full(count, 10) if sizes == "equal" else np.geomspace(2, 60, count)
    g = np.repeat(np.arange(count), counts.round().astype(int))
    own, shared, effect = rng.normal(size=(3, count))[:, g]
    data = {"x": own, "z": shared + rng.normal(size=len(g))}
    fit = tuned("y ~ x + z", data | {"y": effect + NOISES[noise](rng, len(g))}, groups=g)
    plain = 2 * fit.bse["x"] * stats.t.isf(0.025, count - 1)
    return covers(fit), covers(fit, "z"), fit.f_pvalue < 0.05, width(fit) / plain


def balanced():
    print_header("clusters", "cluster's own", "mixed", "size of F", "width over t(G - 1)")
    for count, sizes in [(12, "equal"), (30, "equal"), (30, "unequal"), (200, "equal")]:
        runs = replicate(in_clusters, FITS, count, sizes, "t(2)")
        print_row(f"{count}, {sizes}", *runs.mean(axis=0))


def crossed(shape, kind, noise, replication):
    rng = generator("crossed", shape, kind, noise, replication)
    a, b = np.indices(shape).reshape(2, -1)

    def effects():
        if kind == "none":
            return 0.0
        if kind == "dummies":  # effects that no dummy absorbs: a series within each unit
            return autoregression(rng.normal(size=(shape[0], shape[1] + BURN)), 0.7).ravel()
        return rng.normal(size=shape[0])[a] + (kind != "first") * rng.normal(size=shape[1])[b]

    data = {"x": effects() + rng.normal(size=len(a)), "a": a, "b": b}
    data["y"] = effects() + NOISES[noise](rng, len(a))
    formula = "y ~ x" + " + factor(a) + factor(b)" * (kind == "dummies")
    return covers(tuned(formula, data, groups=["a", "b"]))


def two_way():
    print_header("groups", "effects", "normal", "t(2)")
    cases = [((30, 25), kind) for kind in ("both", "first", "none", "dummies")]
    for shape, kind in [*cases, ((60, 8), "both")]:
        rates = (replicate(crossed, FITS, shape, kind, x).mean() for x in ("normal", "t(2)"))
        print_row(f"{shape[0]} x {shape[1]}", kind, *rates)


def autoregression(shocks, *correlations):
    """Filter along the last axis, and drop the start."""
    return signal.lfilter([1], [1, *(-x for x in correlations)], shocks)[..., BURN:]


DEPENDENCE = {
    "AR(2)": lambda e: autoregression(e, 0.4, 0.35),
    "MA(1)": lambda e: (e[1:] + 0.8 * e[:-1])[BURN - 1 :],
    "AR(1) + white": lambda e: autoregression(e, 0.85) + 1.5 * e[::-1][: len(e) - BURN],
    "lag 4": lambda e: autoregression(e, 0, 0, 0, 0.6),
    "AR(1), growing": lambda e: autoregression(e, 0.6) * np.linspace(0.3, 2, len(e) - BURN),
}


def draw_series(n, predictor, dependence, noise, replication):
    rng = generator("series", n, predictor, dependence, noise, replication)
    shocks, t = NOISES[noise](rng, n + BURN), np.arange(n)
    y = DEPENDENCE.get(dependence, lambda e: autoregression(e, dependence))(shocks)
    memory = 0.8 if isinstance(dependence, str) or dependence <= 0 else dependence
    x = {"trend": t / n, "step": 1.0 * (t >= 0.7 * n), "brief": 1.0 * (abs(t - n // 2) < 3)}.get(
        predictor.removesuffix(", gaps"), autoregression(rng.normal(size=n + BURN), memory)
    )
    if predictor == "crisis":  # the last twentieth, and four times as noisy
        x = 1.0 * (t >= 0.95 * n)
        y = y * (1 + 3 * x)
    data = pd.DataFrame({"x": x, "y": y, "t": t})
    return data.sample(frac=0.7, random_state=rng) if predictor.endswith("gaps") else data


def in_series(*setting):
    """Cover by HAC and by Newey and West; also tell whether the default finds the series."""
    data = draw_series(*setting)
    fit, in_order = tuned("y ~ x", data.sort_values("t")), data.sort_values("t")
    lags = int(4 * (len(data) / 100) ** (2 / 9))
    newey_west = smf.ols("y ~ x", in_order).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    flagged = "serial_correlation" in fit.diagnostics().flags
    return covers(fit.with_cov("HAC", time="t")), covers(newey_west), covers(fit), flagged


def series_table(settings):
    print_header("n", "predictor", "dependence", "shocks", "HAC", "Newey-West", "default", "flag")
    for setting in settings:
        print_row(*map(str, setting), *replicate(in_series, FITS, *setting).mean(axis=0))


def series():
    cases = [(x, r, e) for x in ("trend", "AR(1)") for r in (0.5, 0.8) for e in ("normal", "t(3)")]
    series_table([(200, *case) for case in [*cases, ("trend", 0, "normal"), ("AR(1)", 0, "t(3)")]])


def others():
    """Settings on which nothing was chosen, but for the crisis."""
    settings = [(200, x, kind, "normal") for kind in DEPENDENCE for x in ("trend", "AR(1)")]
    settings += [(200, x, 0.8, "t(3)") for x in ("step", "brief", "trend, gaps", "AR(1), gaps")]
    settings += [
        (n, "trend", r, "normal") for n, r in [(40, 0.5), (100, 0.8), (1000, 0.9), (200, -0.5)]
    ]
    series_table([*settings, (200, "crisis", 0, "normal"), (200, "crisis", 0.5, "normal")])


def false_alarm(n, p, noise, order, replication):
    rng = generator("alarm", n, p, noise, order, replication)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(g=np.arange(n) % 5)
    data["y"] = rng.exponential() * (data.x0 + data.g) + NOISES[noise](rng, n)
    data = data.sort_values(order.split(), ascending=replication % 2 == 0) if order else data
    return "serial_correlation" in tuned("y ~ . - g + factor(g)", data).diagnostics().flags


def alarms():
    orders = ("", "y", "g y", "x0")
    print_header("independent rows", *(f"sorted by {x}" if x else "unsorted" for x in orders))
    for case in [(30, 2, "normal"), (200, 2, "t(2)"), (200, 60, "lognormal"), (2000, 3, "t(3)")]:
        print_row(
            "{} x {}, {}".format(*case),
            *(replicate(false_alarm, 500, *case, x).mean() for x in orders),
        )


@functools.cache
def population(noise):
    rng = generator("population", noise, 0)
    x, z = rng.normal(size=(2, 400_000))
    data = pd.DataFrame(
        {"x": x, "z": z, "y": x + z + NOISES[noise](rng, len(x)) * (1 + x**2) ** 0.3}
    )
    with warnings.catch_warnings(action="ignore"):
        path = rm.rlm_adaptive("y ~ x + z", data, grid=[*np.geomspace(0.05, 200, 60)]).coef_path
    return data, path


def in_survey(n, strength, noise, replication):
    """Sample by the response; cover the population's fit at the threshold that was chosen."""
    (data, path), rng = population(noise), generator("survey", n, strength, noise, replication)
    pool = data.iloc[rng.integers(len(data), size=40 * n)]
    size = np.exp(strength * np.tanh((pool.y - data.y.median()) / 2))
    chance = size / size.mean() / 40
    sample = pool.assign(w=1 / chance)[rng.random(len(pool)) < chance]
    fits = [tuned("y ~ x + z", sample, **x) for x in ({"sampling_weights": "w"}, {})]
    truths = (path.apply(lambda c, t=fit.threshold: np.interp(t, path.index, c)) for fit in fits)
    found = [
        [covers(fit, k, truth[k]) for k in truth.index]
        for fit, truth in zip(fits, truths, strict=True)
    ]
    return *found[0], np.mean(found[1])


def survey():
    print_header("n", "range of weights", "noise", "intercept", "x", "z", "without weights")
    for n, strength in [(500, 1.0), (500, 2.0), (100, 1.0), (3000, 2.0)]:
        for noise in ("normal", "t(2)", "lognormal"):
            runs = replicate(in_survey, FITS, n, strength, noise, jobs=1)
            print_row(n, f"{np.exp(2 * strength):.0f}-fold", noise, *runs.mean(axis=0))


if __name__ == "__main__":
    every = (treated, dummies, balanced, two_way, series, others, alarms, survey, periods)
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
