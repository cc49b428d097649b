"""Least squares through a formula gives what R's lm gave in tests/reference/formulas.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm
from robustm._design import build_design

REFERENCE = Path(__file__).parents[1] / "reference"
RESULTS = json.loads((REFERENCE / "formulas.json").read_text())


@cache
def table(name):
    return pd.read_csv(REFERENCE / "formulas_data" / f"{name}.csv")


def close(found, expected):
    assert_allclose(found, np.array(expected, dtype=float), rtol=1e-8, atol=1e-10)


# Some cases leave few rows in a cell, or many columns for their rows, on purpose.
@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
@pytest.mark.parametrize("case", RESULTS["fits"], ids=lambda case: case["formula"])
def test_fit_and_predictions_are_those_of_lm(case):
    data = table(case["table"])
    fit = robustm.rlm(
        case["formula"],
        data[(data.index + 1) % 6 != 0],
        loss="squared",
        cov_type="rhat",
        subset=case["subset"],
        weights=case["weights"],
    )
    assert fit.fittedvalues.index.tolist() == case["rows"]
    assert (fit.nobs, fit.rank) == (len(case["rows"]), case["rank"])
    close(fit.fittedvalues, case["fitted"])
    close(fit.params, case["coefficients"])
    close(fit.bse, case["errors"])
    if case["new_rows"]:
        close(fit.predict(data.loc[case["new_rows"]]), case["predictions"])


def test_random_formulas_have_the_columns_of_model_matrix_in_its_order():
    data = table("mtcars")
    probe = np.sin(np.arange(1, len(data) + 1))
    assert len(RESULTS["matrices"]) == 150
    for case in RESULTS["matrices"]:
        found = probe @ build_design(case["formula"], data).X
        assert_allclose(found, case["sums"], rtol=1e-8, atol=1e-10, err_msg=case["formula"])


def test_intervals_of_cut_have_the_labels_of_r():
    cases = [case for case in RESULTS["fits"] if "cut(" in case["formula"]]
    assert cases
    for case in cases:
        data = table(case["table"])
        columns = build_design(case["formula"], data[(data.index + 1) % 6 != 0]).layout.columns
        for ours, theirs in zip(columns, case["names"], strict=True):
            if "[T." in ours:
                assert theirs.endswith(")" + ours.split("[T.")[1][:-1])
