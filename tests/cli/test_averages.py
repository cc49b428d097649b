import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm

FORMULA = "y ~ x * g + I(x^2) + z"
ALL = ["--slopes", "--means", "g", "--pairs", "g", "--adjust", "holm", "--at", "z=0,1.5"]


@pytest.fixture
def expected(table):
    fit, at = rm.rlm_adaptive(FORMULA, table), {"z": [0, 1.5]}
    return {
        "slopes": fit.avg_slopes(at=at),
        "means": fit.avg_predictions(at={"g": None} | at),
        "pairs": fit.avg_comparisons("g", at=at, pairwise=True, adjust="holm"),
    }


def test_json_and_csv_hold_the_tables(command, table_csv, expected):
    document = json.loads(command("fit", table_csv, FORMULA, *ALL, "--format=json")[1])
    stacked = pd.read_csv(io.StringIO(command("fit", table_csv, FORMULA, *ALL, "--format=csv")[1]))
    for kind, table in expected.items():
        pd.testing.assert_frame_equal(pd.DataFrame(document[kind]), table, check_dtype=False)
        rows = stacked[stacked.table == kind]
        assert_allclose(rows[["z", "estimate", "p_value"]], table[["z", "estimate", "p_value"]])


@pytest.mark.parametrize("form", ["text", "latex"])
def test_text_and_latex_show_them(command, table_csv, expected, form):
    code, out, _ = command("fit", table_csv, FORMULA, *ALL, "--format", form)
    assert code == 0
    for words in ("Average slopes", "Adjusted means", "comparisons: holm", "g = c, z = 1.5"):
        assert words in out
    assert f"{expected['pairs'].estimate[0]:.3f}" in out


def test_by_and_balanced(command, table, table_csv):
    flags = ["--slopes", "x", "--by", "g", "--balanced", "--format=csv"]
    found = pd.read_csv(io.StringIO(command("fit", table_csv, FORMULA, *flags)[1]))
    wanted = rm.rlm_adaptive(FORMULA, table).avg_slopes("x", by="g", balanced=True)
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by g", "needs --slopes"),
        ("--slopes --adjust holm", "needs --pairs"),
        ("--slopes --at z", "as in age=30,50"),
        ("--slopes --at z=low", "needs numbers"),
        ("--means x", "is a number"),
        ("--pairs h", "not a column"),
        ("--slopes --predict new.csv --format csv", "One CSV file"),
    ],
)
def test_bad_flags(command, table_csv, flags, message):
    code, out, err = command("fit", table_csv, FORMULA, *flags.split())
    assert (code, out) == (2, "")
    assert message in err
