"""What the summary of many responses says."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from robustm._display import numbers
from robustm._display.blocks import Block, Code, Facts, Table
from robustm._display.numbers import counted, listed, number, p_value, percent
from robustm._display.wording.fit_summary import Described, dropped, t_cells
from robustm._display.wording.methods import R_HAT, software

# By the codes of `batched/pilot.py`.
REASONS = (
    "",
    "empty",
    "has a value that is infinite, undefined or out of range",
    "constant",
    "too few values for the model",
    "fitted exactly, with no noise to test against",
    "the solver did not converge",
)
UNDETERMINED = "its rows leave some coefficients or their errors undetermined"
_NO_TEST = {
    "confounded": (
        "The data cannot separate such an effect from others, as its columns are collinear with "
        "theirs, so any value depends on which column was dropped. Leave out or merge terms. If "
        "blocks lie within the groups, average each block's samples and fit the groups alone."
    ),
    "small_group": (
        "One row decides it, so an outlier there cannot be told from an effect. Merge or leave "
        "out rare levels."
    ),
    "heteroskedastic": (
        'The rows that decide it are clearly noisier than the rest, so under cov_type="rhat" the '
        'p-values would be too small. Pass cov_type="uneven".'
    ),
}
_METHODS = {"holm": "Holm's", "bonferroni": "Bonferroni's"}


def criterion(alpha: float, adjust: str) -> str:
    if adjust == "fdr_bh":
        return f"a false discovery rate of {100 * alpha:.10g}%"
    return f"the {100 * alpha:.10g}% level, with {_METHODS[adjust]} adjustment"


def no_test(flag: str, names: list[str]) -> str:
    return f"There is no test of {listed(names)}. {_NO_TEST[flag]}"


def of_means(names: list[str], means: list[str]) -> str:
    compare = f'To compare groups, write term="{means[1]} - {means[0]}". ' if means[1:] else ""
    return (
        f"No discoveries are counted for {listed(names)}, as that would test means against 0. "
        f'{compare}If 0 stands for no change, as in log ratios, write term="{means[0]} = 0".'
    )


def unfitted(reasons: Mapping[Any, str]) -> str:
    names = defaultdict(list)
    for name, reason in reasons.items():
        if reason:
            names[reason.rstrip(".")].append(str(name))
    total = sum(map(len, names.values()))
    causes = [f"{listed(each)} ({reason})" for reason, each in names.items()]
    more = "; and others" * (len(causes) > 6)
    return f"No tests for {counted(total, 'response')}: {'; '.join(causes[:6])}{more}."


def blocks(fit: Described) -> list[Block]:
    titled = zip(("Warnings", "Notes"), (warnings(fit), notes(fit)), strict=True)
    flags = [Facts(title, list(each.items())) for title, each in titled if each]
    return [Code("Call", fit["call"]), *tables(fit), *flags]


def tables(fit: Described) -> list[Block]:
    return [_discoveries(fit), _top_table(fit), Facts("Fit", list(_facts(fit)))]


def _discoveries(fit: Described) -> Table:
    rows = []
    for row in fit["discoveries"]:
        counts = (row[x] if row["tested"] else None for x in ("found", "up", "down"))
        cells = ["" if count is None else f"{count:,}" for count in (row["tested"], *counts)]
        rows.append([row["term"] + " (F test)" * row["joint"], *cells])
    remarks = []
    if fit["aliased"]:
        remarks = [f"Not estimable, as collinear with other columns: {listed(fit['aliased'], 5)}."]
    title = f"Discoveries at {criterion(fit['alpha'], fit['adjust'])}"
    return Table(title, ["", "Tested", "Found", "Up", "Down"], rows, remarks)


def _top_table(fit: Described) -> Table:
    top = fit["top"]
    header, cells = ["Estimate", "Std. Error", "t value", "p-value"], t_cells
    if top and "estimate" not in top[0]:
        header, cells = ["F value", "df", "Denom. df", "Pr(>F)"], _f_cells
    rows = [[row["label"], *cells(row), p_value(row["p_adjusted"])] for row in top]
    notes = [] if rows else ["No response has this test."]
    return Table(f"Top responses for {fit['term']}", ["", *header, "Adjusted p"], rows, notes)


def _f_cells(row: Described) -> list[str]:
    df = [numbers.degrees(row[name]) for name in ("df_num", "df_denom")]
    return [numbers.statistic(row["statistic"]), *df, p_value(row["pvalue"])]


def size(fit: Described) -> str:
    return f"{counted(fit['n_responses'], 'response')} on {counted(fit['nobs'], 'row')}"


def rows_dropped(fit: Described) -> str:
    causes = [dropped(fit)] * (dropped(fit) != "none")
    if fit["n_unmatched"]:
        causes.append(f"{fit['n_unmatched']:,} of the responses that the data lacks")
    return ", ".join(causes) or "none"


def _facts(fit: Described) -> Iterable[tuple[str, str]]:
    yield "Loss", fit["loss"]
    yield "Size", size(fit)
    for name, levels in fit["absorbed"].items():
        yield "Absorbed", f"{name}: {counted(levels, 'level')}"
    yield "Rows dropped", rows_dropped(fit)
    if fit["missing_cells"]:
        yield "Missing cells", f"{fit['missing_cells']:,}, each left out of its own response only"
    if not fit["shared"]:
        yield "Shared", "nothing, as the responses are few; each has its own rlm_adaptive fit"
        kinds = [f"{kind} for {count:,}" for kind, count in fit["cov_types"].items()]
        yield "Covariance", listed(kinds) or "none"
        return
    if fit["loss"] != "squared":
        yield "Threshold", threshold(fit)
    yield "Variances", _variances(fit)
    yield "Noise", _noise(fit)


def threshold(fit: Described) -> str:
    if math.isinf(fit["multiple"]):
        return "none, as clipping gained nothing on least squares" + (
            ", except in responses with a wild cell" if fit["downweighted"] else ""
        )
    return (
        f"{fit['multiple']:g} times each response's own scale, which clips "
        f"{percent(fit['downweighted'])} of the cells"
    )


def _variances(fit: Described) -> str:
    if not fit["prior_df"]:
        return "each response's own, as they are too few or too unlike to moderate"
    usual = f"a standard deviation of {number(math.sqrt(fit['prior_variance']), 3)}"
    if math.isinf(fit["prior_df"]):
        return f"all at {usual}"
    return f"moderated towards {usual}, worth {numbers.degrees(fit['prior_df'])} df"


def _noise(fit: Described) -> str:
    if noisy := fit["noisy_terms"]:
        return (
            f"clearly uneven for {listed(noisy)}, whose tests allow for that and so are not "
            "limma's; otherwise taken to be evenly spread"
        )
    if fit["cov_type"] == "rhat":
        return "taken to be evenly spread"
    if fit["spread_ratio"] == 1:
        return "each test allows for uneven spread in its own response"
    return (
        f"its spread varies by a factor of {number(fit['spread_ratio'], 3)} with the predictors, "
        "and the rows are weighted for that; each test also allows for its own response's"
        + ", unlike limma's"
        * (fit["loss"] == "squared")
    )


def methods(fit: Described, formula: str | None) -> str:
    how = "least squares" if fit["loss"] == "squared" else "robust M-estimation with Huber's loss"
    sentences = [f"We fitted the model {formula} to each of {size(fit)}, by {how}."]
    if (rows := rows_dropped(fit)) != "none":
        sentences.append(f"Of the rows, we left out {rows}.")
    if fit["missing_cells"]:
        sentences.append("A missing value was left out of its own response only.")
    if fit["shared"]:
        sentences += [
            f"The threshold was tuned on all responses together, by {R_HAT}; it was "
            f"{threshold(fit)}."
        ] * (fit["loss"] != "squared")
        prior = " (empirical Bayes; Smyth, 2004)" * bool(fit["prior_df"])
        sentences.append(
            f"Variances were {_variances(fit)}{prior}. Regarding the noise, "
            f"{'it was ' * _noise(fit).startswith(('clearly', 'taken'))}{_noise(fit)}."
        )
    else:
        kinds = listed([f'"{kind}" for {count:,}' for kind, count in fit["cov_types"].items()], 9)
        tuned = f", with a threshold chosen by {R_HAT}" * (fit["loss"] != "squared")
        sentences.append(
            f"Each was fitted by itself{tuned}. The covariances were {kinds or 'none'}."
        )
    sentences.append(f"Each term was tested at {criterion(fit['alpha'], fit['adjust'])}.")
    return " ".join([*sentences, software(fit["version"])])


def warnings(fit: Described) -> dict[str, str]:
    found = {"untested": unfitted(fit["reasons"])} if fit["reasons"] else {}
    found |= fit["withheld"]
    if not fit["shared"]:
        advice = "Fit that response with rlm_adaptive, whose summary says what to do."
        return {x: f"In {listed(names)}. {advice}" for x, names in fit["flags"].items()} | found
    found |= fit["cautions"]
    if odd := fit["odd_samples"]:
        shares = [f"{name} ({percent(odd[name])})" for name in sorted(odd, key=odd.get)[::-1]]
        found["odd_samples"] = (
            f"Some rows are clipped in a large share of the responses: {listed(shares)}. Check "
            "their quality, their labels and the normalisation."
        )
    if fit["small_groups"]:
        found["small_group"] = (
            f"About two rows decide {listed(fit['small_groups'])}, so an outlier there can pass "
            "for an effect. " + found.get("small_group", "Merge or leave out rare levels.")
        )
    return found


def notes(fit: Described) -> dict[str, str]:
    found = {}
    if fit["incomplete"]:
        found["undetermined"] = (
            f"In {counted(fit['incomplete'], 'response')}, the rows that have values leave some "
            "coefficients or their errors undetermined. Those are NaN."
        )
    if fit["shared"] and fit["loss"] != "squared" and fit["n_least_squares"]:
        found["tied"] = (
            f"Least squares was kept for {counted(fit['n_least_squares'], 'response')} with many "
            "equal values or too few rows for a threshold."
        )
    return found
