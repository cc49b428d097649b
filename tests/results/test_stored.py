"""Pickled results open in a new process, and in every later release.

``python -m tests.results.test_stored`` writes the fixture of a new format.
"""

import dataclasses
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustm as rm
from robustm._results import stored

FOLDER = Path(__file__).parent / "stored"
FORMULA = "y ~ poly(x, 2) + scale(z) + g + I(2 * x) + offset(w)"
NEW = {"x": [0.5, -1.0], "z": [1.0, 3.0], "g": ["b", "c"], "w": [1.0, 2.0], "site": [3, 12]}
RECORDS = {
    "diagnostics": "risk risk_se downweighted",
    "t_test": "effect sd pvalue",
    "wald_test": "statistic df_denom",
    "limit": "risk threshold",
}


def fits_to_store():
    import dask.dataframe as dd

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0.5, 2, (60, 3)), columns=["x", "z", "w"])
    data = data.assign(g=list("abc") * 20, site=np.arange(60) // 3, y=rng.standard_t(3, 60))
    data.loc[5, "z"] = np.nan
    plain = rm.rlm_adaptive("y ~ x + z", data)
    scores = data.assign(y=np.round(data.y * data.x**3 / 4)).sample(
        400, replace=True, random_state=0
    )
    return {
        "uneven": rm.rlm_adaptive("y ~ x + g", scores),
        "tuned": rm.rlm_adaptive(FORMULA, data, weights="w", cov_type="cluster", groups="site"),
        "two ways": rm.rlm("y ~ x + z", data, groups=["site", "g"], freq_weights="site + 1"),
        "series": rm.rlm_adaptive("y ~ x + z", data, time="w"),
        "absorbed": rm.rlm_adaptive("y ~ x + z | g + I(site < 9)", data, cov_type="sandwich"),
        "panel": rm.rlm_adaptive(
            "y ~ i(wave, x, ref=1) + lag(x) | site",
            data.assign(wave=data.index % 6, site=data.index // 6),
            panel=("site", "wave"),
        ),
        "found groups": rm.rlm_adaptive("y ~ x + z", data.assign(y=data.y + 9 * np.sin(data.site))),
        "wandering": rm.rlm_adaptive("y ~ x", data.assign(y=data.y.cumsum(), x=data.x.cumsum())),
        "power": rm.rlm_adaptive("I(x**5 * (9 + y / 4)) ~ I(x**5)", data[:24]),
        "withheld": rm.rq("y ~ x + z | site", data, tau=0.8),
        "periods as terms": rm.rlm("y ~ x", data.assign(x=pd.period_range("2001Q1", periods=60))),
        "set aside": rm.rlm_adaptive("y ~ x + z", data.assign(x=data.x.mask(data.index < 2, -999))),
        "survey": rm.rlm_adaptive("y ~ x + z", data, sampling_weights="w"),
        "strata": rm.rlm("y ~ x + z", data, strata="g", groups="site", fpc=0.1),
        "staggered": rm.rlm_adaptive(
            "y ~ x + sunab(ifelse(site > 12, 1 + site %% 2, NA), wave) | site + wave",
            data.assign(wave=data.index % 3),
        ),
        "ridge": rm.rlm_adaptive("y ~ x + z + g", data, penalty="ridge"),
        "lasso": rm.rlm_adaptive(
            "I(y + 5 * x) ~ x + z + g", data, penalty="lasso", unpenalized="z"
        ),
        "mean": rm.rlm_adaptive("y ~ x + z", data, target="mean"),
        "periods": rm.rlm_adaptive("y ~ x + z", data, time="site"),
        "absorbed bisquare": rm.rlm("y ~ x + z | g", data, loss="bisquare"),
        "quantile": rm.rq("y ~ x + z", data, tau=0.3, groups="site"),
        "quantiles": rm.rq("y ~ x + z", data, tau=[0.3, 0.6]),
        "tilted": rm.rlm_adaptive("I(x**-6) ~ z + w", data, loss="asymmetric_huber"),
        "formulas": rm.compare_formulas(["y ~ x", "y ~ x + z"], data),
        "mixed": rm.rlm_adaptive("I(y + site / 3) ~ x + z + (z | site)", data),
        "few groups": rm.rlm("y ~ x + (1 | g)", data, weights="w", cov_type="rhat"),
        "MM": rm.rlm("y ~ ns(x, 2) + np.log(z) + g", data, method="MM"),
        "arrays": rm.rlm_fit(data[["x", "w"]], data.y, loss="fair", cov_type="sandwich"),
        "dask": rm.rlm_adaptive("y ~ x + g", dd.from_pandas(data, npartitions=2)),
        "comparison": rm.compare_losses("y ~ x", data, losses=["huber", "squared"]),
        "diagnostics": plain.diagnostics(),
        "t_test": plain.t_test("x = z"),
        "wald_test": plain.wald_test("x = 0, z = 1"),
        "limit": rm.theory.solve("huber", 1, stats.t(3), 0.3),
    }


def answers(name, fit):
    """Return numbers that between them need every part of the stored state."""
    if name in RECORDS:
        return [float(getattr(fit, field)) for field in RECORDS[name].split()]
    if name == "comparison":
        return [*fit.table.risk_se, *answers("best", fit.best)]
    if name == "formulas":
        return [*fit.table.difference_se, *answers("best", fit.best)]
    if name == "quantiles":
        return [*fit.anova().pvalue, *fit.tidy().conf_low, *np.ravel(fit.predict(NEW))]
    if name in ("withheld", "periods as terms"):
        new = {"x": pd.period_range("2020Q1", periods=2)} if name != "withheld" else None
        return [*np.ravel(fit.conf_int()), *fit.predict(new)]
    if name == "quantile":
        band = fit.predict(NEW, interval="confidence")
        return [*np.ravel(band), *fit.bse, *fit.with_cov("sandwich").bse, fit.tau]
    if name in ("mixed", "few groups"):
        band = fit.predict(interval="prediction")[:5]
        new = fit.predict(NEW, interval="confidence", random=False)
        tables = [fit.conf_int(), fit.with_cov("uneven").bse, *fit.random_effects.values()]
        return [*np.concatenate([np.ravel(x) for x in (band, new, *tables)]), fit.icc]
    if name == "staggered":
        return [*fit.aggregate("cohort").conf_low, *fit.with_cov("auto").bse, *fit.predict()[:5]]
    if name == "lasso":
        return [*answers("ridge", fit), *np.ravel(fit.coef_path), len(fit.selected)]
    if name == "ridge":
        band = fit.predict(NEW, interval="prediction")
        return [*np.ravel(band), *fit.params, *fit.path.loo_error, fit.strength, fit.loo_error]
    new = pd.DataFrame(NEW)[["x", "w"]] if name == "arrays" else NEW
    if name == "panel":
        new = {"site": [3] * 3, "wave": [2, 3, 4], "x": [1.0] * 3, "y": [0.5, 1.0, 2.0]}
        others = [*fit.with_cov("rhat").with_cov("auto").bse, *fit.avg_slopes().estimate]
        return [*np.ravel(fit.conf_int()), *fit.predict(new)[1:], *others]
    frames = [fit.conf_int(), fit.predict(new, interval="confidence"), fit.coef_path, fit.path.risk]
    if name != "dask":
        other = "auto" if name in ("series", "survey", "mean", "absorbed bisquare") else "H2"
        frames += [fit.augment().select_dtypes("number"), fit.with_cov(other).bse]
    if name == "uneven":
        frames += [fit.predict(new, interval="prediction"), [fit.fvalue]]
    extra = [fit.diagnostics().risk_se, fit.rsquared, fit.nobs]
    return [*np.concatenate([np.ravel(frame) for frame in frames]).tolist(), *extra]


@pytest.mark.parametrize("number", range(1, stored.FORMAT + 1))
def test_every_format_opens_whole(number):
    fits = pickle.loads((FOLDER / f"format{number}.pickle").read_bytes())
    expected = json.loads((FOLDER / f"format{number}.json").read_text())
    assert list(fits) == list(expected)
    for name, fit in fits.items():
        assert_allclose(answers(name, fit), expected[name], rtol=1e-8, atol=1e-12)
        assert str(fit) if name in (*RECORDS, "formulas") else "Coefficients" in str(fit.summary())


def test_a_fit_of_format_1_keeps_its_prediction_intervals():
    fit = pickle.loads((FOLDER / "format1.pickle").read_bytes())["tuned"]
    band = fit.predict(NEW, interval="prediction", weights=1)
    assert_allclose(band.lower, [-6.0901892136, -19.7193176699])  # as its release computed
    assert_allclose(band.upper, [3.3399258327, 14.5884515049])


def test_the_reasons_for_a_fits_choices_are_stored():
    fit = pickle.loads((FOLDER / "format2.pickle").read_bytes())["uneven"]
    text = " ".join(str(fit.summary()).split())
    assert "its usual step is 1;" in text
    assert "as the noise's spread clearly varies" in text


class Written:
    """Stands in for a result, to show its state as it is in the file."""

    def __setstate__(self, state):
        self.state = state


def keys_written(blob):
    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            return Written if module.startswith("robustm") else super().find_class(module, name)

    def paths(state, prefix):
        if isinstance(state, tuple) and state and isinstance(state[0], dict):
            state = state[0]
        for key, value in state.items() if isinstance(state, dict) else ():
            form = f" {value.ndim}{value.dtype.kind}" if isinstance(value, np.ndarray) else ""
            yield f"{prefix}/{key}{form}"
            if key != "index":  # which of its forms is written depends on pandas and Dask
                yield from paths(value, f"{prefix}/{key}")

    fits = Reader(io.BytesIO(blob)).load()
    found = paths({name: fit.state for name, fit in fits.items()}, "")
    # The kind of an index of no columns depends on the version of pandas.
    return {path.replace("/columns/range", "/columns/levels") for path in found}


def test_what_is_written_changes_only_with_the_formats_number():
    stored_then = (FOLDER / f"format{stored.FORMAT}.pickle").read_bytes()
    assert keys_written(pickle.dumps(fits_to_store())) == keys_written(stored_then)
    assert keys_written(stored_then) != keys_written((FOLDER / "format4.pickle").read_bytes())


@pytest.mark.parametrize("record", stored._KEYS, ids=lambda record: record.__name__)
def test_the_format_leaves_out_no_field(record):
    assert set(stored._KEYS[record].split()) == {x.name for x in dataclasses.fields(record)}


def same(one, other):
    """Compare two records field by field, to the last digits."""
    if dataclasses.is_dataclass(one) and not isinstance(one, rm.losses.Loss):
        names = [x.name for x in dataclasses.fields(one)]
        names = [x for x in names if (type(one).__name__, x) != ("Point", "df")]  # only tuning's
        return all(same(getattr(one, x), getattr(other, x)) for x in names)
    if isinstance(one, list | tuple):
        return all(same(*pair) for pair in zip(one, other, strict=True))
    if isinstance(one, np.ndarray | float):
        return np.allclose(one, other, rtol=1e-14, atol=1e-15, equal_nan=True)
    return one == other


def test_an_estimate_comes_back_with_every_field():
    for name, fit in fits_to_store().items():
        if isinstance(fit, rm.RLMResults) and name != "dask":
            assert same(fit._fit.estimate, pickle.loads(pickle.dumps(fit))._fit.estimate), name


@pytest.mark.parametrize("seed", range(8))
def test_a_stored_fit_keeps_its_intervals_to_the_last_digit(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(150), rng.normal(size=(150, 3))])
    fit = rm.rlm_adaptive_fit(X, X[:, 1] + rng.standard_t(3, 150))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int())


