"""Checks of the terms: can the rows tell each one apart, and do enough stand behind it?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from robustm._core.algebra import ALONE
from robustm._design.model.cautions import DOUBTS
from robustm._display.blocks import Flag
from robustm._display.numbers import counted, listed
from robustm._inference.periods import FEW_PERIODS
from robustm._leverage.hat_values import FEW_ROWS
from robustm._results.checks.check import Check, Inspection, Note, flag
from robustm._results.checks.lost_reference import lost_reference
from robustm._results.checks.sensitivity import unexplained_leverage
from robustm._results.fitted import Fitted, withheld_for

_FEW_CLUSTERS, _UNITS_OF_A_STRATUM = 15, 4


class Cautions(Check):
    """Those that were raised as the formula was read."""

    code, what = "lagged_response", "the formula"
    reason = DOUBTS[code]

    def voids(self, fit: Fitted) -> bool:
        return any(x.code == self.code and x.warns for x in fit.cautions)

    def flags(self, seen: Inspection) -> Iterator[Flag]:
        for code, sentence, warns, _ in seen.fit.cautions:
            reason = self.reason * (code == self.code)
            yield flag(code, sentence if warns else Note(sentence), DOUBTS[code], reason)


class Confounded(Check):
    code, what = "confounded", "confounded terms"
    doubt = reason = "the data cannot separate some effects"

    def test(self, seen: Inspection) -> str:
        if not (sets := _confounded_terms(seen.fit)):
            return ""
        causes = [
            f"{listed(terms)} carry some of the same information"
            if len(terms) > 1
            else f"some columns of {terms[0]} carry the same information"
            for terms in sets[:3]
        ] + [f"and likewise {len(sets) - 3} more sets of terms"] * (len(sets) > 3)
        return (
            f"The data cannot separate some effects: {'; '.join(causes)}. Their coefficients "
            "depend on which aliased column was dropped, so they have no tests; leave out or merge "
            f"terms.{lost_reference(seen.fit, sets)}"
        )


class SmallGroup(Check):
    code, what = "small_group", "small groups"
    doubt = "some estimates rest on few rows or groups"
    near, harm = "fit", "resist no outlier"

    def urgent(self, fit: Fitted) -> str:
        count, plain = fit.cov.df + 1, fit.cov.kind == "cluster" and fit.dependence.strata is None
        return bool(plain and fit.estimate.sampled and count <= _UNITS_OF_A_STRATUM) * (
            f"This survey has only {count:.0f} groups. If their codes start again in each stratum, "
            "name the strata in strata=, or the intervals will be wrong."
        )

    def test(self, seen: Inspection) -> str:
        fit, sentences = seen.fit, []
        if small := fit.partitioned.small_levels if fit.partitioned else _small_groups(fit):
            sentences.append(
                f"Too few rows, or none near the {self.near}, stand behind {listed(small)}, so "
                f"those estimates {self.harm} and their intervals may be too short; merge rare "
                "levels, or do not report them."
            )
        count = fit.cov.df + 1 if fit.dependence.strata is None else fit.dependence.groups.max() + 1
        if restarting := SmallGroup.urgent(self, fit):
            sentences.append(restarting)
        elif fit.cov.kind == "cluster" and count < _FEW_CLUSTERS:
            sentences.append(
                f"With only {counted(int(count), 'group')}, clustered intervals are "
                "rough; treat borderline results as unsettled."
            )
        if 0 < fit.periods < FEW_PERIODS:
            sentences.append(
                f"With only {fit.periods} periods, Driscoll-Kraay intervals are rough, and too "
                "short if shocks last for several periods; compare them with those clustered by "
                "unit."
            )
        return " ".join(sentences)


class OneCluster(Check):
    code, what = "one_cluster", "small groups"
    doubt = "some effects rest on single groups, and have no interval"

    def test(self, seen: Inspection) -> str:
        """Nobody reports the clusters' own dummies, or chose the groups that the default found."""
        fit = seen.fit
        if not (columns := set(fit.withheld)):
            return ""
        terms = [term for term in fit.layout.terms if columns.intersection(term.columns)]
        names = [term.name for term in terms] or [fit.layout.columns[j] for j in columns]
        dummies = terms and all(
            len(columns.intersection(term.columns)) > 2 and _follows_the_groups(fit, term.name)
            for term in terms
        )
        if dummies or fit.cov.automatic:
            return Note(withheld_for(listed(names)))
        return (
            f"{withheld_for(listed(names))} Do not report it as an effect, or cluster more finely."
        )


def _follows_the_groups(fit: Fitted, term: str) -> bool:
    """Is the term a factor each of whose levels lies in one group? Those on Dask are taken to."""
    if not isinstance(fit.groups, np.ndarray):
        return True
    ways = fit.groups.reshape(len(fit.groups), -1).T
    return any(
        len(np.unique(x.codes * (way.max() + 1) + way)) == len(np.unique(x.codes))
        for x in fit.layout.cells
        for way in ways
        if x.term == term
    )


def _confounded_terms(fit: Fitted) -> list[list[str]]:
    """Return each set of terms that an aliased column ties together."""
    names = {j: term.name for term in fit.layout.terms for j in term.columns}
    found: dict[tuple[str, ...], None] = {}
    for aliased, stand_ins in fit.estimate.basis.stand_ins():
        if slopes := [j for j in stand_ins if j in names]:
            members = sorted(j for j in (*slopes, aliased) if j in names)
            found[tuple(dict.fromkeys(names[j] for j in members))] = None
    return [list(terms) for terms in found if not any(set(terms) < set(x) for x in found)]


def _small_groups(fit: Fitted) -> list[str]:
    """Name the levels with few rows, or with hardly a row inside the threshold."""
    estimate, levels = fit.estimate, []
    sunab = fit.layout.staggered and fit.layout.staggered.term  # nobody reports its cells
    for cells in (x for x in fit.layout.cells if x.term != sunab):
        sizes = np.bincount(cells.codes, estimate.held.rows.draws)
        starved = (np.bincount(cells.codes, weights=estimate.inside) == 0) & (estimate.trace > 0)
        small = np.flatnonzero((sizes > 0) & ((sizes < FEW_ROWS) | starved))
        levels += [(cells.term, cells.labels[level]) for level in small]
    return name_small(levels, pd.Series(unexplained_leverage(fit), index=fit.rows.index))


def name_small(levels: list[tuple[str, str]], unexplained: pd.Series) -> list[str]:
    """Name the small levels, and the rows that determine some other coefficient alone."""
    alone = unexplained.index[1 - unexplained.to_numpy() < ALONE / 1e4]
    return [f"{term} = {label}" for term, label in levels] + [f"row {label}" for label in alone]
