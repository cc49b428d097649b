import subprocess
import sys

import maketables
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import robustm as rm

FORMULA = "y ~ x + z + g"


@pytest.fixture
def fits(table):
    return [smf.ols(FORMULA, table).fit(), rm.rlm_adaptive(FORMULA, table)]


def test_summary_col_puts_each_term_in_one_row(fits):
    extra = {"N": lambda fit: f"{fit.nobs:.0f}"}
    cells = summary_col(fits, model_names=["OLS", "robust"], stars=True, info_dict=extra).tables[0]
    for name, fit in zip(cells.columns, fits, strict=True):
        row = cells.index.tolist().index("g[T.b]")
        assert cells[name].iloc[row] == f"{fit.params['g[T.b]']:.4f}***"
        assert cells[name].iloc[row + 1] == f"({fit.bse['g[T.b]']:.4f})"
    assert cells.loc["N"].tolist() == ["150", "150"]


def test_summary_col_alone_takes_the_response_and_an_aliased_term(table):
    fit = rm.rlm("y ~ x + twin", table.assign(twin=table.x))
    cells = summary_col([fit], stars=True).tables[0]
    assert cells.loc["twin", "y"] == "nan"


def test_maketables_beside_ols(fits):
    stats = ["N", "r2", "se_type", "adj_r2"]
    table = maketables.ETable(fits, coef_fmt="b:.3f (se:.3f)", model_stats=stats)
    cells = table.df.droplevel(0)
    assert cells.loc["x"].tolist() == [f"{f.params['x']:.3f} ({f.bse['x']:.3f})" for f in fits]
    assert cells.columns.get_level_values(0).tolist() == ["y", "y"]
    robust = fits[1]
    expected = ["150", f"{robust.rsquared:.3f}", "rhat", "-"]
    assert cells.iloc[-4:, 1].tolist() == expected
    assert f"{robust.params['x']:.3f}" in table.make(type="tex")


def test_maketables_intervals_are_the_fit_s_own(fits):
    cells = maketables.ETable(fits[1:], coef_fmt="ci95l:.3f, ci95u:.3f").df.droplevel(0)
    low, high = fits[1].conf_int().loc["x"]
    assert cells.loc["x"].tolist() == [f"{low:.3f}, {high:.3f}"]


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "dask", "openpyxl"]))
import robustm
fit = robustm.rlm("y ~ 1", {"y": [1, 2, 4, 9]})
str(fit.summary())
print("matplotlib" in sys.modules)
fit.report("report.html")
try:
    robustm.sklearn
except robustm.RobustmError as error:
    print(str(error).split()[-1])
"""


def test_a_report_needs_no_extra_and_a_missing_library_names_its_own(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.stdout.split() == ["False", '".[sklearn]"'], done.stderr
    assert (tmp_path / "report.html").exists()
