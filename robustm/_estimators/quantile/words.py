"""What the summary of one quantile says, and that of several."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from robustm._display import numbers
from robustm._display.blocks import Block, Code, Facts, Prose, Table
from robustm._display.numbers import listed, number
from robustm._display.wording import fit_summary, methods, risk_summary
from robustm._display.wording.fit_summary import Described

EQUAL_SLOPES = "Are the slopes equal at all quantiles?"
ALL_SLOPES = "(all slopes)"


def name(tau: float) -> str:
    return "median" if tau == 0.5 else f"{tau:.10g} quantile"


def coefficients_block(fit: Described) -> Table:
    title = f"Coefficients for the {name(fit['tau'])} of {fit['response']}"
    return replace(fit_summary.coefficients_block(fit), title=title)


def fit_facts(fit: Described) -> Iterator[tuple[str, str]]:
    tau = fit["tau"]
    yield "Quantile", f"{tau:.10g}: the fit aims to have {100 * tau:.10g}% of the rows below it"
    if math.isfinite(fit["threshold"]) and "exact_fit" not in fit["diagnostics"]["advice"]:
        yield "Smoothing", f"over residuals within {number(fit['threshold'])} of 0"
    yield from fit_summary.rows_facts(fit)
    yield fit_summary.errors(fit, fit_summary.covariance(fit))
    yield from fit_summary.overall_test(fit)


def several_blocks(several: Described) -> list[Block]:
    fits = several["fits"]
    warnings, notes = shared_flags(fits)
    taus = ", ".join(f"{fit['tau']:.10g}" for fit in fits)
    errors = _merged({x["tau"]: [("Standard errors", fit_summary.covariance(x))] for x in fits})
    return [
        Code("Call", several["call"]),
        *map(coefficients_block, fits),
        *equal_slopes_blocks(several),
        Facts("Fit", [("Quantiles", taus), *fit_summary.rows_facts(fits[0]), *errors]),
        *(Facts(title, x) for title, x in (("Warnings", warnings), ("Notes", notes)) if x),
    ]


def equal_slopes_blocks(several: Described) -> list[Block]:
    rows = [
        [
            row["term"],
            f"{row['df_num']:,}",
            numbers.degrees(row["df_denom"]),
            numbers.statistic(row["statistic"]),
            numbers.p_value(row["pvalue"]),
        ]
        for row in several["equal_slopes"]
    ]
    title, notes = "Tests of equal slopes", several["equal_slopes_notes"]
    if all(math.isnan(row["pvalue"]) for row in several["equal_slopes"]):
        return [Prose(title, notes)] if rows else []
    meaning = "A small p-value says that the term's effect differs between the quantiles."
    header = ["", "df", "Denominator df", "F value", "Pr(>F)"]
    return [Table(title, header, rows, [meaning, *notes])]


def method(fits: Sequence[Described]) -> str:
    taus = [f"{fit['tau']:.10g}" for fit in fits]
    widths = [number(fit["threshold"]) for fit in fits if math.isfinite(fit["threshold"])]
    smoothed = (
        f" The check loss was smoothed over a window that was set from the data, with a half-width "
        f"of {listed(widths, len(widths))}."
    )
    return f"quantile regression at tau = {listed(taus, len(taus))}." + smoothed * bool(widths)


def several_methods(fits: Sequence[Described]) -> str:
    each = {x["tau"]: [("", methods.inference(x, fit_summary.covariance(x), False))] for x in fits}
    return methods.paragraph(fits[0], method(fits), " ".join(text for _, text in _merged(each)))


def shared_flags(fits: Sequence[Described]) -> list[list[tuple[str, str]]]:
    """Return the warnings and the notes, each with the quantiles that it is about."""
    both = {fit["tau"]: risk_summary.warnings_and_notes(fit["diagnostics"]) for fit in fits}
    said = (), risk_summary.ALLOWED_FOR
    return [
        _merged({tau: [y for y in x[k].items() if y[0] not in said[k]] for tau, x in both.items()})
        for k in (0, 1)
    ]


def _merged(items: Mapping[float, Sequence[tuple[str, str]]]) -> list[tuple[str, str]]:
    """Give once what holds for every quantile."""
    where: dict[tuple[str, str], list[str]] = {}
    for tau, own in items.items():
        for item in own:
            where.setdefault(item, []).append(f"{tau:.10g}")
    labels = list(dict.fromkeys(label for label, _ in where))
    merged = [
        (label, text if len(taus) == len(items) else f"At tau = {listed(taus, len(taus))}: {text}")
        for (label, text), taus in where.items()
    ]
    return sorted(merged, key=lambda item: labels.index(item[0]))