def test_the_state_names_only_public_classes_and_numpy():
    blob = pickle.dumps([fits_to_store(), rm.losses.pseudo_huber], protocol=3)
    named = {arg for op, arg, _ in pickletools.genops(blob) if op.name == "GLOBAL"}
    others = {name for name in named if not name.startswith(("numpy", "builtins"))}
    assert others == {
        *(
            f"robustm {name}"
            for name in ("RLMResults", "LossComparison", "Diagnostics", "TTest", "WaldTest")
        ),
        "robustm FormulaComparison",
        "robustm MixedResults",
        "robustm QuantileFits",
        "robustm.theory Limit",
        "robustm.losses pseudo_huber",
    }


@pytest.mark.parametrize("name", sorted(set(rm.losses.__all__) - {"Loss"}))
def test_a_built_in_loss_comes_back_as_itself(name):
    loss = getattr(rm.losses, name)
    assert pickle.loads(pickle.dumps(loss)) is loss
    namesake = rm.losses.Loss(np.cosh, np.sinh, name=name)
    assert pickle.loads(pickle.dumps(namesake)) == namesake


def test_a_fit_predicts_in_a_new_process(table, tmp_path):
    own = rm.losses.Loss(lambda u: np.hypot(1, u) - 1, lambda u: u / np.hypot(1, u))
    context = {"bent": lambda values: np.tanh(values)}
    fit = rm.rlm(f"{FORMULA} + bent(z)", table, loss=own, context=context)
    joblib.dump(fit, tmp_path / "fit.joblib")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fit))
    script = (
        "import joblib, pickle\n"
        "for fit in joblib.load('fit.joblib'), pickle.load(open('fit.pickle', 'rb')):\n"
        f"    print(*fit.predict({NEW}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert_allclose(np.array(printed.split(), dtype=float), np.tile(fit.predict(NEW), 2))


def test_a_later_format_is_refused_by_name(table):
    state = rm.rlm("y ~ x", table).__getstate__() | {"format": 99, "robustm": "9.0"}
    with pytest.raises(rm.RobustmError, match=r"stored by robustm 9\.0 .* Upgrade"):
        stored.from_state(state)


if __name__ == "__main__":
    made = fits_to_store()
    with (FOLDER / f"format{stored.FORMAT}.pickle").open("xb") as file:
        pickle.dump(made, file, protocol=4)
    found = {name: answers(name, pickle.loads(pickle.dumps(x))) for name, x in made.items()}
    (FOLDER / f"format{stored.FORMAT}.json").write_text(json.dumps(found))
