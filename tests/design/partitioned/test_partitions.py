"""A table in partitions must get the model of the whole table."""

import pickle
from functools import reduce
from itertools import pairwise

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustm._design import build_design, encoder_from_state
from robustm._design.partitioned import group_keys, learn_design
from robustm.exceptions import DataError, FormulaError, InputError

N = 90
CONTEXT = {
    "hinge": lambda x, at: np.maximum(x - at, 0),
    "zscore": lambda x: (x - x.mean()) / x.std(),
    "impute": lambda x: x.fillna(x.mean()),
    "edges": [0, 2, 4, 7],
    "outside": np.arange(N),
}


class Passes:
    def __init__(self, parts):
        self.parts, self.count = parts, 0

    def __call__(self, function, combine, columns):
        self.count += 1
        function = pickle.loads(cloudpickle.dumps(function))
        return reduce(combine, (function(part[columns]) for part in self.parts))


def learn(formula, parts, **options):
    passes = Passes(parts)
    return learn_design(formula, parts[0][:0], passes, context=CONTEXT, **options), passes.count


def split(table, seed):
    """Cut at random, with an empty partition and one of a single row."""
    cuts = sorted([0, 0, 1, *np.random.default_rng(seed).integers(0, len(table), 2), len(table)])
    return [table.iloc[a:b] for a, b in pairwise(cuts)]


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "y": rng.normal(10, 1, N),
            "x": rng.uniform(1, 6, N),
            "z": rng.normal(size=N),
            "k": rng.choice([2, 10, 33], N),
            "d": rng.integers(0, 2, N),
            "g": np.repeat(["c", "b", "a"], N // 3),
            "h": pd.array(rng.choice(["u", "v"], N), dtype="string[pyarrow]"),
            "c": pd.Categorical(rng.choice(["lo", "hi"], N), ["lo", "none", "hi"], ordered=True),
            "b": rng.random(N) < 0.5,
            "day": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(np.arange(N), "D"),
            "w": rng.choice([0, 1, 2.5, np.nan], N, p=[0.1, 0.4, 0.4, 0.1]),
        }
    )
    table.loc[[0, 17, 50], "z"] = np.nan
    table.loc[[0, 40], "h"] = None
    return table


def assert_same(formula, table, parts, passes=1, **options):
    whole = build_design(formula, table, context=CONTEXT, **options)
    design, count = learn(formula, parts, **options)
    assert count == passes
    assert design.layout.to_state() == whole.layout.to_state() | {"cells": []}
    rows = whole.rows
    found = design.n, design.n_missing, design.n_subset, design.n_zero_weight
    assert found == (len(whole.y), rows.n_missing, rows.n_subset, rows.n_zero_weight)
    cells = [(c.term, c.labels, np.bincount(c.codes).tolist()) for c in whole.layout.cells]
    assert [(term, labels, n.tolist()) for term, labels, n in design.level_counts] == cells

    coder = pickle.loads(cloudpickle.dumps(design.coder))
    coded = [coder(part[coder.columns]) for part in parts]
    starts = np.cumsum([0, *map(len, parts)])
    positions = [part.positions + start for part, start in zip(coded, starts, strict=False)]
    assert_array_equal(np.concatenate(positions), rows.positions)
    for name in ("X", "y", "offset", "weights"):
        pieces, expected = [getattr(part, name) for part in coded], getattr(whole, name)
        if expected is None:
            assert all(piece is None for piece in pieces)
        else:
            assert_allclose(np.concatenate(pieces), expected, rtol=1e-12, atol=1e-12)
    new = encoder_from_state(design.encoder.to_state()).encode(rows.frame())
    assert_allclose(new.X, whole.X, rtol=1e-12, atol=1e-12)


