"""What the top table, the summary, the plots and the report show of many responses."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from robustm._design import read_constraints
from robustm._design.messages import quote, suggestion
from robustm._estimators.many.record import Record
from robustm._estimators.many.separate import Separate
from robustm._estimators.many.shared import Shared
from robustm._estimators.many.words import no_test, of_means
from robustm.exceptions import InputError

TOP = 10
_FEW_ROWS = 2.9  # as many as decide the comparison of two samples with a dozen or more
_MOST_LISTED = 6  # columns of a term; one with more, such as the subjects, gets only its F test


def untested(record: Record) -> dict[str, str]:
    """Map each coefficient and term that can have no discoveries to the flag that says why."""
    layout = record.layout
    flags = [x or "means" * bool(y) for x, y in zip(record.withheld, record.shifts, strict=True)]
    found = dict(zip(layout.columns, flags, strict=True))
    for place, term in enumerate(layout.terms):
        own = [flags[j] for j in term.columns]
        if len(own) == 1:
            found[term.name] = own[0]
        elif record.shifts[list(term.columns)].any():
            found[term.name] = "means"
        elif "small_group" in own:
            found[term.name] = "small_group"
        elif "confounded" in own and not (record.joint(place).df_num > 0).any():
            found[term.name] = "confounded"
        elif record.pinned and record.joint(place).noisy:
            found[term.name] = "heteroskedastic"
    return {name: flag for name, flag in found.items() if flag}


def _sentence(record: Record, flag: str, names: list[str]) -> str:
    means = [record.layout.columns[j] for j in np.flatnonzero(record.shifts)]
    return of_means(names, means) if flag == "means" else no_test(flag, names)


def checked_tests(record: Record, term: Any, alpha: float, adjust: str) -> pd.DataFrame:
    """Do as `tests_of`, but refuse where an empty table would pass for a lack of effects."""
    table = tests_of(record, term, alpha, adjust)
    if flag := untested(record).get(name := table["term"].iloc[0]):
        raise InputError(_sentence(record, flag, [name]))
    return table


def main_term(record: Record) -> str:
    """Return the first term that can be estimated, passing over factors with many levels."""
    layout, aliased = record.layout, record.engine.aliased
    terms = [term for term in layout.terms if not aliased[list(term.columns)].all()]
    listed = [term for term in terms if len(term.columns) <= _MOST_LISTED] or terms
    if not listed:
        return layout.columns[0]
    return layout.columns[listed[0].columns[0]] if len(listed[0].columns) == 1 else listed[0].name


def tests_of(record: Record, term: Any, alpha: float, adjust: str) -> pd.DataFrame:
    """Return each response's test of a coefficient, a term or a contrast."""
    term = main_term(record) if term is None else term
    if not isinstance(term, str):
        raise InputError(f"term must be the name of one coefficient or term, not {term!r}.")
    columns, terms = record.layout.columns, record.layout.terms
    if term in columns:
        table = record.tidy(alpha, adjust, [columns.index(term)])
        return table.assign(p_adjusted=np.nan) if record.shifts[columns.index(term)] else table
    for place, each in enumerate(terms):
        if each.name == term and len(each.columns) == 1:
            return record.tidy(alpha, adjust, list(each.columns))
        if each.name == term:
            return record.anova(adjust, [place])
    if not any(column in term for column in columns) or term.isidentifier():
        hint = suggestion(term, list(dict.fromkeys([*columns, *(x.name for x in terms)])), "names")
        raise InputError(f"{quote(term)} is not a term or a coefficient of the model. {hint}")
    table = record.t_test(term, "two-sided", alpha, adjust)
    if len(table) > len(record.names):
        raise InputError(f"term must be one contrast, but {quote(term)} has several.")
    if "=" not in term and record.are_means(read_constraints(term, columns)[0]).any():
        raise InputError(_sentence(record, "means", [term]))
    return table


