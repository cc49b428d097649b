"""What a report says of each variable: how large its effect is, and against what."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from robustm._display import numbers
from robustm._display.blocks import Flag
from robustm._display.numbers import counted, listed
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer, Item, interval, why_void

MOST_REFERENCES = 12
_MOST_EFFECTS = 8


class Change(NamedTuple):
    """A difference between two `values`, a slope at one, or with none the slope in general."""

    row: Described  # with the numbers of `tidy`
    values: tuple[str, ...] = ()
    name: str = ""  # that the user gave to a level's coefficient

    @property
    def sides(self) -> str:
        return " against ".join(self.values) + f" ({self.name})" * bool(self.name)

    @property
    def known(self) -> bool:
        return not (math.isnan(self.row["estimate"]) or math.isnan(self.row["conf_low"]))

    @property
    def withheld(self) -> bool:
        return not (self.known or math.isnan(self.row["estimate"]))

    @property
    def estimated(self) -> bool:
        return self.known and self.row["std_error"] > 0

    @property
    def clear(self) -> bool:
        return self.estimated and (self.row["conf_low"] > 0 or self.row["conf_high"] < 0)


@dataclass(frozen=True)
class Effect:
    name: str
    kind: Literal["coefficient", "slope", "curve", "levels", "steps"]
    changes: Sequence[Change]
    partners: Sequence[str] = ()  # the variables that it is averaged over
    unit: str = "unit"

    @property
    def clarity(self) -> float:
        return max((abs(each.row["statistic"]) for each in self.changes if each.clear), default=0)

    @property
    def varies(self) -> bool:
        return bool(self.partners) or self.kind == "curve"


@dataclass(frozen=True)
class Findings:
    effects: Sequence[Effect]
    by_variable: bool  # or else each effect is a coefficient
    references: Mapping[str, str]  # for each factor, the level that has no coefficient
    crowded: Mapping[str, int]  # factors with too many levels to list, and how many
    dummies: Mapping[str, str]  # the coefficients of those, each with its factor
    entangled: Sequence[str]  # variables that no single coefficient describes
    offsets: Sequence[str]
    passed_over: Sequence[str] = ()  # entangled variables that there was no time to average


class Interaction(NamedTuple):
    term: str
    rows: Sequence[Described]  # of its coefficients
    test: Any  # of them all, if they are several
    within: Sequence[str]  # the other variables of the terms that contain it
    nested: bool  # whether a term that it contains is left out of the model
    of_factors: bool


def interactions(found: Sequence[Interaction], alpha: float) -> Answer:
    level, items = numbers.level(alpha), []
    for term, rows, test, within, nested, of_factors in found[:_MOST_EFFECTS]:
        sizes = [f"{x['term']}: {_size(Change(x), level)}" for x in rows]
        meaning = (
            "a difference in differences"
            if of_factors
            else (
                "the change in one variable's effect for one more unit or another level of the "
                "other"
            )
        )
        remark = (
            "The formula leaves out a term that it contains, so these need not be differences "
            "between effects."
            if nested
            else f"{'Each' if rows[1:] else 'This'} is {meaning}."
        ) + f" It holds at 0 or the reference level of {listed(list(within))}." * bool(within)
        if test is None:
            items.append(Item(sizes[0], remark=remark))
            continue
        result = (
            "they have no joint test"
            if math.isnan(test.pvalue)
            else (
                "together, "
                f"{numbers.f_test(test.statistic, test.pvalue, test.df_num, test.df_denom)}"
            )
        )
        text = f"{term} has {len(rows):,} coefficients; {result}."
        items.append(Item(text, sizes * (len(sizes) <= _MOST_EFFECTS), remark))
    more = [x.term for x in found[_MOST_EFFECTS:]]
    lead = f"The formula has {counted(len(found), 'interaction')}."
    return Answer(
        "How large are the interactions?",
        lead,
        items,
        [f"The table of coefficients also has {listed(more, 8)}."] * bool(more),
    )


def conclusion(
    found: Findings,
    terms: Sequence[Described],
    response: str,
    alpha: float,
    flags: Sequence[Flag],
    under: str = "",
) -> Answer:
    """Say which effects differ from 0, the clearest first; `under` names the fit."""
    question = f"Which effects are clear{f' with {under}' if under else ''}?"
    if reason := why_void(terms, flags):
        return Answer(question, f"None can be judged, because {reason}.", notes=_references(found))
    level = numbers.level(alpha)
    judged = [each for each in found.effects if any(change.known for change in each.changes)]
    clear = sorted((each for each in judged if each.clarity), key=lambda each: -each.clarity)
    # Where nothing is clear, the intervals are the finding: they show what is ruled out.
    shown = clear[:_MOST_EFFECTS] or (judged if len(judged) <= _MOST_EFFECTS else [])
    others = [each.name for each in clear[_MOST_EFFECTS:]]
    notes = [
        [f"Also clear: {listed(others, 8)}."] if others else [],
        _meaning(found, shown, response),
        _unclear([each for each in judged if not each.clarity]),
        _left_out(found),
        _by_chance(judged, alpha) if clear else [],
        _references(found),
    ]
    lead = _lead(found, len(clear), len(judged), level)
    items = [_item(each, level) for each in shown]
    return Answer(question, lead, items, [text for each in notes if (text := " ".join(each))])


def _lead(found: Findings, clear: int, judged: int, level: str) -> str:
    if not judged:
        return "The model has no effect that this summary can judge."
    noun = "variable" if found.by_variable else "coefficient"
    verbs = ("has", "have") if found.by_variable else ("differs", "differ")
    what = "a clear effect" if found.by_variable else "from 0"
    lead = f"At {level}, {clear:,} of {counted(judged, noun)} {verbs[clear != 1]} {what}"
    if (clear, judged) == (0, 1):
        denial = "has no clear effect" if found.by_variable else "does not clearly differ from 0"
        lead = f"At {level}, the only {noun} {denial}"
    if found.crowded:
        lead += f", not counting {listed(list(found.crowded))}"
    return f"{lead}." + f" The {_MOST_EFFECTS} clearest are these." * (clear > _MOST_EFFECTS)


def _item(effect: Effect, level: str) -> Item:
    name, first = effect.name, effect.changes[0]
    average = ", on average" * effect.varies
    details = []
    if effect.kind == "coefficient":
        text = f"{name}: {_size(first, level)}"
    elif effect.kind in ("slope", "curve"):
        text = f"One more {effect.unit} of {name}{average}: {_size(first, level)}"
        details = [
            f"where {name} is {each.values[0]}: {_size(each, level)}" for each in effect.changes[1:]
        ]
    elif len(effect.changes) == 1:
        text = f"{name}, {first.sides}{average}: {_size(first, level)}"
    else:
        text = f"{name}{average}:"
        details = [f"{x.sides}: {_size(x, level)}" for x in effect.changes]
    remarks = []
    if effect.kind == "curve":
        remarks.append(f"The formula lets the fit curve, so the slope depends on {name}.")
    if effect.kind == "steps":
        remarks.append(f"The fit has steps in {name}, so a high value is set against a low one.")
    if effect.partners:
        over = listed(list(effect.partners))
        remarks.append(f"This is an average over {over}, with which the effect may vary.")
    return Item(text, details, " ".join(remarks))


def _size(change: Change, level: str) -> str:
    if change.withheld:
        return f"{numbers.number(change.row['estimate'])}, whose interval is withheld"
    if not change.known:
        return "cannot be estimated"
    if not change.estimated:
        return f"{numbers.number(change.row['estimate'])}, which the formula fixes"
    return interval(change.row, level) + ", unclear" * (not change.clear)


def _meaning(found: Findings, shown: Sequence[Effect], response: str) -> Iterator[str]:
    if not shown:
        return
    if found.by_variable:
        yield (
            f"Each number is the change in the fitted {response} when one variable changes "
            "and the others stay as they are."
        )
        if any(each.varies for each in shown):
            yield "Averages are taken over the rows used."
        if any(each.kind == "curve" for each in shown):
            yield "On a curve, the change for one more unit is the slope, without any jumps."
    elif found.entangled:
        yield (
            f"These are coefficients. Those that involve {listed(list(found.entangled), 5)} must "
            "be read together, since none of them is the effect of a variable by itself."
        )
    else:
        yield (
            f"A coefficient is the change in {response} that goes with one more unit of its "
            "column. If one column is computed from another, as a square is, their coefficients "
            "must be read together."
        )


def _unclear(effects: Sequence[Effect]) -> Iterator[str]:
    def names(chosen: Sequence[Effect]) -> str:
        return listed([each.name for each in chosen], 5)

    varying = [each for each in effects if each.varies or each.kind == "steps"]
    steady = [each for each in effects if not (each.varies or each.kind == "steps")]
    if single := [each for each in steady if len(each.changes) == 1]:
        what = "coefficient" if single[0].kind == "coefficient" else "effect"
        yield f"For {names(single)} the {what} is unclear, which is not the same as 0."
    if several := [each for each in steady if len(each.changes) > 1]:
        yield (
            f"For {names(several)} no level clearly differs from the reference, though two other "
            "levels may differ from each other."
        )
    if varying:
        along = [f"{x.name} with {listed(list(x.partners) or ['its own value'])}" for x in varying]
        yield (
            f"For {names(varying)} the average effect is unclear. It may still be large in some "
            f"rows, because the model lets it vary ({'; '.join(along[:6])})."
        )


def _left_out(found: Findings) -> Iterator[str]:
    if found.crowded:
        factors = [f"{name} ({count:,} levels)" for name, count in found.crowded.items()]
        yield f"The fit allows for {listed(factors, 5)}, whose levels are not listed here."
    if withheld := [x.name for x in found.effects if any(each.withheld for each in x.changes)]:
        yield (
            f"For {listed(withheld, 5)} some or all of the effect cannot be judged, as it rests on "
            "single groups or rows."
        )
    unknown = [x.name for x in found.effects if not all(y.known or y.withheld for y in x.changes)]
    if unknown:
        yield (
            f"For {listed(unknown, 5)} some or all of the effect cannot be estimated. That happens "
            "when terms are collinear, a combination of levels has no rows, or the formula has no "
            "value there."
        )
    if found.passed_over:
        yield (
            f"To save time, {listed(list(found.passed_over))} were not averaged or counted. "
            "Use avg_slopes or avg_comparisons for them."
        )
    if found.offsets:
        yield f"The fit includes {listed(list(found.offsets))}, which is given and not estimated."


def _by_chance(effects: Sequence[Effect], alpha: float) -> Iterator[str]:
    count = sum(change.estimated for each in effects for change in each.changes)
    if alpha * count >= 1:
        yield (
            f"If no effect were real, about {alpha * count:.0f} of the {count:,} intervals would "
            "look clear by chance."
        )


def _references(found: Findings) -> list[str]:
    pairs = [f"{level} for {name}" for name, level in found.references.items()]
    opening = "The reference level is" if len(pairs) == 1 else "The reference levels are"
    return [f"{opening} {listed(pairs, MOST_REFERENCES)}."] if pairs else []