ONE_PASS = [
    "y ~ 1",
    "y ~ .",
    "log(y) ~ . - z - g - day",
    "y ~ 0 + h:g + x:b + c + offset(log(x)) + offset(d)",
    "y ~ factor(k) * d + I(z > 0) + is.na(h) + I(c > 'lo')",
    "scale(y) ~ scale(z) + center(d) + standardize(x, center=False) + I(scale(x, 1, 2)^2)",
    "y ~ relevel(g, 'a') + ordered(k) + C(h, sum) + relevel(c, 3)",
    "y ~ factor(g, labels=c('p', 'q', 'p')) + factor(k, levels=c(33, 2))",
    "y ~ interaction(g, h) + cut(x, edges) + ifelse(h == 'u', g, 'other')",
    "y ~ bs(z, knots=0, Boundary.knots=c(-2, 2)) + ns(x, knots=c(2, 3), Boundary.knots=c(1, 5))",
    "y ~ cr(z, knots=c(-1, 0), lower_bound=-2, upper_bound=2) + poly(x, 2, raw=TRUE)",
    "y ~ np.log(x) + hinge(z, 0) + z.fillna(0) + factor(day.dt.month) + h.str.upper()",
]
TWO_PASSES = [
    "y ~ poly(scale(z), 2, raw=TRUE) + I(center(x) > 0) + scale(x)",
    "y ~ as.numeric(factor(g)) + as.numeric(c) + I(ordered(k) > '2')",
]


@pytest.mark.parametrize("formula", ONE_PASS + TWO_PASSES)
def test_the_model_is_that_of_the_whole_table(table, formula):
    passes, seed = 1 + (formula in TWO_PASSES), len(formula)
    assert_same(formula, table, split(table, seed), passes)
    table = table.sample(frac=1, random_state=seed)
    options = {"weights": "w", "subset": "x > 1.5", "groups": "h"}
    assert_same(formula, table, split(table, seed + 1), passes, **options)


def test_levels_emptied_by_the_subset_or_by_missing_values(table):
    table.loc[table.k == 2, "y"] = np.nan
    assert_same("y ~ g * factor(k) + scale(x)", table, split(table, 0), subset="g != 'a'")
    assert_same("y ~ g", table, split(table, 0), passes=2, subset="scale(x) > 0")


def test_dtypes_that_differ_between_partitions(table):
    table = table.astype({"k": float, "g": object})
    table.loc[5, "k"], table.loc[30:59, "g"] = np.nan, None
    parts = [table[:30], table[30:60].astype({"k": int, "g": float}), table[60:]]
    assert_same("y ~ factor(k) + is.na(g) + I(g %in% 'a')", table, parts)


def test_a_blank_partition_of_objects_that_prove_to_be_numbers(table):
    table = table.astype({"z": object})
    assert_same("y ~ exp(z)", table, split(table, 0), passes=2)


def test_unknown_categories_are_sorted(table):
    parts = [part.astype({"g": "category"}) for part in split(table, 3)]
    assert_same("y ~ g + as.numeric(g)", table.astype({"g": "category"}), parts, passes=2)


def test_a_column_that_is_categorical_in_one_partition_is_text(table):
    table["digit"] = table.k.astype(str)
    parts = [table[:45].astype({"digit": "category"}), table[45:]]
    assert_same("y ~ scale(as.numeric(digit))", table, parts, passes=2)


def test_real_dask_partitions(table):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(table, npartitions=4).astype({"g": "category"})
    parts = [part.compute(scheduler="sync") for part in frame.to_delayed()]
    design = learn_design("y ~ g * h + z", frame._meta, Passes(parts))
    X = np.concatenate([design.coder(part).X for part in parts])
    assert_array_equal(X, build_design("y ~ g * h + z", table).X)


@pytest.mark.parametrize(
    ("term", "culprit"),
    [
        *((term, term) for term in ("poly(x, 2)", "bs(x, df=5)", "ns(x, knots=3)", "cut(x, 3)")),
        *((term, term) for term in ("zscore(x)", "impute(z)", "z.bfill()", "x.rank()")),
        *((term, term) for term in ("x.shift()", "c.cat.codes", "outside", "cr(x, df=4)")),
        ("I(x - mean(x))", "mean(x)"),
        ("I(x - x.mean())", "x.mean()"),
        ("I(x / length(x))", "length(x)"),
        ("I(x - max(x[b]))", "x[b]"),
    ],
)
def test_what_needs_the_whole_column_is_refused_by_name(table, term, culprit):
    with pytest.raises(FormulaError, match="not offered on Dask") as caught:
        learn(f"y ~ {term}", [table[:45], table[45:]])
    assert str(caught.value).startswith(f"'{culprit}'")