def p_column(table: pd.DataFrame) -> pd.Series:
    return table["p_value" if "p_value" in table else "pvalue"]


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Order by the p-value, and by the statistic where that underflows. The untested go."""
    order = np.lexsort((-table["statistic"].abs(), p_column(table)))
    return table.iloc[order].dropna(subset="p_adjusted").reset_index(drop=True)


def described(
    record: Record, term: Any, alpha: float, adjust: str, row_names: bool = True
) -> dict[str, Any]:
    """Return all that a summary shows, as builtins."""
    engine, layout = record.engine, record.layout
    tests = tests_of(record, term, alpha, adjust)
    fitted = ~np.isnan(engine.thresholds)
    if isinstance(engine, Shared):
        own = _of_shared(record, engine, row_names)
    else:
        own = _of_separate(record, engine)
    families, lacking = _families(record, alpha, adjust), untested(record)
    withheld = defaultdict(list)
    columns = (x for x, flag in zip(layout.columns, record.withheld, strict=True) if flag)
    for name in dict.fromkeys([*(x["term"].iloc[0] for x in (tests, *families)), *columns]):
        if name in lacking:
            withheld[lacking[name]].append(name)
    return {
        "call": str(record.call),
        "version": record.version,
        "loss": record.loss,
        "alpha": alpha,
        "adjust": adjust,
        "n_responses": len(record.names),
        "nobs": record.nobs,
        **record.dropped,
        "missing_cells": int((record.nobs - engine.counts[fitted]).sum()),
        "absorbed": record.absorbed,
        "aliased": [x for x, gone in zip(layout.columns, engine.aliased, strict=True) if gone],
        "reasons": record.unfitted,
        "withheld": {x: _sentence(record, x, names) for x, names in withheld.items()},
        "cautions": record.cautions,
        "incomplete": int(record.incomplete.sum()),
        "shared": isinstance(engine, Shared),
        **own,
        "discoveries": [_counted(x, alpha) for x in families],
        "term": tests["term"].iloc[0],
        "chosen": _counted(tests, alpha),
        "top": ranked(tests.assign(label=record.labels))[:TOP].to_dict("records"),
    }


def _families(record: Record, alpha: float, adjust: str) -> list[pd.DataFrame]:
    tables = []
    for place, term in enumerate(record.layout.terms):
        if len(term.columns) > 1:
            tables.append(record.anova(adjust, [place]))
        if len(term.columns) <= _MOST_LISTED:
            tables += [record.tidy(alpha, adjust, [column]) for column in term.columns]
    return tables or [tests_of(record, None, alpha, adjust)]


def _counted(table: pd.DataFrame, alpha: float) -> dict[str, Any]:
    found, joint = table["p_adjusted"] <= alpha, "estimate" not in table
    return {
        "term": table["term"].iloc[0],
        "joint": joint,
        "tested": int(table["p_adjusted"].notna().sum()),
        "found": int(found.sum()),
        "up": None if joint else int((found & (table["statistic"] > 0)).sum()),
        "down": None if joint else int((found & (table["statistic"] < 0)).sum()),
    }


def _of_shared(record: Record, engine: Shared, row_names: bool) -> dict[str, Any]:
    fits, spreads = engine.fits, engine.spreads
    tested = np.flatnonzero(fits.faults == 0)
    beyond, seen = np.zeros((2, fits.frame.n))
    for block in fits.frame.blocks(len(tested)):
        sizes = np.abs(fits.resid[tested[block]])
        beyond += (sizes > fits.thresholds[tested[block], None]).sum(axis=0)
        seen += (~np.isnan(sizes)).sum(axis=0)
    shares, share = beyond / np.maximum(seen, 1), beyond.sum() / max(seen.sum(), 1)
    odd = np.flatnonzero((shares > max(3 * np.median(shares), 1 / 3)) & (beyond >= 20))
    listed = (x for x in record.layout.terms if len(x.columns) <= _MOST_LISTED)
    columns = [j for term in listed for j in term.columns if not record.withheld[j]]
    names = np.array(record.layout.columns, dtype=object)[columns]
    rows = engine.deciding_rows(np.eye(len(record.shifts))[columns])
    noisy = names[record.coefficients.noisy[columns]].tolist()
    if engine.cov_type == "auto":
        terms = enumerate(record.layout.terms)
        noisy += [x.name for place, x in terms if len(x.columns) > 1 and record.joint(place).noisy]
    return {
        "multiple": fits.multiple,
        "downweighted": float(share),
        "n_least_squares": int(np.isinf(fits.scales[tested]).sum()),
        "prior_variance": fits.prior.variance,
        "prior_df": fits.prior.df,
        "cov_type": "uneven" if engine.cov_type == "uneven" else "rhat",
        "spread_ratio": 1.0 if spreads is None else float(spreads.max() / spreads.min()),
        "odd_samples": {_row(record, i, row_names): float(shares[i]) for i in odd.tolist()},
        "noisy_terms": noisy if engine.cov_type == "auto" else [],
        "small_groups": names[rows < _FEW_ROWS].tolist(),
    }


def _row(record: Record, place: int, row_names: bool) -> str:
    if row_names and record.samples is not None:
        return str(record.samples[place])
    if record.positions is None:
        return f"position {place} of the rows used"
    return f"position {record.positions[place]}"


def _of_separate(record: Record, engine: Separate) -> dict[str, Any]:
    flags, kinds = defaultdict(list), Counter[str]()
    for name, own, raised in zip(record.labels, engine.fits, engine.flags, strict=True):
        if own is not None:
            kinds[own.fit.cov.kind] += 1
        for flag in raised:
            flags[flag].append(name)
    return {"flags": dict(flags), "cov_types": dict(kinds)}
