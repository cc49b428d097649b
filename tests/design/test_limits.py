"""Large models are built, and absurd ones are refused before the matrix exists."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from robustm._design import build_design, limits
from robustm.exceptions import DataError, InputError


def wide(n, p):
    values = np.random.default_rng(0).random((n, p + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{i}" for i in range(p))])


@pytest.fixture
def no_allocation(monkeypatch):
    monkeypatch.setattr("robustm._design.build.fill", lambda *_: pytest.fail("it was allocated"))


@pytest.mark.usefixtures("no_allocation")
@pytest.mark.parametrize(
    ("right", "message"),
    [
        (".^6", r"'\.\^6' takes more than"),
        (".^1e18", "takes more than"),
        ("*".join(f"x{i}" for i in range(30)), "more than 20,000 terms"),
        (":".join(f"x{i}" for i in range(40)), "more than 32 variables"),
        ("(" * 5000 + "x1" + ")" * 5000, "nested more than 100"),
        ("I(" + "-" * 5000 + "x1)", "nested more than 100"),
        ("x1" + ".abs()" * 5000, "nested more than 100"),
        ("x1 + " * 200_000 + "x2", "characters"),
        ("poly(x1, 1e9, raw=TRUE)", "from 1 to 500"),
        ("bs(x1, df=1e9)", "to 500"),
        ("cut(x1, 1e12)", "to 100,000"),
        ("I(x1 %in% 1:1e12)", "at most 100,000"),
        ("bs(x1, 40):bs(x2, 40):bs(x3, 40)", "largest term.* has 64,000 columns"),
    ],
    ids=lambda value: value[:20],
)
def test_absurd_formulas(right, message):
    with pytest.raises(InputError, match=message):
        build_design(f"y ~ {right}", wide(50, 100))


@pytest.mark.usefixtures("no_allocation")
def test_an_identifier_as_a_factor():
    frame = wide(50_000, 1).assign(
        id=[f"row{i}" for i in range(50_000)], pair=np.arange(50_000) // 2
    )
    with pytest.raises(DataError, match="'id' has 50,000 levels in 50,000 rows"):
        build_design("y ~ .", frame)
    with pytest.raises(DataError, match=r"'factor\(pair\)', has 24,999 columns"):
        build_design("y ~ factor(pair)", frame)


@pytest.mark.usefixtures("no_allocation")
def test_a_design_too_large_for_memory():
    frame = wide(400_000, 1).assign(g=np.arange(400_000) % 10_000)
    with pytest.raises(DataError, match=r"400,000 rows by 10,000 columns .*'factor\(g\)'"):
        build_design("y ~ factor(g)", frame)


def test_the_limits_are_above_real_use():
    assert limits.MAX_CELLS // 10_000_000 > 200
    frame = wide(5, 3200)
    for right in (".", " + ".join(frame.columns[1:])):
        assert_array_equal(build_design(f"y ~ {right} - 1", frame).X, frame.iloc[:, 1:])
    assert build_design("y ~ .^2", wide(5, 60)).X.shape[1] == 1 + 60 * 61 // 2
    levels = wide(2000, 0).assign(g=np.arange(2000) % 500)
    assert_array_equal(build_design("y ~ 0 + factor(g)", levels).X, np.tile(np.eye(500), (4, 1)))


def test_nesting_just_inside_the_limit_is_fitted_and_stored(data):
    design = build_design("y ~ " + "abs(" * 95 + "x" + ")" * 95, data)
    assert_array_equal(design.encoder.encode(data).X[:, 1], data.x)
    assert design.encoder.to_state()["variables"][0]["recipe"]["name"] == "abs"
