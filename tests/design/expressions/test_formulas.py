"""What a formula means, how its terms are named, and what is refused."""

import math

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic.transforms.contrasts import SumContrasts
from numpy.testing import assert_allclose, assert_array_equal

from robustm._design import build_design
from robustm.exceptions import DataError, FormulaError, RobustmWarning


def columns(formula, data, **options):
    return list(build_design(formula, data, **options).layout.columns)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(k**2)", lambda d: d.k**2),
        ("I(-k^2 + 1)", lambda d: 1 - d.k**2),
        ("I(2^-k)", lambda d: 0.5**d.k),
        ("I(x^2^-1)", lambda d: np.sqrt(d.x)),
        ("I(x - z - k / 2 / x)", lambda d: d.x - d.z - d.k / 2 / d.x),
        ("I(2 * k %% 3)", lambda d: 2 * (d.k % 3)),
        ("I(2 * k % 3)", lambda d: (2 * d.k) % 3),
        ("I(k // 2)", lambda d: d.k // 2),
        ("{x + z}", lambda d: d.x + d.z),
        ("np.log(x)", lambda d: np.log(d.x)),
        ("np.round(x, 1 + 1)", lambda d: d.x.round(2)),
        ("np.power(x, np.pi)", lambda d: d.x**np.pi),
        ("x.clip(2, 4)", lambda d: d.x.clip(2, 4)),
        ("(x > 3).astype(int)", lambda d: d.x > 3),
        ("np.where(x > 3, x, 0)", lambda d: d.x * (d.x > 3)),
        (
            "np.select([x > 4, x > 2], [2.0, z], 0)",
            lambda d: 2 * (d.x > 4) + d.z * d.x.between(2, 4),
        ),
        ("I(x > 2 & k < 4)", lambda d: (d.x > 2) & (d.k < 4)),
        ("I(~(x > 2) | (k == 4))", lambda d: (d.x <= 2) | (d.k == 4)),
        ("I(not x > 2 and g not in ['a'])", lambda d: (d.x <= 2) & (d.g != "a")),
        ("I(2 < x <= 4)", lambda d: d.x.between(2, 4)),
        ("(g %in% c('a', 'c'))", lambda d: d.g != "b"),
        ("I(factor(k) == 3)", lambda d: d.k == 3),
        ("log(base = 2, x)", lambda d: np.log2(d.x)),
        ("center(x)", lambda d: d.x - d.x.mean()),
        ("standardize(x)", lambda d: (d.x - d.x.mean()) / d.x.std(ddof=0)),
        ("Q('x')", lambda d: d.x),
    ],
)
def test_expressions_in_both_spellings(data, term, expected):
    design = build_design(f"y ~ {term}", data)
    assert_allclose(design.X[:, 1], expected(data).astype(float), rtol=1e-13)
    assert [each.name for each in design.layout.terms] == [term]


@pytest.mark.parametrize(
    "right",
    [
        "C(g) + x",
        "C(g, Treatment('b'))",
        "C(g, Treatment(reference=2))",
        "C(k, Treatment(3))",
        "C(g, Sum)",
        "C(g, Helmert)",
        "C(g, Diff)",
        "C(g, Poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, [[1, 0], [0, 2], [-1, 1]])",
        "bs(x, df=5, include_intercept=True, lower_bound=0, upper_bound=7) - 1",
        "cr(x, df=4, constraints='center')",
        "cc(x, df=4) - 1",
        "standardize(x, center=False)",
    ],
)
def test_patsy_formulas_give_the_matrix_of_statsmodels(data, right):
    expected = patsy.dmatrix(right, data.astype({"g": object}))
    design = build_design(f"y ~ {right}", data)
    assert_allclose(design.X, expected, atol=1e-12)
    assert_allclose(design.encoder.encode(data[:2]).X, expected[:2], atol=1e-12)


@pytest.mark.parametrize("contrast", [patsy.Sum(), SumContrasts()])
def test_contrast_objects_of_other_libraries(data, contrast):
    design = build_design("y ~ C(g, mine)", data, context={"mine": contrast})
    assert_array_equal(design.X[:3, 1:], [[1, 0], [0, 1], [-1, -1]])


