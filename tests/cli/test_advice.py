"""The command's messages speak of its own flags, and once."""

import numpy as np
import pandas as pd
import pytest

from robustm.cli._advice import in_flags


@pytest.mark.parametrize(
    ("advice", "expected"),
    [
        (
            "Set the option dayfirst to true or false.",
            "Set the option --dayfirst or --no-dayfirst.",
        ),
        ('Pass target="mean", or groups=.', "Pass --target mean, or --groups."),
        ('Pass panel=("firm", "year").', "Pass --panel firm,year."),
        ("The level 'time=3' is rare.", "The level 'time=3' is rare."),
    ],
)
def test_advice_in_flags(advice, expected):
    assert in_flags(advice) == expected


def series(tmp_path, spelling, freq="M"):
    rng = np.random.default_rng(0)
    times = pd.period_range("2001-01-01", periods=40, freq=freq).asfreq("D", "start")
    table = pd.DataFrame({"when": times.strftime(spelling), "x": rng.normal(size=40)})
    table.assign(y=rng.normal(size=40).cumsum()).sample(frac=1, random_state=0).to_csv(
        tmp_path / "series.csv", index=False
    )
    return tmp_path / "series.csv"


@pytest.mark.parametrize(
    ("spelling", "freq"), [("%d/%m/%Y", "D"), ("%d %b %Y", "D"), ("%Y-%m", "M"), ("%YQ%q", "Q")]
)
def test_time_in_any_spelling(command, tmp_path, spelling, freq):
    def errors(path):
        return command("fit", path, "y ~ x", "--time", "when", "--format", "csv")[:2]

    expected = errors(series(tmp_path, "%Y-%m-%d", freq))
    assert expected[0] == 0
    assert errors(series(tmp_path, spelling, freq)) == expected


def test_a_warning_beside_csv_is_printed_once(command, tmp_path):
    path = series(tmp_path, "%Y-%m")
    path.write_text(path.read_text() + "2030-01,,1\n")
    lines = command("fit", path, "y ~ x + I(2 * x)", "--format", "csv")[2].splitlines()
    assert sum("I(2" in line for line in lines) == 1
    assert len(lines) == len(set(lines))
