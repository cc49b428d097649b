"""From the replications of each experiment to its table, its claims and its figure."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from robustm import theory
from robustm._display.numbers import number
from robustm._display.panels import Curve, Panel
from robustm.simulation._summaries import band, reference, relative_error, spread_rate, summarised
from robustm.simulation._tasks import TUNING_RANGE, noise_named

_R, _R_HAT, _LIMIT = "$R$", r"$\hat R$", r"limit $\alpha^2$"
_RISK, _ERROR = "out-of-sample error", "relative error"
_MISS = r"$|\hat R / R - 1|$"


class Findings(NamedTuple):
    table: pd.DataFrame
    claims: list[tuple[str, str]]  # what the paper says, and what was measured
    panels: list[Panel]


def _against_limit(frame: pd.DataFrame, by: list[str], noise: str = "t2") -> pd.DataFrame:
    """Summarise R and R_hat beside the limit, which is at the threshold 1 unless they say."""
    frame = frame.assign(error=relative_error(frame["R_hat"], frame["R"]))
    table = summarised(frame, ["n", "p", *by], ["R", "R_hat", "error"])
    table["limit"] = [
        theory.solve("huber", row.get("threshold", 1.0), noise_named(noise), row.p / row.n).risk
        for _, row in table.iterrows()
    ]
    return table


def _risk_curves(table: pd.DataFrame, x: str) -> list[Curve]:
    limit = reference(table, x, table["limit"], _LIMIT)
    return [band(table, x, "R", _R), band(table, x, "R_hat", _R_HAT), limit]


def _risk_panels(table: pd.DataFrame, x: str, label: str, log_y: bool = False) -> list[Panel]:
    return [
        Panel(label, _RISK, _risk_curves(table, x), log_y=log_y),
        Panel(label, _ERROR, [band(table, x, "error", _MISS)], from_zero=True),
    ]


def _span(values: Any, form: str) -> str:
    return f"{values.min():{form}} to {values.max():{form}}"


def _steps(values: Any, form: str) -> str:
    return ", ".join(f"{value:{form}}" for value in values)


def _three_means(row: pd.Series) -> str:
    true, estimated = (
        f"{name} {number(row[f'{name}_mean'])} (se {number(row[f'{name}_se'], 2)})"
        for name in ("R", "R_hat")
    )
    return f"mean {true}, {estimated}, limit {number(row['limit'])}"


def along_thresholds(frame: pd.DataFrame) -> Findings:
    table = _against_limit(frame, ["threshold"], frame["noise"].iloc[0])
    claims = [
        ("R_hat is near R", f"median |R_hat/R - 1| {_span(table['error_median'], '.1%')}"),
        ("R is near the limit", f"mean R/limit {_span(table['R_mean'] / table['limit'], '.3f')}"),
        ("So is R_hat", f"mean R_hat/limit {_span(table['R_hat_mean'] / table['limit'], '.3f')}"),
        *((f"At threshold {row.threshold:g}", _three_means(row)) for row in _ends(table)),
    ]
    return Findings(table, claims, _risk_panels(table, "threshold", r"threshold $\lambda$"))


def _ends(table: pd.DataFrame) -> list[pd.Series]:
    return [table.iloc[0], table.iloc[-1]]


def tuning(frame: pd.DataFrame) -> Findings:
    gamma = frame["p"].iloc[0] / frame["n"].iloc[0]
    limits = {
        sigma: theory.optimal_threshold("huber", stats.t(2, scale=sigma), gamma, TUNING_RANGE).risk
        for sigma in frame["sigma"].unique()
    }
    frame = frame.assign(
        error_oracle=relative_error(frame["tuned"], frame["oracle"]),
        error_limit=relative_error(frame["tuned"], frame["sigma"].map(limits)),
    )
    columns = ["tuned", "oracle", "threshold", "error_oracle", "error_limit"]
    table = summarised(frame, ["n", "p", "sigma"], columns)
    table["limit"] = table["sigma"].map(limits)
    return Findings(table, _tuning_claims(table), _tuning_panels(table))


def _tuning_claims(table: pd.DataFrame) -> list[tuple[str, str]]:
    def means(row: pd.Series) -> str:
        tuned = f"mean tuned R {number(row.tuned_mean)} (se {number(row.tuned_se, 2)})"
        return f"{tuned}, oracle {number(row.oracle_mean)}, limit {number(row['limit'])}"

    excess = f"{_span(table['error_oracle_median'], '.2%')}"
    worst = f"90th percentile at most {table['error_oracle_q90'].max():.1%}"
    ratio = f"mean tuned R/limit {_span(table['tuned_mean'] / table['limit'], '.3f')}"
    miss = f"median |tuned R/limit - 1| {_span(table['error_limit_median'], '.1%')}"
    return [
        ("Tuned R is near the oracle", f"median excess {excess}; {worst}"),
        ("And near the least limit", f"{ratio}; {miss}"),
        *((f"At noise scale {row.sigma:.3g}", means(row)) for row in _ends(table)),
    ]


def _tuning_panels(table: pd.DataFrame) -> list[Panel]:
    risks = [
        band(table, "sigma", "oracle", r"oracle, $\min R(\lambda)$"),
        band(table, "sigma", "tuned", r"tuned, $R(\hat\lambda)$"),
        reference(table, "sigma", table["limit"], r"limit, $\min \alpha^2(\lambda)$"),
    ]
    errors = [
        band(table, "sigma", "error_oracle", "tuned against the oracle"),
        band(table, "sigma", "error_limit", "tuned against the limit"),
    ]
    x = r"noise scale $\sigma$"
    return [Panel(x, _RISK, risks), Panel(x, _ERROR, errors, from_zero=True)]


def designs(frame: pd.DataFrame) -> Findings:
    table = _against_limit(frame, ["design"])
    claims = [
        (
            f"R_hat is near R: {row.design}",
            f"median |R_hat/R - 1| {row.error_median:.1%}; {_three_means(row)}",
        )
        for _, row in table.iterrows()
    ]
    return Findings(table, claims, _risk_panels(table, "design", "design"))


def rising_gamma(frame: pd.DataFrame) -> Findings:
    table = _against_limit(frame.assign(gamma=frame["p"] / frame["n"]), ["gamma"])
    misses = f"median |R_hat/R - 1| {_steps(table['error_median'], '.1%')}"
    claims = [
        ("At gamma", _steps(table["gamma"], "g")),
        ("R_hat grows unstable", misses),
        ("R is near the limit", f"median R/limit {_steps(table.R_median / table['limit'], '.3f')}"),
        ("Infinite R_hat", f"{np.isinf(frame['R_hat']).sum()} of {len(frame)} fits"),
    ]
    return Findings(table, claims, _risk_panels(table, "gamma", r"$\gamma = p / n$", log_y=True))


def growth(frame: pd.DataFrame) -> Findings:
    frame = frame.assign(gamma=frame["p"] / frame["n"])
    table = _against_limit(frame, ["gamma"])
    claims, panels = [("At n", _steps(table["n"].unique(), "d"))], []
    for gamma, part in table.groupby("gamma"):
        rates = {name: spread_rate(frame[frame["gamma"] == gamma], name) for name in ("R", "R_hat")}
        fitted = ", ".join(f"{name} n^{b:.3f} (se {se:.3f})" for name, (b, se) in rates.items())
        misses = f"median |R_hat/R - 1| {_steps(part['error_median'], '.1%')}"
        claims.append((f"sd ~ n^-0.5, gamma {gamma:g}", fitted))
        claims.append((f"R_hat nears R, gamma {gamma:g}", misses))
        panels += _growth_panels(part, rf"$\gamma$ = {gamma:g}")
    return Findings(table, claims, panels)


def _growth_panels(table: pd.DataFrame, title: str) -> list[Panel]:
    n = table["n"]
    guide = table["R_sd"].iloc[-1] * np.sqrt(n.iloc[-1] / n)
    spreads = [
        Curve(_R, n.tolist(), table["R_sd"].tolist()),
        Curve(_R_HAT, n.tolist(), table["R_hat_sd"].tolist()),
        reference(table, "n", guide, r"slope $-1/2$"),
    ]
    return [
        Panel("rows $n$", _RISK, _risk_curves(table, "n"), title, log_x=True),
        Panel("rows $n$", "standard deviation", spreads, title, log_x=True, log_y=True),
    ]


_RIDGE_QUANTITIES = {
    "coef": ("|beta|^2", r"$\|\hat\beta\|^2$"),
    "psi": ("|psi|^2", r"$\|\psi\|^2$"),
    "trace": ("tr(V)", r"tr$(V)$"),
}


def ridge(frame: pd.DataFrame) -> Findings:
    table = summarised(frame, ["n", "p", "c"], list(_RIDGE_QUANTITIES))
    parts = dict(list(table.groupby("c")))
    claims, panels = [("At n", _steps(table["n"].unique(), "d"))], []
    for column, (text, symbol) in _RIDGE_QUANTITIES.items():
        for c, part in parts.items():
            ratios = _steps(part[f"{column}_median"], ".3f")
            claims.append((f"{text} ratio -> 1, c = {c:g}", f"median {ratios}"))
        curves = [band(part, "n", column, f"$c$ = {c:g}") for c, part in parts.items()]
        curves.append(reference(table, "n", np.ones(len(table)), "no penalty"))
        panels.append(Panel("rows $n$", "penalised / unpenalised", curves, symbol, log_x=True))
    return Findings(table, claims, panels)
