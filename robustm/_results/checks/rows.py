"""Checks of single rows: far predictors, and a response that is wild or only 0 or 1."""

import math

import numpy as np

from robustm._display.numbers import listed, number, percent
from robustm._inference.influence import beyond_a_gap
from robustm._results.checks.check import Check, Inspection, Note
from robustm._results.checks.sensitivity import Change, Pulled
from robustm._results.fitted import Fitted


class RowsSetAside(Check):
    code, what = "high_leverage", "far rows"

    def test(self, seen: Inspection) -> str:
        fit = seen.fit
        if not (aside := fit.aside):
            return ""
        j, one = aside.column, len(aside.rows.index) == 1
        move = Change(fit.layout.columns[j], fit.coefficients[j], aside.with_them, fit.errors[j])
        return Note(
            f"{_have([str(x) for x in aside.rows.index])} extreme predictors that the other rows "
            f"do not bear out, and {'was' if one else 'were'} set aside. With "
            f"{'it' if one else 'them'}, {move.term} would be {move.shown(move.other)} and not "
            f'{move.shown(move.value)}. Look for mistakes there; leverage_points="keep" fits all '
            "rows."
        )


class HighLeverage(RowsSetAside):
    doubt = "rows with extreme predictors move the estimates"

    def test(self, seen: Inspection) -> str:
        aside = super().test(seen)
        pulled = (
            None if seen.on_plane else seen.attempt(self.what, lambda: seen.beside.pulled, None)
        )
        if not pulled:
            return aside
        move = pulled.move
        size = abs(move.other - move.value) / move.error if move.error else math.inf
        remedy = (
            f"They are the long tail of {pulled.tail}, so try its logarithm, or a curve"
            if pulled.tail
            else "Check them for mistakes, and the formula for a missing curve"
        )
        found = (
            f"{aside} {_have(pulled.rows)} extreme predictors. Without the far rows, {move.term} "
            f"moves from {move.shown(move.value)} to {move.shown(move.other)}, or "
            f"{number(size, 2)} standard errors."
        ).lstrip()
        if not pulled.matters:
            return Note(found)
        return f"{found} {remedy}{self.other_fit(seen.fit, pulled)}."

    def other_fit(self, fit: Fitted, pulled: Pulled) -> str:
        if pulled.are_bad:
            return "; the default of rlm_adaptive sets such rows aside"
        return "" if pulled.tail or fit.absorbed else '; rlm(method="MM") resists such rows'


class WildResponse(Check):
    code, what = "wild_response", "wild responses"
    doubt = "one wild value of the response decides the mean"

    def test(self, seen: Inspection) -> str:
        return self.found_in(seen.fit) if seen.fit.target == "mean" else ""

    def found_in(self, fit: Fitted) -> str:
        fit = fit.inspected
        response = fit.response_values()
        rows = beyond_a_gap(response)
        rows = rows[np.abs(fit.estimate.held.resid[rows]) > np.abs(response[rows]) / 10]
        if not len(rows):
            return ""
        return (
            f"{_have([str(x) for x in fit.rows.index[rows]])} {fit.layout.response} = "
            f"{response[rows[0]]:.12g}, far beyond all other values, and that decides the mean. If "
            "it is a mistake or a code for a missing value, correct it and fit again."
        )


class BinaryResponse(Check):
    code, what = "binary_response", "a response of 0 or 1"

    def test(self, seen: Inspection) -> str:
        fit = seen.fit.inspected
        response = fit.response_values()
        if not np.abs(response * (1 - response)).max() < 1e-9 < np.ptp(response):
            return ""
        outside = fit.estimate.held.mean(np.abs(fit.fitted_values() - 0.5) > 0.5 + 1e-9)
        found = f", and {percent(outside)} of the fitted values lie outside that range"
        return Note(
            f"The response is 0 or 1{found * (outside > 0)}. The slopes are changes in a "
            "probability; to predict probabilities, use logistic regression, such as statsmodels' "
            "logit."
        )


def _have(labels: list[str]) -> str:
    return f"Row {labels[0]} has" if len(labels) == 1 else f"Rows {listed(labels, 10)} have"
