"""Hypotheses written with the coefficients' printed names."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustm._design import parse_constraints
from robustm.exceptions import FormulaError

NAMES = [
    *["Intercept", "`Intercept`", "Air.Flow", "Air", "g[T.b c]", "g[T.b c]:Air", "I(x^2)"],
    *["cut(x, 3)[T.(1,2]]", "(x == 3)[T.True]", "unit price", "2020", "2nd", "Air-time"],
]


@pytest.mark.parametrize(
    ("text", "rows", "values", "labels"),
    [
        ("a = 2*b", [[1, -2, 0]], [0], ("a = 2*b",)),
        ("a - b", [[1, -1, 0]], [0], ("a - b = 0",)),
        ("a = 0, b == 1e-1", [[1, 0, 0], [0, 1, 0]], [0, 0.1], ("a = 0", "b = 1e-1")),
        ("a=b=-3", [[1, -1, 0], [0, 1, 0]], [0, -3], ("a = b", "b = -3")),
        ("-(a + `b`)/2 + 1 = c*3", [[-0.5, -0.5, -3]], [-1], ("-(a + `b`)/2 + 1 = c*3",)),
    ],
)
def test_linear_hypotheses(text, rows, values, labels):
    found = parse_constraints(text, ["a", "b", "c"])
    assert_array_equal(found[0], rows)
    assert_array_equal(found[1], values)
    assert found[2] == labels


def test_every_printed_name_is_read():
    L, values, _ = parse_constraints(", ".join(f"{name} = 2" for name in NAMES), NAMES)
    assert_array_equal(L, np.eye(len(NAMES)))
    assert_array_equal(values, np.full(len(NAMES), 2))


def test_names_that_are_numbers():
    with pytest.raises(FormulaError, match="a number or a coefficient"):
        parse_constraints("1 = 0", ["0", "1"])
    L, values, _ = parse_constraints("`0` = 1", ["0", "1"])
    assert (L.tolist(), values.tolist()) == ([[1, 0]], [1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Air.flow = 0", "no coefficient 'Air.flow'. Did you mean 'Air.Flow'"),
        ("g[T.b] = 0", r"Did you mean 'g\[T.b c\]'"),
        ("Air * Air.Flow = 1", "not linear"),
        ("1 / Air = 1", "not linear"),
        ("Air / 0", "divides by 0"),
        ("Air = Air", "says nothing"),
        ("Air =", "ends too soon"),
        ("2 Air", "unexpected"),
        ("", "is a string"),
        ("(" * 500 + "Air", "nested"),
    ],
)
def test_bad_hypotheses(text, message):
    with pytest.raises(FormulaError, match=message):
        parse_constraints(text, NAMES)
