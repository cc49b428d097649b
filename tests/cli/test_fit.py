import csv
import io
import itertools
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm


def strict_json(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def test_text_is_the_summary(command, stackloss, stackloss_csv):
    summary = rm.rlm_adaptive("stack.loss ~ .", stackloss).summary()
    assert command("fit", stackloss_csv, "stack.loss ~ .") == (0, f"{summary}\n", "")
    assert (
        command("fit", stackloss_csv, "stack.loss ~ .", "--format=latex")[1] == summary.as_latex()
    )


@pytest.mark.parametrize(
    ("flags", "fitter", "options"),
    [
        ("", rm.rlm_adaptive, {}),
        ("--loss fair --rule argmin", rm.rlm_adaptive, {"loss": "fair", "rule": "argmin"}),
        ("--threshold 1.5 --cov sandwich", rm.rlm, {"threshold": 1.5, "cov_type": "sandwich"}),
        ("--threshold classical --weights w", rm.rlm, {"weights": "w"}),
        ("--groups site", rm.rlm_adaptive, {"groups": "site", "cov_type": "cluster"}),
        ("--groups site,g", rm.rlm_adaptive, {"groups": ["site", "g"]}),
        ("--time z", rm.rlm_adaptive, {"time": "z"}),
        ("--freq-weights site+1", rm.rlm_adaptive, {"freq_weights": "site+1"}),
        ("--sampling-weights 1/w", rm.rlm_adaptive, {"sampling_weights": "1/w"}),
        ("--subset z>0", rm.rlm_adaptive, {"subset": "z > 0"}),
    ],
)
def test_json_holds_the_fit_that_the_flags_ask_for(
    command, table, table_csv, flags, fitter, options
):
    code, out, _ = command("fit", table_csv, "y ~ x + g", "--format", "json", *flags.split())
    found, fit = strict_json(out), fitter("y ~ x + g", table, **options)
    assert code == 0
    assert_allclose(
        [found[k] for k in ("nobs", "threshold", "risk")], [fit.nobs, fit.threshold, fit.risk]
    )
    pd.testing.assert_frame_equal(pd.DataFrame(found["coefficients"]), fit.tidy(), rtol=1e-8)


def test_json_has_null_for_what_is_not_finite(command, table_csv):
    found = strict_json(
        command("fit", table_csv, "y ~ x + I(2*x)", "--loss=squared", "--format=json")[1]
    )
    assert found["threshold"] is found["coefficients"][2]["estimate"] is None


def test_csv_leaves_flags_and_dropped_rows_to_standard_error(command, table, table_csv):
    table.loc[0, "g"], table.loc[1, "x"] = "rare", None
    table.rename(columns={"z": "=z"}).to_csv(table_csv, index=False)
    _, out, err = command("fit", table_csv, "y ~ x + g + `=z`", "--format=csv")
    assert pd.read_csv(io.StringIO(out)).term.iloc[-1] == "'=z"
    assert "1 with missing values" in err
    assert "g = rare" in err


def test_predictions(command, table, table_csv, tmp_path):
    new, out = tmp_path / "new.csv", tmp_path / "out.csv"
    new.write_text("x,g\n1,a\nNA,b\n-2,c\n")
    base = ("fit", table_csv, "y ~ x + g", "--predict", new, "--interval", "prediction")
    assert command(*base, "--format=csv", "-o", out) == (0, "", "")
    expected = rm.rlm_adaptive("y ~ x + g", table).predict(pd.read_csv(new), interval="prediction")
    assert_allclose(pd.read_csv(out, index_col="row").loc[[1, 2, 3]], expected)
    assert strict_json(command(*base, "--format=json")[1])["predictions"][1]["fit"] is None
    assert "Predictions:" in command(*base)[1]


def test_reading_can_be_steered_and_seen(command, tmp_path):
    path = tmp_path / "odd.txt"
    path.write_text("y;x\n" + "".join(f"1,{100 + 37 * i % 50};{i}\n" for i in range(30)) + "-9;3\n")
    flags = ("--decimal", ",", "--na-values=-9", "-v", "--format=json")
    _, out, err = command("fit", path, "y ~ x", *flags)
    assert strict_json(out)["nobs"] == 30
    assert strict_json(out)["coefficients"][0]["estimate"] == pytest.approx(1.12, abs=0.02)
    assert "separated by ';'" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ xx"], "'x'"),
        (["y x"], "needs a response"),
        (["y ~ x", "--loss", "l1"], "use rq"),
        (["y ~ x", "--threshold", "-1"], "positive"),
        (["y ~ x", "--threshold", "big"], "neither a number"),
        (["y ~ x", "--threshold", "1", "--rule", "argmin"], "not allowed with"),
        (["y ~ x", "--interval", "confidence"], "needs --predict"),
        (["y ~ x", "--predict", "absent.csv"], "absent.csv"),
        (["y ~ x", "--groups", "site", "--cov", "H1"], "only by"),
        (["y ~ x", "--sheet", "first"], "sheet"),
        (["y ~ x", "--alpha", "5"], "between 0 and 1"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(command, table_csv, arguments, message):
    code, out, err = command("fit", table_csv, *arguments)
    assert (code, out) == (2, "")
    assert message in err


def test_an_input_or_an_earlier_output_is_never_lost(command, table_csv, tmp_path):
    before, out = table_csv.read_bytes(), tmp_path / "out.txt"
    out.write_text("earlier")
    assert command("fit", table_csv, "y ~ x", "-o", table_csv)[0] == 2
    assert command("fit", table_csv, "y ~ nothing", "-o", out)[0] == 2
    assert (table_csv.read_bytes(), out.read_text()) == (before, "earlier")


def test_version_and_help(command):
    assert command("--version") == (0, f"robustm {rm.__version__}\n", "")
    assert "examples:" in command("fit", "--help")[1]
    assert command()[0] == 2


def test_the_module_reads_standard_input(table_csv):
    with table_csv.open() as source:
        done = subprocess.run(
            [sys.executable, "-m", "robustm", "fit", "-", "y ~ x", "--format=json"],
            stdin=source,
            capture_output=True,
            text=True,
            check=True,
        )
    assert (strict_json(done.stdout)["nobs"], done.stderr) == (150, "")


def predicted(command, tmp_path, fitted, new, formula, *flags):
    (tmp_path / "fitted.csv").write_text(fitted)
    (tmp_path / "new.csv").write_text(new)
    files = (tmp_path / "fitted.csv", formula, "--predict", tmp_path / "new.csv")
    code, out, err = command("fit", *files, "--loss=squared", "--format=csv", *flags)
    assert code == 0, err
    return pd.read_csv(io.StringIO(out)).fit


def test_new_rows_are_read_with_the_decimal_comma_of_the_fitted_file(command, tmp_path):
    fitted = "x;y\n1.000,0;1,1\n1.000,0;0,9\n3.000,0;3,1\n3.000,0;2,9\n"
    assert_allclose(predicted(command, tmp_path, fitted, "x\n1.500\n2.000\n", "y ~ x"), [1.5, 2])


@pytest.mark.parametrize("repeats", [1, 3000])
@pytest.mark.parametrize("level", ["007", "NA", "TRUE"])
def test_a_column_that_was_text_in_the_fit_stays_text(command, tmp_path, level, repeats):
    fitted = f"g,y\n{level},1\n{level},3\nB,7\nB,9\nC,0\nC,1\n"
    found = predicted(command, tmp_path, fitted, "g,z\n" + f"{level},1\n" * repeats, "y ~ g")
    assert_allclose(found, [2] * repeats)


def test_a_new_row_of_empty_cells_keeps_its_place(command, tmp_path):
    fitted, new = "0,1\n0,-1\n1,3\n1,1\n", ",\n1,9\n,\n2,9\n,\n"
    found = predicted(command, tmp_path, fitted, new, "V2 ~ V1", "--no-header")
    assert_allclose(found, [np.nan, 2, np.nan, 4, np.nan])


@pytest.mark.parametrize(
    "flags", ["--subset z>0 --subset x>0", "--groups g --groups site", "--alpha .1 --alpha .05"]
)
@pytest.mark.parametrize("name", ["fit", "compare"])
def test_a_repeated_option_is_refused(command, table_csv, name, flags):
    code, out, err = command(name, table_csv, "y ~ x", *flags.split())
    assert (code, out) == (2, "")
    assert f"{flags.split()[0]} is given twice" in err


def test_a_level_with_a_semicolon_is_no_formula_in_any_locale(command, table, tmp_path):
    table["h"] = ["0", "a;=1+1;"] * (len(table) // 2)
    table.to_csv(tmp_path / "t.csv", index=False)
    outputs = [
        command("fit", tmp_path / "t.csv", "y ~ h", "--format=csv", *flags)[1]
        for flags in ([], ["--means=h", "--pairs=h"])
    ]
    assert '\n"h[T.a;=1+1;]",' in outputs[0]
    for output, sep in itertools.product(outputs, ",;"):
        cells = [cell for row in csv.reader(io.StringIO(output), delimiter=sep) for cell in row]
        assert any("1+1" in cell for cell in cells)
        assert not any(cell.startswith("=") for cell in cells)


def test_the_flags_for_footers_and_rows_of_units(command, table, table_csv, tmp_path):
    names, *rows = table_csv.read_text().splitlines(keepends=True)
    path = tmp_path / "export.csv"
    path.write_text("".join([names, "1" + ",1" * names.count(",") + "\n", *rows, "1,2"]))
    assert "option --skip-footer" in command("fit", path, "y ~ x")[2]
    code, output, errors = command("fit", path, "y ~ x", "--skip-footer=1", "--header-rows=2", "-v")
    assert (code, output) == command("fit", table_csv, "y ~ x")[:2]
    assert f"{len(table)} rows" in errors
    assert "2 rows of header, 1 line of footer" in errors
