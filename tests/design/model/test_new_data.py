"""New data is coded as the fitted data was, or refused."""

import numpy as np
import pandas as pd
import pytest
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.testing import assert_allclose, assert_array_equal

from robustm._design import build_design
from robustm.exceptions import DataError, FormulaError


@stateful_transform
def above_least(x, _state=None):
    return x - _state.setdefault("least", x.min())


FUNCTIONS = {
    "hinge": lambda x, at=3: np.maximum(x - at, 0),
    "both": lambda x: np.c_[x, x**2],
    "upper": lambda g: g.str.upper(),
    "above_least": above_least,
    "zscore": lambda x: (x - x.mean()) / x.std(),
    "from_least": lambda x: x - x.min(),
    "upper_half": lambda x: x > x.median(),
    "winsorize": lambda x: x.clip(*x.quantile([0.05, 0.95])),
    "codes": {"a": 1.0, "b": 5.0, "c": 2.0},
}


@pytest.mark.parametrize(
    "term",
    [
        *["scale(x)", "poly(x, 3)", "bs(x, 5)", "ns(x, 3)", "cut(x, 3)", "g * h", "C(g, sum)"],
        *["I(x - mean(x))", "I(x / x.std())", "I(x - np.median(x))", "scale(x - max(z))"],
        *["cut(x, quantile(x), include.lowest=TRUE)", "I(x - mean(x[g == 'a']))"],
        *["as.numeric(factor(g))", "factor(k, labels=1:7)", "relevel(factor(k), 3)", "ordered(g)"],
        *["interaction(g, h)", "hinge(x, at=mean(x))", "both(x)", "upper(g)", "g.map(codes)"],
        *["pd.cut(x, [0, 3, 9])", "above_least(x)", "np.column_stack([x, z])", "I(x / len(x))"],
    ],
)
@pytest.mark.parametrize("rows", [[29], [20, 5, 20], []])
def test_a_row_is_coded_the_same_in_any_company(data, term, rows):
    design = build_design(f"y ~ {term}", data, context=FUNCTIONS)
    new = design.encoder.encode(data.drop(columns="y").loc[rows])
    assert new.index.tolist() == rows
    assert_allclose(new.X, design.X[rows], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    "term",
    [
        *["zscore(x)", "from_least(x)", "upper_half(x)", "winsorize(x)", "x.rank()", "x.shift(1)"],
        *["np.cumsum(x)", "pd.qcut(x, 3)", "pd.cut(x, 3)", "log(np.sort(x))"],
    ],
)
@pytest.mark.parametrize("rows", [[29], [3, 4, 5, 6, 7]])
def test_python_code_that_looks_at_other_rows_fits_but_does_not_predict(data, term, rows):
    design = build_design(f"y ~ {term}", data, context=FUNCTIONS)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        design.encoder.encode(data.loc[rows])


def test_values_from_outside_the_data_are_not_reused_for_new_rows(data):
    context = {"v": data.z.to_numpy()}
    for term in ("v", "x.groupby(g).transform('mean')", "np.arange(30)"):
        with pytest.raises(DataError, match="new data has no column"):
            build_design(f"y ~ {term}", data, context=context).encoder.encode(data)
    encoder = build_design("y ~ v", data, context=context).encoder
    assert_array_equal(encoder.encode({"v": [7]}).X, [[1, 7]])


def test_callers_variables_keep_the_values_they_had_in_the_fit(data):
    context = {"shift": np.array([2.0]), "keep": ["a"]}
    design = build_design("y ~ I(x + shift) + I(g %in% keep)", data, context=context)
    context["shift"][0] = 5
    context["keep"].append("b")
    assert_array_equal(design.encoder.encode(data).X, design.X)


def test_a_function_that_has_changed_since_the_fit_is_refused(data):
    settings = {"power": 2}
    design = build_design("y ~ f(x)", data, context={"f": lambda x: x ** settings["power"]})
    settings["power"] = 3
    with pytest.raises(FormulaError, match="has changed"):
        design.encoder.encode(data)


def test_one_row_out_for_each_row_in(data):
    encoder = build_design("y ~ x + g + offset(z)", data).encoder
    frame = pd.DataFrame(
        {"g": ["c", None, "a", "b"], "x": [1, 2, None, 4], "z": [9, 9, 9, None]}, index=list("ppqr")
    )
    new = encoder.encode(frame)
    assert new.index.equals(frame.index)
    assert_array_equal(new.X, [[1, 1, 0, 1], *np.full((3, 4), np.nan)])
    assert_array_equal(new.offset, [9, np.nan, np.nan, np.nan])
    assert_array_equal(encoder.encode({"x": 1, "g": "c", "z": 0}).X, [[1, 1, 0, 1]])
    assert np.isnan(encoder.encode({"x": [None], "g": [np.nan], "z": [1]}).X).all()


def test_levels_are_matched_by_value_whatever_the_dtype(data):
    design = build_design(
        "y ~ g + k + as.numeric(g)", data.astype({"g": "category", "k": "category"})
    )
    new = data[:6].assign(g=pd.Categorical(data.g[:6], ["z", "c", "b", "a"]), k=data.k[:6] * 1.0)
    assert_array_equal(design.encoder.encode(new).X, design.X[:6])


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("g", {"g": ["a", "new"]}, "'g' has the level 'new' in row 1"),
        ("x:C(g, Sum)", {"g": ["a", "new"]}, r"'C\(g, Sum\)' has the level 'new' in row 1"),
        ("factor(k)", {"k": [1, 1.5]}, "level '1.5' in row 1"),
        ("factor(g, levels=c('b', 'a'))", {"g": ["c", "new"]}, "'g' has the level 'new'.* row 1"),
        ("as.numeric(factor(g))", {"g": ["a", "new"]}, "level 'new'.* row 1"),
        ("x", {"x": ["1", "n/a"]}, "'x' held numbers .* holds text .* 'n/a' in row 1"),
        ("factor(k)", {"k": ["1", "2"]}, "'k' held numbers"),
        ("g", {"g": [1, 2]}, "'g' held text .* holds numbers"),
        ("x", {"x": pd.to_datetime(["2020", "2021"])}, "holds dates"),
        ("log(x)", {"x": [1, -1]}, r"'log\(x\)' is not a number .* in row 1"),
        ("x", {"x": [1, np.inf]}, "'x' is infinite .* in row 1"),
    ],
)
def test_new_values_that_the_fit_cannot_code(data, term, change, message):
    with pytest.raises(DataError, match=message):
        build_design(f"y ~ {term}", data).encoder.encode(data[:2].assign(**change))


def test_an_absent_column_is_not_replaced_by_a_variable_of_its_name(data):
    encoder = build_design("y ~ x", data, context={"x": data.z}).encoder
    with pytest.raises(DataError, match=r"no column 'x'.*nearest name there is 'X'"):
        encoder.encode(data.rename(columns={"x": "X"}))


def test_a_level_that_the_subset_emptied_is_unseen(data):
    with pytest.raises(DataError, match="level 'a' in row 0"):
        build_design("y ~ g", data, subset="g != 'a'").encoder.encode(data)
