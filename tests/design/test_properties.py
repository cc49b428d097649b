"""Any text gives a sound result or a RobustmError."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from robustm._design import build_design, encoder_from_state, parse_constraints
from robustm._design.expressions.functions import BUILTINS
from robustm.exceptions import RobustmError, RobustmWarning

ROWS = np.arange(24)
DATA = pd.DataFrame(
    {
        "y": np.cos(ROWS),
        "x": np.where(ROWS == 5, np.nan, 2 + np.sin(ROWS)),
        "k": ROWS % 5,
        "g": np.array(["a", "b", "c", None], dtype=object)[ROWS % 4],
        "f": pd.Categorical(np.array(["p", "q"])[ROWS // 12], ["q", "r", "p"], ordered=True),
        "b": ROWS % 3 == 0,
        "a day": pd.date_range("2020-01-01", periods=24),
    }
)
COLUMNS = ["x", "k", "g", "f", "b", "`a day`"]
ATOMS = [
    *COLUMNS * 3,
    ".",
    "0",
    "1",
    "2",
    "3",
    "0.5",
    "1e400",
    "'a'",
    "NA",
    "TRUE",
    "NULL",
    "c(1, 2)",
]
FUNCTIONS = [*BUILTINS, "offset", "np.log", "np.maximum", "np.mean", "x.clip", "g.isin", "Q"]
OPERATORS = ["+", "+", "-", "*", "/", ":", "^", "%in%", "%%", ">", "==", "&", "|", "in"]
PIECES = [*ATOMS, *OPERATORS, *"()[]{},=~!`' $\\\n", "log(", "not ", "::", ".mean", "y"]

seeded = settings(max_examples=400, derandomize=True, deadline=None, database=None)


def _compound(inner):
    arguments = st.lists(inner, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner),
        st.builds(
            "{}({}, {})".format, st.sampled_from(FUNCTIONS), st.sampled_from(COLUMNS), arguments
        ),
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds(str.format, st.sampled_from(["({})", "I({})", "-{}", "!{}", "[{}]"]), inner),
    )


expressions = st.recursive(st.sampled_from(ATOMS), _compound, max_leaves=5)
soup = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)


def check(formula, **options):
    """If there is a design, it is finite, uniquely named, and reproduced by its stored encoder."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobustmWarning)
            design = build_design(formula, DATA, **options)
    except RobustmError as error:
        assert str(error)  # noqa: PT017
        return
    assert design.X.shape == (len(design.y), len(set(design.layout.columns)))
    assert np.isfinite(design.X).all()
    assert np.isfinite(design.y).all()
    encoder = encoder_from_state(design.encoder.to_state())
    for rows in (slice(None), slice(-1, None)):
        new = encoder.encode(design.rows.frame()[rows])
        assert_allclose(new.X, design.X[rows], rtol=1e-9, atol=1e-12)


@seeded
@given(expressions)
def test_any_right_side(text):
    check(f"y ~ {text}")


@seeded
@given(st.one_of(st.text(max_size=20), soup, expressions))
def test_any_text_in_any_place(text):
    check(text)
    check(f"y ~ {text}")
    check(f"{text} ~ x")
    check("y ~ x", subset=text)


@settings(seeded, max_examples=100)
@given(st.lists(st.text(max_size=8), min_size=3, max_size=3, unique=True))
def test_any_headers_are_only_names(names):
    frame = pd.DataFrame(DATA[["k", "b", "k"]].to_numpy(float) + np.arange(3), columns=names)
    design = build_design("`the response` ~ . - 1", frame.assign(**{"the response": DATA.y}))
    assert design.layout.columns == tuple(names)
    assert_allclose(design.X, frame)


@seeded
@given(st.one_of(st.text(max_size=12), soup))
def test_any_hypothesis(text):
    try:
        L, values, labels = parse_constraints(text, ["x", "k", "log(x)", "2"])
    except RobustmError:
        return
    assert L.shape == (len(values), 4) == (len(labels), 4)
    assert np.isfinite(L).all()
