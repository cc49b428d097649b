"""What the summary of a comparison says."""

import math

from robustm._display import numbers
from robustm._display.blocks import Block, Code, Facts, Prose, Table
from robustm._display.numbers import listed, number
from robustm._display.wording import fit_summary, risk_summary
from robustm._display.wording.fit_summary import Described

_MOST_CHANGES = 8


def comparison_blocks(comparison: Described) -> list[Block]:
    best = comparison["best"]
    blocks: list[Block] = [
        Code("Call", comparison["call"]),
        Prose("Conclusion", [which_loss(comparison), does_it_matter(comparison)]),
        ranking_table(comparison),
        side_by_side(comparison),
    ]
    if comparison["changed_conclusions"]:
        blocks.append(changes(comparison))
    data = [("Size", fit_summary.size(best)), *fit_summary.left_out(best), *best["tuning"]]
    data += [*fit_summary.ties(best), fit_summary.slopes_describe(best, comparison)]
    blocks.append(Facts("First fit", [*data, fit_summary.errors(best, best["covariance"])]))
    return [*blocks, *risk_summary.flag_blocks(comparison, f" for {best['label']}")]


def which_loss(comparison: Described) -> str:
    best, *others = comparison["table"]
    if math.isnan(best["ratio"]):
        return "R_hat cannot rank the losses on this table, as the first fit is degenerate."
    if best["verdict"] == "unsafe":
        return (
            "No convex loss is safe here: rows with extreme predictors pull every one of them, and "
            'R_hat cannot see that. Check the rows named in the warning, or use rlm(method="MM").'
        )
    different = [row["loss"] for row in others if row["verdict"] == "different"]
    tied = [row["loss"] for row in others if row["verdict"] == "tie"]
    worse = [row for row in others if row["verdict"] == "worse"]
    unranked = [row["loss"] for row in others if row["verdict"] == "unranked"]
    if by_width := [
        x["loss"] for x in others if x["ratio"] < 1 - 1e-7 and x["loss"] not in unranked
    ]:
        text = (
            f"The intervals are narrowest with {listed([best['loss'], *tied], 5)}. R_hat is lower "
            f"for {listed(by_width, 5)}, but it assumes even, independent noise, and the intervals "
            "do not."
        )
    elif tied:
        text = (
            f"No loss is clearly best: {best['loss']} has the least estimated error (R_hat), but "
            f"{listed(tied, 5)} {'is' if len(tied) == 1 else 'are'} within the noise of it."
        )
    elif worse and different:
        text = f"Among the others, {best['loss']} has the least estimated error (R_hat)."
    elif worse:
        text = f"Use {best['loss']}: it has the least estimated error (R_hat), beyond the noise."
    else:
        text = f"Only {best['loss']} was ranked."
    if different:
        first = best["loss"] + ", which is least squares here" * (
            best["loss"] != "squared" and not best["downweighted"]
        )
        text = (
            "The losses may estimate different things here, so R_hat cannot set "
            f"{listed(different, 5)} against {first}. Least squares describes the mean, and "
            "a lower threshold a more typical response: choose by your question."
        ) + (f" {text}" if tied or worse or by_width else "")
    if worse:
        times = [f"{row['loss']} ({_how_much_worse(row, bool(by_width))})" for row in worse]
        text += f" Clearly worse: {listed(times, 5)}."
    if not_convex := comparison["not_convex"]:
        text += f" Unranked, as R_hat's theory needs a convex loss: {listed(not_convex, 5)}."
    if on_ties := [label for label in unranked if label in comparison["on_ties"]]:
        text += f" Unranked, as ties in the response flatter its R_hat: {listed(on_ties, 5)}."
    if starved := [label for label in unranked if label not in not_convex + on_ties]:
        text += f" Unranked, as too few rows lie inside the threshold: {listed(starved, 5)}."
    return text


def _how_much_worse(row: Described, by_width: bool) -> str:
    if by_width:
        return f"intervals {number(row['interval_width'], 3)} times as wide"
    return f"{number(row['ratio'], 3)} times the error"


def does_it_matter(comparison: Described) -> str:
    changed, level = list(comparison["changed_conclusions"]), numbers.level(comparison["alpha"])
    if math.isnan(comparison["table"][0]["ratio"]):
        return "Nor can its intervals be compared; set the coefficients side by side instead."
    if not changed and any(row["verdict"] == "different" for row in comparison["table"]):
        return f"At {level}, no conclusion changes with the loss, but the effects' sizes may."
    if not changed:
        return f"The choice changes no conclusion about an effect at {level}."
    return f"The choice matters: at {level}, the conclusion changes for {listed(changed, 5)}."


def ranking_table(comparison: Described) -> Table:
    rows = [
        [
            row["loss"],
            "none" if math.isinf(row["threshold"]) else number(row["threshold"]),
            number(row["risk"]),
            number(row["risk_se"], 2),
            "" if row["verdict"] == "different" else number(row["ratio"], 3),
            number(row["interval_width"], 3),
            numbers.percent(row["downweighted"]),
            row["verdict"],
        ]
        for row in comparison["table"]
    ]
    header = ["", "Threshold", "R_hat", "s.e.", "Ratio", "Width", "Down", "Verdict"]
    note = (
        "Ratio and Width: R_hat and the width of the intervals, over the first row's. "
        "Down: the share of rows down-weighted."
    )
    return Table("Losses", header, rows, [note])


def side_by_side(comparison: Described) -> Table:
    fits = comparison["coefficients"]
    rows = []
    for same in zip(*fits.values(), strict=True):
        errors = (f"({number(row['std_error'], 2)})" for row in same)
        rows += [[same[0]["term"], *map(_starred, same)], ["", *errors]]
    note = (
        f"Standard errors are in brackets. * The {numbers.level(comparison['alpha'])} interval "
        "excludes 0."
    )
    return Table("Coefficients", ["", *fits], rows, [note])


def _starred(row: Described) -> str:
    clear = row["conf_low"] * row["conf_high"] > 0 and not math.isnan(row["statistic"])
    return numbers.resolved(row["estimate"], row["std_error"]) + ("*" if clear else " ")


def changes(comparison: Described) -> Facts:
    items = []
    for term, verdicts in comparison["changed_conclusions"].items():
        sides = {side: [k for k, v in verdicts.items() if v == side] for side in verdicts.values()}
        items.append((term, "; ".join(f"{side}: {', '.join(by)}" for side, by in sides.items())))
    if len(items) > _MOST_CHANGES + 1:
        more = (f"{len(items) - _MOST_CHANGES:,} more", "see changed_conclusions()")
        items = [*items[:_MOST_CHANGES], more]
    return Facts("Conclusions that change with the loss", items)
