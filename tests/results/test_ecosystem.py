import html
import pickle
import re
import subprocess
import sys

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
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


def test_maketables_shows_absorbed_effects_and_clusters(table):
    fits = [
        rm.rlm_adaptive("y ~ x | site + g", table, groups="site"),
        rm.rlm("y ~ x + z | g", table, groups=["site", "g"]),
        rm.rlm("y ~ x", table),
    ]
    cells = maketables.ETable(fits, model_stats=["N", "se_type"]).df.droplevel(0)
    assert cells.loc[["site", "g"]].to_numpy().tolist() == [["x", "-", "-"], ["x", "x", "-"]]
    assert cells.iloc[-1].tolist() == ["by: site", "by: site+g", "rhat"]


def test_maketables_gives_an_absorbed_sum_one_row(table):
    fit = rm.rlm("y ~ x | factor(year+1)", table.assign(year=np.arange(len(table)) % 5))
    cells = maketables.ETable([fit], model_stats=["N"]).df.droplevel(0)
    assert cells.index[cells.iloc[:, 0] == "x"].tolist() == ["factor(year plus 1)"]


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("age:smoking:dose", r"age\:smoking:dose"),
        ("a:100:x:b", r"a\:100\:x:b"),
        ("6--10", r"6-\-10"),
        ("a...b", r"a.\.\.b"),
        ("""g == "a" 'b'""", r"""g == \"a\" \'b\'"""),
        ("www.a.org http://b.org", r"www\.a.org http\://b.org"),
        ("@a x^2^ H~2~O $a$", r"\@a x\^2\^ H\~2\~O \$a\$"),
    ],
)
def test_markdown_escapes_what_pandoc_would_rewrite(table, name, written):
    """pandoc 2.17 reads each of these back as the name, from markdown and from gfm."""
    assert (
        f"| {written} |" in rm.rlm("y ~ x", table).with_names({"x": name}).summary().as_markdown()
    )


def test_latex_joins_no_characters_of_a_name(table):
    fit = rm.rlm("y ~ x", table).with_names({"x": "6---10,,a''"})
    assert "6-{}-{}-10,{},a'{}' &" in fit.summary().as_latex()


def test_markdown_keeps_names_as_text(table):
    from markdown_it import MarkdownIt

    names = ["a|b", "*c*", "<i>d</i>", "_e_ `f` [g](h)", "$x$ ~~y~~ &amp;"]
    fit = rm.rlm("y ~ x + z + g", table)
    fit = fit.with_names(dict(zip(fit.params.index, names, strict=True)))
    page = MarkdownIt("js-default", {"html": True}).render(fit.summary().as_markdown())
    rows = re.findall(r"<tr>\n<td[^>]*>(.*)</td>\n<td[^>]*>(.*)</td>", page)
    assert [html.unescape(name) for name, _ in rows] == names
    assert_allclose([float(value) for _, value in rows], fit.params, rtol=1e-3)


def test_maketables_beside_ols(fits):
    stats = ["N", "r2", "se_type", "adj_r2"]
    table = maketables.ETable(fits, coef_fmt="b:.3f (se:.3f)", model_stats=stats)
    cells = table.df.droplevel(0)
    assert cells.loc["x"].tolist() == [f"{f.params['x']:.3f} ({f.bse['x']:.3f})" for f in fits]
    assert cells.columns.get_level_values(0).tolist() == ["y", "y"]
    robust = fits[1]
    expected = ["150", f"{robust.rsquared:.3f}", robust.cov_type, "-"]
    assert cells.iloc[-4:, 1].tolist() == expected
    assert f"{robust.params['x']:.3f}" in table.make(type="tex")


def test_maketables_intervals_are_the_fit_s_own(fits):
    cells = maketables.ETable(fits[1:], coef_fmt="ci95l:.3f, ci95u:.3f").df.droplevel(0)
    low, high = fits[1].conf_int().loc["x"]
    assert cells.loc["x"].tolist() == [f"{low:.3f}, {high:.3f}"]


def test_with_names_shares_the_rows_of_a_table(table):
    data = table.assign(g=table.g.map({"a": "a", "b": "b c", "c": "bc"}))
    ols = smf.ols("y ~ x + I(x**2) + I(z**2):x + np.log(w+1) + g", data).fit()
    fit = rm.rlm_adaptive("y ~ x + I(x**2) + I(z^2):x + np.log(w+1) + g", data)
    renamed = pickle.loads(pickle.dumps(fit.with_names(ols)))
    assert set(renamed.params.index) == set(ols.params.index) != set(fit.params.index)
    assert renamed.params.tolist() == fit.params.tolist()
    assert renamed.t_test("I(x ** 2)").effect == pytest.approx(fit.params["I(x**2)"])
    assert summary_col([ols, renamed]).tables[0].loc["I(x ** 2)"].all()
    assert fit.with_names({"x": "dose"}).tidy().term[1] == "dose"
    for names, message in [({"X": "a"}, "Did you mean 'x'"), ({"x": "Intercept"}, "same name")]:
        with pytest.raises(rm.RobustmError, match=message):
            fit.with_names(names)


@pytest.mark.parametrize(
    "constraints",
    [
        [0, 1, 0, 0, -2.5],
        np.eye(5)[1:3],
        ([[0, 1, -1, 0, 0], [0, 0, 0, 1, 0]], [0.5, 2]),
        (np.eye(5)[3], 1),
    ],
)
def test_matrices_of_constraints_as_in_statsmodels(table, constraints):
    ols, fit = (
        smf.ols("y ~ g + x + z", table).fit(),
        rm.rlm("y ~ g + x + z", table, loss="squared", cov_type="rhat"),
    )
    for name in ("effect", "sd", "tvalue", "pvalue"):
        ours, theirs = (np.ravel(getattr(x.t_test(constraints), name)) for x in (fit, ols))
        assert ours == pytest.approx(theirs)
    ours, theirs = fit.f_test(constraints), ols.f_test(constraints)
    assert (ours.fvalue, ours.pvalue) == pytest.approx((theirs.fvalue, theirs.pvalue))
    assert ours == fit.wald_test(constraints)


def test_a_labelled_matrix_goes_by_name_and_a_bad_one_is_refused(fits):
    fit = fits[1]
    by_name = fit.t_test(pd.Series({"z": -2, "x": 1}))
    assert str(by_name) == str(fit.t_test("x - 2*z = 0"))
    bad = {
        "one column for each of the 5": np.eye(4),
        "2 constraints, but 3 values": (np.eye(5)[:2], [1, 2, 3]),
        "all 0": np.zeros(5),
        "finite numbers": [0, 1, np.nan, 0, 0],
        "no coefficient": pd.Series({"w": 1}),
    }
    for message, constraints in bad.items():
        with pytest.raises(rm.RobustmError, match=message):
            fit.t_test(constraints)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("fit", "leave .fit"),
        ("get_prediction", "predict"),
        ("get_influence", "augment"),
        ("save", "pickle"),
        ("aic", "no likelihood"),
        ("nothing", "'nothing'.$"),
    ],
)
def test_an_absent_name_says_what_to_use(fits, name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(fits[1], name)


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
