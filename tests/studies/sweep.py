"""Real tables, by the options, by every method of a result.

Each cell must give finite numbers, or else say why not. The test suite runs a few; for all of them:
python -m tests.studies.sweep
"""

import itertools
import pickle
import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import robustm as rm
from tests.studies import default_intervals
from tests.studies.grouped import PANELS, load


class Table(NamedTuple):
    package: str
    item: str
    formula: str
    group: str

    def __str__(self):
        return self.item + " absorbed" * ("|" in self.formula)

    def data(self):
        """Return whole groups up to 1,200 rows, with made-up weights, times and events."""
        data = load(self.package, self.item)
        data = data[data[self.group].isin(data[self.group][:1200])][:1200]
        place = np.arange(len(data))
        data = data.assign(PERIOD=data.groupby(self.group).cumcount(), GROUP=data[self.group])
        # Two in three groups are treated, from their second or third period on.
        start = (data[self.group].factorize()[0] % 3).astype(float)
        data["EVENT"] = (data.PERIOD - np.where(start > 0, start, np.nan)).clip(-2, 2)
        data["START"], data["STRATUM"] = np.where(start > 0, start, np.nan), start
        data["WILD"] = np.where(place % 50 == 7, -999, np.sin(place))
        return data.assign(W=1 + place % 7 / 3, N=1 + place % 3, T=place, SECOND=place % 11)


TABLES = [
    *(Table(*x[:2], f"{x[2]} | {x[3]} + {x[4]}", x[3]) for x in PANELS["tuning"]),
    *(Table(*x[:2], f"{x[2]} | {x[3]}", x[3]) for x in PANELS["held out"][2:7]),
    *(Table(*x) for x in default_intervals.TABLES["grouped"]["tuning"][1:13]),
    Table("datasets", "DNase", "density ~ log(conc)", "Run"),
    Table("datasets", "Puromycin", "rate ~ log(conc)", "state"),
    Table("datasets", "longley", "Employed ~ GNP", "Year"),
    Table("datasets", "mtcars", "mpg ~ wt * factor(am) + factor(carb)", "gear"),
    Table("datasets", "airquality", "Ozone ~ Wind + poly(Temp, 2)", "Month"),
]

TUNED, UNTUNED = rm.rlm_adaptive, rm.rlm
PANEL = {"panel": ("GROUP", "PERIOD")}
SUNAB = "sunab(START, PERIOD) + factor(GROUP) + factor(PERIOD)"
# "terms" is no argument: they join the formula.
OPTIONS = {
    "default": (TUNED, {}),
    **{x: (TUNED, {"loss": x}) for x in ("pseudo_huber", "fair", "squared", "asymmetric_huber")},
    "keep": (TUNED, {"leverage_points": "keep"}),
    "wild": (TUNED, {"terms": "WILD"}),
    "wild, weights and groups": (TUNED, {"terms": "WILD", "weights": "W", "groups": "GROUP"}),
    "wild, lasso": (TUNED, {"terms": "WILD", "penalty": "lasso"}),
    "argmin": (TUNED, {"rule": "argmin"}),
    "mean": (TUNED, {"target": "mean"}),
    "mean, weights and groups": (TUNED, {"target": "mean", "weights": "W", "groups": "GROUP"}),
    "ridge": (TUNED, {"penalty": "ridge"}),
    "lasso": (TUNED, {"penalty": "lasso"}),
    "ridge and groups": (TUNED, {"penalty": "ridge", "groups": "GROUP"}),
    "lasso and time": (TUNED, {"penalty": "lasso", "time": "T"}),
    "lasso, weighted": (TUNED, {"penalty": "lasso", "weights": "W", "sampling_weights": "N"}),
    **{x: (TUNED, {"cov_type": x}) for x in ("rhat", "uneven", "sandwich", "H2", "HAC", "power")},
    "groups": (TUNED, {"groups": "GROUP"}),
    "two ways": (TUNED, {"groups": ["GROUP", "SECOND"]}),
    "time": (TUNED, {"time": "T"}),
    "periods": (TUNED, {"time": "SECOND"}),
    "weights": (TUNED, {"weights": "W"}),
    "frequencies": (TUNED, {"freq_weights": "N"}),
    "sampling": (TUNED, {"sampling_weights": "W"}),
    "subset": (TUNED, {"subset": "T %% 5 < 2"}),
    "classical": (UNTUNED, {}),
    "classical, weights and groups": (UNTUNED, {"weights": "W", "groups": "GROUP"}),
    "bisquare": (UNTUNED, {"loss": "bisquare"}),
    "hampel and groups": (UNTUNED, {"loss": "hampel", "groups": "GROUP"}),
    "MM": (UNTUNED, {"method": "MM"}),
    "panel": (TUNED, PANEL),
    "panel and sampling": (TUNED, PANEL | {"sampling_weights": "W"}),
    "lags": (TUNED, PANEL | {"terms": "lag(W) + diff(SECOND)"}),
    "lags and a ridge": (TUNED, PANEL | {"terms": "lead(W)", "penalty": "ridge"}),
    "lags of a series": (TUNED, {"terms": "l(W, 1:2)", "time": "T"}),
    "event": (TUNED, PANEL | {"terms": "i(EVENT, ref=c(-1, NA))"}),
    "event times x, bisquare": (UNTUNED, PANEL | {"terms": "i(N, W, ref=2)", "loss": "bisquare"}),
    "sunab": (TUNED, {"terms": SUNAB}),
    "sunab, weights, bisquare": (UNTUNED, {"terms": SUNAB, "weights": "W", "loss": "bisquare"}),
    "sunab, sampling, mean": (TUNED, {"terms": SUNAB, "sampling_weights": "W", "target": "mean"}),
    "sunab, rq": (rm.rq, {"terms": SUNAB, "freq_weights": "N"}),
    "strata": (TUNED, {"strata": "STRATUM", "groups": "GROUP", "sampling_weights": "W"}),
    "strata, wild": (TUNED, {"terms": "WILD", "strata": "SECOND", "fpc": 0.2, "subset": "N > 1"}),
    "strata, MM": (UNTUNED, {"strata": "N", "method": "MM"}),
    "strata, rq": (rm.rq, {"strata": "GROUP", "fpc": 5000, "sampling_weights": "W"}),
    "random intercepts": (TUNED, {"terms": "(1 | GROUP)"}),
    "random slopes, weights": (TUNED, {"terms": "PERIOD + (PERIOD | GROUP)", "weights": "W"}),
    "nested, classical": (UNTUNED, {"terms": "(1 | GROUP/N)", "subset": "T > 2"}),
    "random, REML": (UNTUNED, {"terms": "(W || GROUP)", "loss": "squared", "cov_type": "rhat"}),
    "random, wild": (TUNED, {"terms": "WILD + (1 | GROUP)", "loss": "fair", "groups": "SECOND"}),
    "rq": (rm.rq, {}),
    "rq, weights": (rm.rq, {"tau": 0.25, "weights": "W"}),
    "rq, groups": (rm.rq, {"tau": 0.9, "groups": "GROUP"}),
    "rq, two ways": (rm.rq, {"tau": 0.75, "groups": ["GROUP", "SECOND"]}),
    "rq, time": (rm.rq, {"tau": 0.1, "time": "T"}),
}


