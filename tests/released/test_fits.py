"""Every kind of fit gives a release's answers: when it is made anew, and when it is unpickled.

Run as a script with a release first on the path, this writes that release's fits to a file.
"""

import functools
import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm

RELEASES = sorted(Path(__file__).parent.glob("fits_*.pickle.xz"))
PLAIN, ABSORBED = "y ~ x + z + g", "y ~ x + z | unit + year"
ARCTAN = rm.losses.Loss(lambda u: u * np.arctan(u) - np.log1p(u**2) / 2, np.arctan, name="arctan")


def table(n=120):
    rng, place = np.random.default_rng(n), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data = data.assign(g=rng.choice(list("abc"), n), unit=place // 6, year=place % 6, t=place)
    data = data.assign(w=rng.uniform(0.5, 2, n), k=rng.integers(1, 4, n))
    data["skewed"] = data.x + rng.lognormal(size=n) ** 1.5
    data["noisy"] = data.x + rng.normal(size=n) * np.exp(data.z)
    data["y"] = data.x + rng.standard_t(2, n)
    data["grouped"] = data.y + 3 * rng.normal(size=n)[data.unit]
    return data.assign(walk=rng.normal(size=n).cumsum(), other=rng.normal(size=n).cumsum())


def on_dask(formula, n, **options):
    import dask.dataframe as dd

    return rm.rlm_adaptive(formula, dd.from_pandas(table(n), npartitions=3), **options)


def tuned(formula=PLAIN, n=120, **options):
    return lambda: rm.rlm_adaptive(formula, table(n), **options)


def untuned(formula=PLAIN, **options):
    return lambda: rm.rlm(formula, table(), **options)


DRAWS = {
    "groups": {"groups": "unit"},
    "two ways": {"groups": ["unit", "year"]},
    "time": {"time": "t"},
    "weights": {"weights": "w", "cov_type": "uneven"},
    "frequencies": {"freq_weights": "k", "cov_type": "sandwich"},
    "sampling": {"sampling_weights": "w"},
    **{kind: {"cov_type": kind} for kind in ("rhat", "H1", "H2", "H3")},
}
CALLS = {
    "default": tuned("y ~ x + z"),
    "uneven": tuned("noisy ~ x + z"),
    "tied": tuned("round(y) ~ x + z"),
    "many rows": tuned("y ~ x + z", 2800),
    "grid": tuned("y ~ x", grid=[0.5, 1, 2], rule="argmin"),
    **{loss: tuned("y ~ x", loss=loss) for loss in ("pseudo_huber", "fair", "squared")},
    "tilted": tuned("skewed ~ x + z", loss="asymmetric_huber"),
    "untilted": tuned("y ~ x + z", loss="asymmetric_huber"),
    "ridge": tuned(penalty="ridge"),
    "own loss": untuned(loss=ARCTAN, threshold=1.0),
    "classical": untuned(),
    "flat": untuned("y ~ x + factor(unit)", threshold=0.05),
    "bisquare": untuned(loss="bisquare"),
    "hampel": untuned(loss="hampel", groups="unit"),
    "MM": untuned(method="MM", cov_type="sandwich"),
    # Without a factor, as the release's check of the noise depended on the order of its levels.
    **{name: tuned("y ~ x + z", **options) for name, options in DRAWS.items()},
    **{f"absorbed, {name}": tuned(ABSORBED, **options) for name, options in DRAWS.items()},
    "absorbed, smooth": untuned(ABSORBED, loss="log_cosh"),
    "arrays": lambda: rm.rlm_adaptive_fit(table()[["x", "z"]], table().y),
    "dask": lambda: on_dask("y ~ x + z", 400, groups="unit"),
    "losses": lambda: rm.compare_losses("y ~ x", table(), losses=["huber", "squared", "MM"]).best,
    "formulas": lambda: rm.compare_formulas(["y ~ x", "y ~ x + z"], table()).best,
    "mean": tuned("skewed ~ x + z", target="mean"),
    "lasso": tuned(penalty="lasso"),
    "panel": tuned("y ~ lag(x) + x + z | unit", panel=("unit", "year")),
    "periods": tuned("y ~ x + z", time="unit"),
    "median": lambda: rm.rq(PLAIN, table()),
    "quantile, groups": lambda: rm.rq("y ~ x + z", table(), tau=0.75, groups="unit"),
    "wandering, HAC": tuned("walk ~ other + x", cov_type="HAC"),
    "forgotten groups": tuned("grouped ~ x + I(unit < 10)"),
    "forgotten series": tuned("walk ~ other + x"),
    "classical, uneven": untuned("noisy ~ x + z"),
    "MM, uneven": untuned("noisy ~ x + z", method="MM"),
}
# These took their rows for independent, or their noise for even, without acting on the checks.
NOW_CHOSEN = {"own loss", "classical", "bisquare", "absorbed, smooth", "classical, uneven"}
NOW_CHOSEN |= {"MM, uneven", "forgotten groups", "forgotten series"}
# Their penalty depended on which level of the factor came first. What they stored still holds.
CORRECTED = {"ridge", "lasso"}


def answers(name, fit):
    new = table()[:3][["x", "z"] if name == "arrays" else slice(None)]
    asks = {
        "tidy": lambda: fit.tidy().iloc[:, 1:],
        "numbers": lambda: [fit.threshold, fit.scale, fit.risk, fit.trace_v, fit.tilt, fit.rank],
        "tests": lambda: [fit.rsquared, fit.fvalue, fit.loo_error, fit.strength, fit.df_inference],
        "path": lambda: fit.path,
        "coef_path": lambda: fit.coef_path,
        "augment": lambda: fit.augment().head(40).filter(regex=r"^\."),
        "confidence": lambda: fit.predict(new, interval="confidence"),
        "prediction": lambda: fit.predict(new, interval="prediction", weights=1),
        "averages": lambda: fit.avg_slopes("x").iloc[:, 1:],
        "effects": lambda: [x for each in fit.fixed_effects.values() for x in each],
        "risk": lambda: [fit.diagnostics().risk_se, fit.diagnostics().ratio_to_classical],
    }
    found = {}
    for question, ask in asks.items():
        try:
            with warnings.catch_warnings(action="ignore", category=rm.RobustmWarning):
                found[question] = np.asarray(ask(), dtype=float)
        except rm.RobustmError:
            pass  # which a later release may well answer
    return found


@functools.cache
def released(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


@pytest.mark.parametrize(
    ("release", "name"),
    [(path, name) for path in RELEASES for name in released(path)],
    ids=lambda x: x.name.split(".")[0] if isinstance(x, Path) else x,
)
def test_the_answers_hold(release, name):
    stored, theirs = released(release)[name]
    old, new = pickle.loads(stored), CALLS[name]()
    if new.cov_type != old.cov_type:  # the changelog's step back to the former intervals
        assert name in NOW_CHOSEN
        new = new.with_cov(old.cov_type)
    for fit, expected in list(zip((new, old), theirs, strict=True))[name in CORRECTED :]:
        found = answers(name, fit)
        for question, values in expected.items():
            assert_allclose(found[question], values, rtol=1e-7, atol=1e-9, err_msg=question)
        assert "Coefficients" in str(fit.summary())


if __name__ == "__main__":
    made = {}
    for name, call in CALLS.items():
        stored = pickle.dumps(fit := call(), protocol=4)
        made[name] = stored, [answers(name, x) for x in (fit, pickle.loads(stored))]
    with open(sys.argv[1], "xb") as file:
        file.write(lzma.compress(pickle.dumps(made, protocol=4)))
