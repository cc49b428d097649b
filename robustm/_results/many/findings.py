"""What the top table, the summary, the plots and the report show of many responses."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.many.uneven import UNEVEN
from robustm._design.messages import quote, suggestion
from robustm._results.many.record import Record
from robustm._results.many.separate import Separate
from robustm._results.many.shared import Shared
from robustm.exceptions import InputError

TOP = 10
_FEW_ROWS = 2.9  # as many as decide the comparison of two samples with a dozen or more
_MOST_LISTED = 6  # columns of a term; one with more, such as the subjects, gets only its F test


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
        return record.tidy(alpha, adjust, [columns.index(term)])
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
    return table


def p_column(table: pd.DataFrame) -> pd.Series:
    return table["p_value" if "p_value" in table else "pvalue"]


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Order by the p-value, and by the statistic where that underflows. The untested go."""
    order = np.lexsort((-table["statistic"].abs(), p_column(table)))
    return table.iloc[order].dropna(subset="p_adjusted").reset_index(drop=True)


def described(record: Record, term: Any, alpha: float, adjust: str) -> dict[str, Any]:
    """Return all that a summary shows, as builtins."""
    engine, layout = record.engine, record.layout
    tests = tests_of(record, term, alpha, adjust)
    fitted = ~np.isnan(engine.thresholds)
    open_ends = np.isnan(record.coefficients[1][:, ~engine.aliased]).any(axis=1)
    reasons = {str(x): why for x, why in zip(record.names, engine.reasons, strict=True) if why}
    own = _of_shared(record, engine) if isinstance(engine, Shared) else _of_separate(record, engine)
    return {
        "call": str(record.call),
        "loss": record.loss,
        "alpha": alpha,
        "adjust": adjust,
        "n_responses": len(record.names),
        "nobs": len(record.samples),
        **record.dropped,
        "missing_cells": int((len(record.samples) - engine.counts[fitted]).sum()),
        "absorbed": record.absorbed,
        "aliased": [x for x, gone in zip(layout.columns, engine.aliased, strict=True) if gone],
        "reasons": reasons,
        "cautions": record.cautions,
        "incomplete": int((open_ends & ~np.array(list(map(bool, engine.reasons)))).sum()),
        "shared": isinstance(engine, Shared),
        **own,
        "discoveries": [_counted(x, alpha) for x in _families(record, alpha, adjust)],
        "term": tests["term"].iloc[0],
        "chosen": _counted(tests, alpha),
        "top": ranked(tests)[:TOP].to_dict("records"),
    }


def _families(record: Record, alpha: float, adjust: str) -> list[pd.DataFrame]:
    tables = []
    for place, term in enumerate(record.layout.terms):
        if len(term.columns) > 1:
            tables.append(record.anova(adjust, [place]))
        if len(term.columns) <= _MOST_LISTED:
            tables += [record.tidy(alpha, adjust, [column]) for column in term.columns]
    return tables or [record.tidy(alpha, adjust, [0])]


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


def _of_shared(record: Record, engine: Shared) -> dict[str, Any]:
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
    columns = [j for term in listed for j in term.columns if not engine.aliased[j]]
    names, matrix = (
        [record.layout.columns[j] for j in columns],
        np.eye(len(engine.aliased))[columns],
    )
    ratios = engine.noise_ratios(matrix) if columns and not engine.uneven else np.ones(len(names))
    rows = engine.deciding_rows(matrix)
    return {
        "multiple": fits.multiple,
        "downweighted": float(share),
        "n_least_squares": int(np.isinf(fits.scales[tested]).sum()),
        "prior_variance": fits.prior.variance,
        "prior_df": fits.prior.df,
        "cov_type": "uneven" if engine.uneven else "rhat",
        "spread_ratio": 1.0 if spreads is None else float(spreads.max() / spreads.min()),
        "odd_samples": {str(record.samples[i]): float(shares[i]) for i in odd},
        "noisy_terms": {
            x: float(ratio) for x, ratio in zip(names, ratios, strict=True) if ratio > UNEVEN
        },
        "small_groups": [x for x, count in zip(names, rows, strict=True) if count < _FEW_ROWS],
    }


def _of_separate(record: Record, engine: Separate) -> dict[str, Any]:
    flags, kinds = defaultdict(list), Counter[str]()
    for name, own, raised in zip(record.names, engine.fits, engine.flags, strict=True):
        if own is not None:
            kinds[own.fit.cov.kind] += 1
        for flag in raised:
            flags[flag].append(str(name))
    return {"flags": dict(flags), "cov_types": dict(kinds)}
