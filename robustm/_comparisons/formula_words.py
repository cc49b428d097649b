"""What the summary of a comparison of formulas says."""

from robustm._display.blocks import Block, Code, Facts, Prose, Table
from robustm._display.numbers import counted, listed, number
from robustm._display.wording import fit_summary
from robustm._display.wording.fit_summary import Described


def formula_blocks(found: Described) -> list[Block]:
    table = found["table"]
    rows = [
        [
            f"({place})",
            f"{row['rank']:,}",
            number(row["loo_error"]),
            number(row["difference"], 3),
            number(row["difference_se"], 2),
            row["verdict"],
        ]
        for place, row in enumerate(table, 1)
    ]
    note = "Error: the mean absolute error in predicting a row from the others."
    data = [
        ("Rows used", f"{found['nobs']:,}, the same for every formula"),
        ("Rows dropped", fit_summary.dropped(found)),
    ]
    if found["unscored"]:
        alone = counted(found["unscored"], "row")
        data.append(("Not scored", f"{alone} that some formula cannot predict from the others"))
    return [
        Code("Call", found["call"]),
        Prose("Conclusion", _conclusion(found)),
        Facts("Formulas", [(f"({k})", row["formula"]) for k, row in enumerate(table, 1)]),
        Table("Ranking", ["", "p", "Error", "Difference", "s.e.", "Verdict"], rows, [note]),
        Facts("Data", data),
    ]


def _conclusion(found: Described) -> list[str]:
    tied = [(row["rank"], k) for k, row in enumerate(found["table"], 1) if row["verdict"] == "tie"]
    text = "Formula (1) predicts best, by more than the standard error of the difference."
    if tied:
        names = listed([f"({k})" for _, k in tied], 6)
        text = f"No formula is clearly best: {names} predict about equally well."
        if min(tied)[0] < max(tied)[0]:
            text += f" Of those, ({min(tied)[1]}) has the fewest coefficients."
    caveat = (
        "This ranks predictions. It does not say which effects are real, and the intervals of a "
        "formula that was chosen here do not allow for the choice."
    )
    if found["grouped"]:
        caveat += (
            " Each row is predicted with its neighbours known, so this is not the error for a new "
            "group or for the future."
        )
    return [text, caveat]