def test_names_are_in_the_style_of_statsmodels_and_the_order_of_r(data):
    assert columns("y ~ x:g + poly(z, 2) + g + (k > 3)", data) == [
        *["Intercept", "poly(z, 2)[1]", "poly(z, 2)[2]", "g[T.b]", "g[T.c]", "(k > 3)[T.True]"],
        *["x:g[a]", "x:g[b]", "x:g[c]"],
    ]
    assert columns("y ~ g + x + x:g", data)[-2:] == ["x:g[T.b]", "x:g[T.c]"]
    assert columns("y ~ I(x^2) + I( x ** 2 ) + `z` + z", data) == ["Intercept", "I(x^2)", "z"]


def test_layout_has_terms_and_cells(data):
    data["flag"] = np.arange(30) // 29 * 2.5
    layout = build_design("log(y) ~ g * h + x:g + flag", data).layout
    assert (layout.response, layout.intercept) == ("log(y)", 0)
    assert [(term.name, term.columns) for term in layout.terms] == [
        *[("g", (1, 2)), ("h", (3,)), ("flag", (4,)), ("g:h", (5, 6)), ("x:g", (7, 8, 9))]
    ]
    assert layout.terms[-1].variables == {"x", "g"}
    cells = {each.term: np.array(each.labels)[each.codes].tolist() for each in layout.cells}
    assert cells == {
        "g": data.g.tolist(),
        "h": data.h.tolist(),
        "g:h": (data.g + ":" + data.h).tolist(),
        "flag": ["0"] * 29 + ["2.5"],
    }
    assert build_design("y ~ x - 1", data).layout.intercept is None


@pytest.mark.parametrize(
    "name",
    [
        *["C", "I", "log", "class", "lambda", "in", "not", "np", "T", "pi", "c", "offset", "Sum"],
        *["unit price", "2020", 0, 1, "größe", "a.b.", ".", "a`b", "a:b", "x > 3", "", "a\\"],
    ],
)
def test_any_name_can_be_a_column(data, name):
    frame = data[["y", "x"]].rename(columns={"x": name})
    written = str(name).replace("\\", "\\\\").replace("`", "\\`")
    written = written if written.isidentifier() else f"`{written}`"
    for formula in ("y ~ .", f"y ~ {written}"):
        design = build_design(formula, frame)
        assert design.layout.columns == ("Intercept", str(name))
        assert_array_equal(design.encoder.encode(frame).X[:, 1], data.x)
    assert_allclose(build_design(f"y ~ I(log({written}))", frame).X[:, 1], np.log(data.x))


def test_names_that_would_collide_are_kept_apart(data):
    frame = data.assign(**{"Intercept": data.z, "log(x)": data.k, "x:z": data.y, "h[T.v]": data.k})
    found = columns("y ~ Intercept + log(x) + `log(x)` + x:z + `x:z` + h + `h[T.v]`", frame)
    assert found[:5] == ["Intercept", "`Intercept`", "log(x)", "`log(x)`", "`x:z`"]
    assert len(set(found)) == len(found) == 8


def test_names_and_values_in_the_data_are_never_evaluated(data):
    calls = []
    frame = pd.DataFrame({"y": data.y, "spy(1)": data.x, "` + spy(2) + `": data.z})
    frame["{spy(3)}"] = data.h.map({"u": "__a", "v": "{spy(4)}"})
    design = build_design("y ~ .^2", frame, context={"spy": calls.append})
    assert design.layout.columns[1:4] == ("spy(1)", "` + spy(2) + `", "{spy(3)}[T.{spy(4)}]")
    assert_array_equal(design.encoder.encode(frame).X, design.X)
    assert not calls


def test_dot_leaves_out_whatever_the_response_uses(data):
    frame = data.rename(columns={"y": "a.b"})[["a.b", "x", "z"]]
    assert columns("a.b.clip(0) / x ~ .", frame) == ["Intercept", "z"]


def test_callers_names_come_after_columns_and_before_built_ins(data):
    context = {"x": 0, "shift": 2, "sqrt": lambda v: v + 1, "scale": 3, "log": math.log, "C": len}
    design = build_design(
        "y ~ I(x + shift) + sqrt(z) + log(x) + scale(k) + C(h)", data, context=context
    )
    assert_allclose(design.X[:, 1:4], np.c_[data.x + 2, data.z + 1, np.log(data.x)])