def test_code_that_looks_at_other_rows_is_caught_in_partitions_of_one_row(table):
    parts = [table[i : i + 1] for i in range(4)]
    with pytest.raises(FormulaError, match="depends on other rows"):
        list(map(learn("y ~ x.rank()", parts)[0].coder, parts))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ log(z)", {}, DataError, "is not a number"),
        ("y ~ I(1 / d)", {}, DataError, "is infinite"),
        ("y ~ x", {"weights": "z"}, DataError, "is negative"),
        ("y ~ z", {"missing": "raise"}, DataError, "'z' is missing in row 0"),
        ("y ~ x", {"missing": "omit"}, InputError, "Unknown missing option"),
        ("y ~ x", {"subset": "x > 9"}, DataError, "No rows are left of 90: 90 are outside"),
        ("y ~ x", {"subset": "x"}, InputError, "true or false"),
        ("y ~ g", {"subset": "g == 'a'"}, DataError, "single level"),
        ("y ~ factor(x)", {}, DataError, "90 levels in 90 rows"),
        ("y ~ relevel(g, 'e')", {}, FormulaError, "not among the levels 'a', 'b', 'c'"),
        ("y ~ dai", {}, FormulaError, "Did you mean 'day'"),
        ("g ~ x", {}, DataError, "must be numeric"),
        ("y ~ x", {"groups": "firm"}, DataError, "no column 'firm'"),
        ("y ~ x", {"weights": np.ones(N)}, InputError, "weights must be the name"),
        ("y ~ x", {"groups": np.ones(N)}, InputError, "groups must be the name"),
        ("y ~ x", {"subset": np.ones(N, bool)}, InputError, "subset must be a condition"),
    ],
)
def test_bad_input(table, formula, options, error, message):
    with pytest.raises(error, match=message):
        learn(formula, split(table, 0), **options)


def test_a_table_without_rows(table):
    with pytest.raises(DataError, match="no rows"):
        learn("y ~ x", [table[:0], table[:0]])


def test_a_stray_word(table):
    text = table.astype({"x": str})
    text.loc[70, "x"] = "n/a"
    with pytest.raises(DataError, match="mostly numbers, but has the text 'n/a' in row 70"):
        learn("y ~ x", split(text, 0))
    with pytest.raises(DataError, match="holds numbers, and text such as 'n/a'"):
        learn("y ~ x", [table[:45], text[45:]])


def test_an_identifier_is_refused_before_its_levels_pile_up():
    parts = [pd.DataFrame({"y": 1.0, "id": np.arange(11_000) + 11_000 * i}) for i in range(3)]
    with pytest.raises(DataError, match="at least 22,000 levels, like an identifier"):
        learn("y ~ factor(id)", parts)


def test_the_coder_holds_only_what_it_uses(table):
    context = CONTEXT | {"x": np.zeros(100_000), "unused": np.zeros(100_000)}
    passes = Passes([table])
    coder = learn_design("y ~ cut(x, edges)", table[:0], passes, weights="w", context=context).coder
    assert coder.columns == ["y", "x", "w"]
    assert len(cloudpickle.dumps(coder)) < 5_000


def test_group_keys_do_not_depend_on_the_dtype():
    frame, rows = pd.DataFrame({"id": [7, 3, 7, 5]}), np.arange(3)
    keys = group_keys(frame, "id", rows)
    assert keys.dtype == np.uint64
    assert keys[0] == keys[2] != keys[1]
    for dtype in (float, "Int64", "category", str, "string[pyarrow]"):
        assert_array_equal(group_keys(frame.astype(dtype), "id", rows), keys)
    assert group_keys(frame, "id", rows[:0]).shape == (0,)
    with pytest.raises(DataError, match="missing in row 1"):
        group_keys(frame.where(frame != 3), "id", rows)
    with pytest.raises(DataError, match="no column 'firm'"):
        group_keys(frame, "firm", rows)
