"""Tests by term where columns are aliased, against least squares on the smaller designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm


@pytest.fixture
def nested(table):
    """Sites lie within arms, and `wing` cuts across only some of them."""
    wing = np.where(table.site < 10, "east", np.where(table.index % 2, "north", "west"))
    return table.assign(
        arm=(table.site % 3).astype(str),
        unit="u" + table.site.astype(str),
        wing=wing,
        sum=table.x + table.z,
        level=0.1,
        none=0.0,
    )


def squares_and_rank(terms, data):
    columns = [np.ones((len(data), 1))]
    for term in terms:
        names = term.split(":")
        numbers = [name for name in names if data[name].dtype.kind == "f"]
        cells = data[[name for name in names if name not in numbers]].assign(_="").sum(axis=1)
        columns.append(pd.get_dummies(cells).mul(data[numbers].prod(axis=1), axis=0))
    X = np.column_stack(columns).astype(float)
    solution, _, rank, _ = np.linalg.lstsq(X, data.y, rcond=1e-10)
    return np.sum((data.y - X @ solution) ** 2), rank


@pytest.mark.parametrize(
    "terms",
    [
        "x + arm + unit",
        "unit + x + arm",
        "wing + unit + g",
        "x + z + sum + g",
        "x + level + none + g",
        "x + arm + unit + x:arm",
        "g + arm + wing + unit + g:arm + g:wing",
    ],
)
def test_a_term_is_tested_for_what_it_adds_to_the_others(nested, terms):
    table = rm.rlm(f"y ~ {terms}", nested, loss="squared", cov_type="rhat").anova()
    every = terms.split(" + ")
    full, rank = squares_and_rank(every, nested)
    for term, row in zip(every, table.itertuples(), strict=True):
        others = [t for t in every if not set(term.split(":")) <= set(t.split(":"))]
        (small, low), (large, high) = (
            squares_and_rank(t, nested) for t in (others, [*others, term])
        )
        assert row.df_num == high - low
        f = (small - large) / (high - low) / (full / (len(nested) - rank)) if high > low else np.nan
        assert_allclose(row.statistic, f, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"cov_type": "sandwich"}, {"loss": "bisquare"}])
def test_relabelling_or_rescaling_changes_no_test(nested, options):
    other = nested.assign(unit="u" + (99 - nested.site).astype(str), x=1e9 * nested.x + 1e10)
    one, two = (rm.rlm("y ~ x + wing + arm + unit", d, **options).anova() for d in (nested, other))
    assert one.df_num.tolist() == [1, 1, 0, 21]
    pd.testing.assert_frame_equal(one, two, rtol=1e-6)