def test_callers_arrays_are_variables(data):
    matrix = data[["x", "z"]].to_numpy()
    context = {"M": matrix, "v": data.k.tolist(), "other": data, "knots": [3, 4]}
    design = build_design(
        "y ~ M + v + I(M[:, 1] * other.x - knots[0])", data[["y"]], context=context
    )
    assert_allclose(design.X[:, 1:], np.c_[matrix, data.k, data.z * data.x - 3])
    with pytest.raises(DataError, match="index that differs"):
        build_design("y ~ v", data, context={"v": data.x[::-1]})


def test_a_function_that_reorders_its_rows_is_paired_by_label(data):
    context = {"backwards": lambda v: v[::-1], "afresh": lambda v: pd.Series(v.to_numpy())}
    assert_array_equal(build_design("y ~ backwards(x)", data, context=context).X[:, 1], data.x)
    assert_array_equal(build_design("y ~ afresh(x)", data[5:], context=context).X[:, 1], data.x[5:])
    with pytest.raises(FormulaError, match="index that differs"):
        build_design("y ~ afresh(x)", data[::-1], context=context)


@pytest.mark.parametrize(
    "term",
    [
        *["scale(x)", "poly(x, 2)", "I(x > 3)", "bs(x, 4)", "ns(x, 2)", "cr(x, 3)", "cut(x, 2)"],
        *["I(x - mean(x))", "I(x^2)", "np.where(x > 3, 1.0, 0.0)", "(x > 3).astype(float)"],
        *["above(x)", "np.digitize(x, [3])", "ifelse(x > 3, 'p', 'q')", "factor(round(x))"],
    ],
)
def test_a_missing_value_drops_its_row_alone(data, term):
    data.loc[4, "x"] = np.nan
    design = build_design(f"y ~ {term}", data, context={"above": lambda v: v > 3})
    assert design.rows.index.tolist() == data.index.drop(4).tolist()
    assert design.rows.n_missing == 1
    assert np.isnan(design.encoder.encode(data).X).any(axis=1).nonzero()[0].tolist() == [4]


@pytest.mark.parametrize("term", ["is.na(x)", "x.isna()", "x.fillna(0)", "ifelse(is.na(x), 0, x)"])
def test_a_missing_value_that_the_formula_handles_keeps_its_row(data, term):
    data.loc[4, "x"] = np.nan
    assert len(build_design(f"y ~ {term}", data).y) == 30


@pytest.mark.parametrize(
    ("formula", "value", "message"),
    [
        ("y ~ x", np.inf, r"'x' is infinite .* in row 104 \(position 4\), the first of 2 rows"),
        ("x ~ z", -np.inf, r"'x' is infinite .* in row 104"),
        ("y ~ z + offset(log(x))", 0, r"'offset\(log\(x\)\)' is infinite .* in row 104"),
        ("y ~ scale(log(x))", 0, r"'scale\(log\(x\)\)' is infinite .* in row 104"),
        ("y ~ poly(x, 2)", np.inf, r"'poly\(x, 2\)' is .* in row 104"),
        ("y ~ bs(x, 4)", np.inf, r"'bs\(x, 4\)' is .* in row 104"),
        ("y ~ log(x)", -1, r"'log\(x\)' is not a number .* in row 104"),
        ("log(x) ~ z", -1, r"'log\(x\)' is not a number .* in row 104"),
        ("y ~ np.sqrt(x)", -1, r"'np.sqrt\(x\)' is not a number .* in row 104"),
        ("y ~ I(log(x) > 1)", -1, r"is not a number .* in row 104"),
        ("y ~ cut(log(x), 2)", -1, r"is not a number .* in row 104"),
        ("y ~ I(z - mean(log(x)))", -1, r"'log\(x\)' is not a number in row 104"),
        ("y ~ I(x / x)", 0, r"is not a number .* in row 104"),
        ("y ~ x:I(x + 1)", 1e200, r"is infinite in row 104"),
    ],
)
def test_infinite_and_undefined_values_name_the_term_and_the_row(data, formula, value, message):
    data.loc[[4, 9], "x"] = value
    with pytest.raises(DataError, match=message):
        build_design(formula, data.set_axis(data.index + 100))