def fitted(table, option):
    fitter, options = OPTIONS[option]
    options, (formula, bar, absorbed) = dict(options), table.formula.partition(" | ")
    if absorbed and options.get("terms") == SUNAB:
        options["terms"], absorbed = "sunab(START, PERIOD)", "GROUP + PERIOD"
    formula += f" + {options.pop('terms')}" if "terms" in options else ""
    return fitter(formula + bar + absorbed, table.data(), **options)


def _first_slope(fit):
    return np.eye(len(fit.params))[
        np.argmax(fit.params.notna() & (fit.params.index != "Intercept"))
    ]


def _first_variable(fit):
    return next(iter(fit._fit.averager.predictors))


def _some_rows(fit):
    return fit._fit.rows.with_lags()[::17]


def _text(text):
    if found := re.search(r".*\b(nan|inf)\b.*", text):
        raise AssertionError(f"shows {found[0]!r}")
    return []


def _augmented(fit):
    """A row that determines its own fitted value cannot be predicted from the others."""
    added = fit.augment().filter(regex=r"^\.")
    return added.mask(added.isna().mul(added[".leverage"] > 1 - 1e-6, axis=0), 0.0)


def _report(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.report(path := Path(folder, "report.html"))
        return _text(re.sub(r"(?s)<(svg|style).*?</\1>|<.*?>", "", path.read_text("utf-8")))


def _plots(fit):
    from matplotlib import pyplot

    event = ["event"] * bool(re.search(r"\+ (i|sunab)\(", fit.formula)) + ["random"] * isinstance(
        fit, rm.MixedResults
    )
    for kind in (
        "diagnostics",
        "effects",
        "coefficients",
        "residuals" if fit.tau else "loss",
        *event,
    ):
        pyplot.close(fit.plot(kind))
    return []


def _meant(fit, holder, names):
    """Return the attributes that have a meaning for this kind of fit."""
    of_the_risk = ("trace_v", "loo_error", "risk_se", "ratio_to_least_squares")
    return [getattr(holder, x) for x in names if not (fit.tau and x in of_the_risk)]


NUMBERS = ("scale", "nobs", "rank", "df_resid", "df_model", "trace_v", "loo_error", "tilt")
METHODS = {
    "params": lambda fit: fit.params,
    "numbers": lambda fit: _meant(fit, fit, NUMBERS),
    "rows": lambda fit: [fit.resid, fit.fittedvalues],
    "weights": lambda fit: fit.weights,
    "fixed_effects": lambda fit: [x for each in fit.fixed_effects.values() for x in each],
    "tidy": lambda fit: fit.tidy(),
    "conf_int": lambda fit: fit.conf_int(0.1),
    "cov_params": lambda fit: fit.cov_params(),
    "glance": lambda fit: fit.glance().drop(columns="threshold"),
    "augment": _augmented,
    "path": lambda fit: fit.coef_path,
    "diagnostics": lambda fit: _meant(
        fit, fit.diagnostics(), ["risk_se"] + ["ratio_to_least_squares"] * (fit.target != "mean")
    ),
    "summary": lambda fit: _text(
        str(x := fit.summary()) + x.as_html() + x.as_latex() + x.as_markdown()
    ),
    "methods": lambda fit: _text(fit.methods()),
    "design_matrix": lambda fit: fit.design_matrix(_some_rows(fit)),
    "predict": lambda fit: fit.predict(_some_rows(fit)),
    "confidence": lambda fit: fit.predict(_some_rows(fit), interval="confidence"),
    "prediction": lambda fit: fit.predict(_some_rows(fit), interval="prediction", weights=1),
    "t_test": lambda fit: fit.t_test(_first_slope(fit)).conf_int(),
    "wald_test": lambda fit: fit.wald_test(_first_slope(fit)).pvalue,
    "anova": lambda fit: fit.anova(),
    "with_cov": lambda fit: fit.with_cov("cluster", "GROUP").bse,
    "avg_predictions": lambda fit: fit.avg_predictions(),
    "avg_slopes": lambda fit: fit.avg_slopes(),
    "avg_comparisons": lambda fit: fit.avg_comparisons(_first_variable(fit)),
    "lift": lambda fit: fit.avg_comparisons(_first_variable(fit), comparison="lift"),
    "delta_method": lambda fit: fit.delta_method(
        f"1 / `{fit.params.drop('Intercept', errors='ignore').first_valid_index()}`"
    ),
    "inverse_predict": lambda fit: fit.inverse_predict(
        fit.predict(row := _some_rows(fit)[:1]),
        name := _first_variable(fit),
        at={x: row[x] for x in fit._fit.averager.predictors if x != name},
        weights=1,
    ),
    "aggregate": lambda fit: pd.concat(map(fit.aggregate, ("att", "period", "cohort"))),
    "with_names": lambda fit: fit.with_names({fit.params.index[-1]: "last"}).tidy(),
    "pickle": lambda fit: pickle.loads(pickle.dumps(fit)).tidy(),
    "plot": _plots,
    "report": _report,
}
DRAWN = ("plot", "report")


def numbers_in(found):
    return np.ravel(
        found.select_dtypes("number") if isinstance(found, pd.DataFrame) else found
    ).astype(float)


def _explains(fit, method):
    """Tell whether the summary gives a reason for this method's missing numbers."""
    fit = fit.with_cov("cluster", "GROUP") if method == "with_cov" else fit
    text = " ".join(str(fit.summary()).split())
    reasons = ["NA: not estimable", "is withheld", "are withheld", "exact_fit", "ridge", "lasso"]
    reasons += ["the intervals are infinite"]
    reasons += ["not available, as"] * (method in ("glance", "anova"))
    return any(reason in text for reason in reasons)


def outcome(work, explained=lambda: False):
    """Return what became of a call, and what it gave. Any other end is a fault, and is raised."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", rm.RobustmWarning)
        try:
            found = work()
        except rm.RobustmError as refusal:
            return "refused", str(refusal)
        if isinstance(found, rm.RLMResults) or np.isfinite(numbers_in(found)).all():
            return "finite", found
        if any(issubclass(x.category, rm.RobustmWarning) for x in heard) or explained():
            return "explained", found
    raise AssertionError("numbers are missing, and nothing says why")


def cell(table, option, methods=METHODS):
    """Return each method's outcome, or the fault that it met."""

    def tried(*arguments):
        try:
            return outcome(*arguments)
        except Exception as fault:
            return "fault", repr(fault)

    with mock.patch("robustm._results.checks.unchecked.SURVIVED", ()):
        end, fit = tried(lambda: fitted(table, option))
        if end != "finite":
            return {"fit": (end, fit)}
        return {
            name: tried(lambda x=name: METHODS[x](fit), lambda x=name: _explains(fit, x))
            for name in methods
        }


def faults(outcomes):
    return {name: found for name, (end, found) in outcomes.items() if end == "fault"}


def main(methods=METHODS):
    cells, ends = list(itertools.product(TABLES, OPTIONS)), Counter()
    work = Parallel(n_jobs=-1, return_as="generator")(delayed(cell)(*x, methods) for x in cells)
    for (table, option), outcomes in zip(cells, work, strict=True):
        ends.update(end for end, _ in outcomes.values())
        if found := faults(outcomes):
            print(table, option, found, flush=True)
    print(len(TABLES), "tables,", len(OPTIONS), "options:", dict(ends))


if __name__ == "__main__":
    main()
