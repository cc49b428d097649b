"""A pickle and a report hold nothing of the table that the model does not need."""

import copy
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm.cli import main
from robustm.exceptions import DataError

CALLS = {
    "tuned": lambda d, **x: rm.rlm_adaptive("y ~ x + site", d, **x),
    "expressions": lambda d, **x: rm.rlm(
        "y ~ poly(x, 2) + factor(site) + I(site == 'b'):x", d, **x
    ),
    "all but": lambda d, **x: rm.rlm("y ~ . - name - family - code", d, **x),
    "absorbed": lambda d, **x: rm.rlm_adaptive("y ~ x | site", d, **x),
    "lasso": lambda d, **x: rm.rlm_adaptive("y ~ x + site", d, penalty="lasso", **x),
    "quantiles": lambda d, **x: rm.rq("y ~ x + site", d, tau=[0.4, 0.6], **x),
    "losses": lambda d, **x: rm.compare_losses("y ~ x + site", d, **x),
    "formulas": lambda d, **x: rm.compare_formulas(["y ~ x", "y ~ site"], d, **x),
    "dask": lambda d, **x: rm.rlm_adaptive("y ~ x + site", dd.from_pandas(d, 2), **x),
}
CODE = 918273645.5


@pytest.fixture
def patients():
    rng, family = np.random.default_rng(0), np.arange(200) // 5
    x = rng.normal(size=40)[family] + rng.normal(size=200)
    return pd.DataFrame(
        {
            "x": x,
            "y": x + 2 * rng.normal(size=40)[family] + rng.normal(size=200),
            "name": [f"SECRET {k}" for k in range(200)],
            "family": [f"SECRET family {k}" for k in family],
            "code": CODE,
            "site": pd.Categorical([*"abc" * 65, *["SECRET site"] * 5]),
        }
    )


@pytest.mark.parametrize("call", CALLS)
def test_a_pickle_holds_only_what_the_model_uses(patients, call):
    patients["x"] = patients.x.where(patients.index < 195, -99)
    fit = CALLS[call](patients, subset="x > -99")
    blob = pickle.dumps(fit)
    assert b"SECRET" not in blob
    assert np.float64(CODE).tobytes() not in blob
    assert str(pickle.loads(blob).summary()) == str(fit.summary())


def test_a_loaded_fit_says_what_it_lacks(patients):
    fit = rm.rlm_adaptive("y ~ x", patients, cov_type="rhat", weights="code")
    loaded, told = pickle.loads(pickle.dumps(fit)), fit.with_cov("cluster", "family")
    assert [x for x in loaded.augment() if x[0] != "."] == ["x", "y", "code"]
    with pytest.raises(DataError, match="stored fit keeps only"):
        loaded.with_cov("cluster", "family")
    assert_allclose(loaded.with_cov("cluster", patients.family).bse, told.bse)
    assert "3 unused columns" in " ".join(str(loaded.with_cov("auto").summary()).split())
    assert "family" in loaded.diagnostics().advice["grouped_rows"]
    assert "name" in copy.deepcopy(fit).augment()


@pytest.mark.parametrize("call", ["tuned", "quantiles", "losses", "dask"])
def test_a_report_names_rows_only_if_asked(patients, call, tmp_path):
    data = patients[:195].set_index("name").drop(columns="family")
    data.iloc[7, :2] = 40.0, -60.0
    fit, path = CALLS[call](data), tmp_path / "report.html"
    fit.report(path)
    assert "SECRET" not in path.read_text("utf-8")
    fit.report(path, row_names=True)
    assert "SECRET" in path.read_text("utf-8")


def test_the_command_takes_the_flag(stackloss_csv, tmp_path):
    path = tmp_path / "report.html"
    assert (
        main(["fit", stackloss_csv, "stack.loss ~ .", "--report", str(path), "--report-row-names"])
        == 0
    )
    assert "stack.loss" in path.read_text("utf-8")