def test_undefined_values_are_no_error_where_they_are_not_used(data):
    data.loc[4, "x"] = -1
    assert len(build_design("y ~ log(x)", data, subset="x > 0").y) == 29
    assert len(build_design("y ~ ifelse(x > 0, log(x), 0)", data).y) == 30
    assert build_design("y ~ ifelse(x > 0, log(x), NA)", data).rows.n_missing == 1


def test_a_power_outside_a_call_means_what_it_means_in_r_and_warns(data):
    with pytest.warns(RobustmWarning, match=r"Write I\(x\^2\)"):
        assert columns("y ~ x + x^2", data) == ["Intercept", "x"]


def test_orthogonal_polynomials_keep_their_accuracy_far_from_zero(data):
    near, far = (build_design(f"y ~ poly(k + {shift}, 6) - 1", data).X for shift in (0, 1e8))
    assert_allclose(far, near, atol=1e-12)
    assert_allclose(near.T @ near, np.eye(6), atol=1e-13)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ Air.flow", "Did you mean 'Air.Flow'"),
        ("y ~ log(air_flow)", "Did you mean 'Air.Flow'"),
        ("y ~ x - AirFlow", "Did you mean 'Air.Flow'"),
        ("y ~ unit_price", "Did you mean '`unit price`'"),
        ("y ~ unit price", "backticks"),
        ("y ~ x.index", "'x.index' is neither a column"),
        ("y ~ 2020", "`2020`"),
        ("y ~ lgo(x)", "no function 'lgo'. Did you mean 'log'"),
        ("g ~ x", "response must be numeric"),
        ("factor(k) ~ x", "response must be numeric"),
        ("cbind(y, z) ~ x", "one column"),
        ("y ~ x | z", "Instruments are not supported"),
        ("y ~ x | g | z ~ k", "instruments are not supported"),
        ("y ~ x | g | h", "instruments are not supported"),
        ("y ~ x:(1 | g)", "not supported"),
        ("y ~ x + (1 | g + h)", "one factor after"),
        ("y + x", "one '~'"),
        ("~ x", "one '~'"),
        ("y ~ x ~ z", "one '~'"),
        (None, "must be a string"),
        ("y ~", "ends too soon"),
        ("y ~ log(x", "ends too soon"),
        ("y ~ `x", "never closed"),
        ("y ~ d$x", "name alone"),
        ("y ~ 0", "nothing is left"),
        ("y ~ y + x", "also a predictor"),
        ("y ~ 2 * x", r"I\(\)"),
        ("y ~ x^0.5", r"I\(x\^0.5\)"),
        ("y ~ x:1", "no variable"),
        ("y ~ x - offset(z)", "only be added"),
        ("y ~ x:offset(z)", "only be added"),
        ("y ~ I(offset(z))", "term of its own"),
        ("y ~ mean(x)", "a value for each"),
        ("y ~ I(x - x[1])", "R counts from 1"),
        ("y ~ I(g == c('a', 'b'))", "%in%"),
        ("y ~ I(g > 1)", "is text"),
        ("y ~ I(factor(g) > 'a')", "no order"),
        ("y ~ I(max(x, 3))", "pmax"),
        ("y ~ log(factor(k))", "is a factor"),
        ("y ~ np.log(x, z)", "takes 1 argument"),
        ("y ~ poly(x, 2, rough=TRUE)", "no argument 'rough'"),
        ("y ~ poly(k, 7)", "7 distinct"),
        ("y ~ poly(x, z)", "one variable"),
        ("y ~ bs(x, df=4, knots=c(2, 3))", "df = 5"),
        ("y ~ ns(pmax(x, 4), 4)", "tied values"),
        ("y ~ relevel(g, 'd')", "not among the levels"),
        ("y ~ relevel(factor(k), 0)", "in quotes"),
        ("y ~ C(g, contr.sum(4))", "3 levels, not 4"),
        ("y ~ scale(0.1 + 0 * x)", "all the same"),
        ("y ~ log(x).__class__", "private"),
    ],
)
def test_plain_refusals(data, formula, message):
    frame = data.assign(**{"Air.Flow": data.x, "unit price": data.z})
    with pytest.raises((FormulaError, DataError), match=message):
        build_design(formula, frame)
