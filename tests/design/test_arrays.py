"""Designs without a formula."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import robustm as rm
from robustm._design import array_design
from robustm.exceptions import DataError


@pytest.fixture
def X(data):
    return np.c_[np.zeros(30), data.x, np.full(30, 2.0), data.k > 4]


def test_a_float_matrix_is_used_as_it_is(X, data):
    design = array_design(X, data.y.to_numpy())
    assert design.X is X
    assert design.layout.columns == ("x1", "x2", "x3", "x4")
    assert design.layout.intercept == 2
    assert [term.columns for term in design.layout.terms] == [(0,), (1,), (3,)]
    (cells,) = design.layout.cells
    assert (cells.term, cells.labels) == ("x4", ("0", "1"))
    assert_array_equal(cells.codes, data.k > 4)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda X: X.astype(object),
        np.ma.masked_invalid,
        scipy.sparse.csr_array,
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pl.DataFrame(X, orient="row"),
    ],
)
def test_other_containers_and_missing_values(X, data, convert):
    X[3, 1] = data.loc[5, "y"] = np.nan
    design = array_design(convert(X), data.y.to_numpy()[:, None])
    assert_array_equal(design.X, np.delete(X, [3, 5], axis=0))
    assert_array_equal(design.y, data.y.drop([3, 5]))
    assert np.isnan(design.encoder.encode(convert(X)).X[3]).all()


def test_a_frame_keeps_its_names_and_index(data):
    data.index += 100
    design = array_design(data[["x", "k"]], data.y, weights="k", subset="x > 2", groups=data.g)
    assert design.rows.index.equals(data.index[(data.x > 2) & (data.k > 0)])
    assert (design.layout.columns, design.layout.intercept) == (("x", "k"), None)
    assert_array_equal(design.encoder.encode(data[["k", "z", "x"]]).X, data[["x", "k"]])
    assert_array_equal(design.encoder.encode([1, 2]).X, [[1, 2]])
    assert array_design(data.x.to_numpy(), data.y).rows.index.equals(data.index)
    with pytest.raises(DataError, match="no column 'k'"):
        design.encoder.encode(data[["x", "z"]])
    with pytest.raises(DataError, match="3 columns, but the fit had 2"):
        design.encoder.encode(np.ones((4, 3)))


def test_one_axis_is_one_column(data):
    design = array_design(data.x, data.y)
    assert (design.X.shape, design.layout.columns) == ((30, 1), ("x",))
    assert_array_equal(design.encoder.encode([1, 2, 3]).X, [[1], [2], [3]])


def test_huge_finite_values_are_not_taken_for_infinity():
    assert len(array_design(np.full((3, 2), 1e308), [1, 2, 3]).y) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: (d[["x"]], d.y[::-1]), "index that differs"),
        (lambda d: (d[["x"]], d.y.to_numpy()[1:]), "29 values"),
        (lambda d: (d[["x"]], d[["y", "z"]]), "one column"),
        (lambda d: (d[["x", "g"]], d.y), "'g' has the text 'a' in row 0"),
        (lambda d: (d[["x"]], d.g), "response must be numeric"),
        (lambda d: (d[["x", "x"]], d.y), "More than one column"),
        (lambda d: (d[[]], d.y), "no columns"),
        (lambda d: (np.ones((30, 2, 2)), d.y), "shape"),
        (lambda d: ([[1, 2], [3]], [1, 2]), "differ in length"),
        (lambda d: (np.full(30, 1j), d.y), "complex"),
        (lambda d: (np.c_[d.x, 1 / (d.k - 2)], d.y), "'x2' is infinite .* in row 2"),
        (lambda d: (d.x, 1 / (d.k - 2)), "is infinite .* in row 2"),
        (lambda d: (np.empty((0, 2)), []), "no rows"),
    ],
)
def test_bad_arrays(data, arguments, message):
    with pytest.raises(DataError, match=message):
        array_design(*arguments(data))


@pytest.mark.parametrize("last", [[], ["x"]])
def test_a_constant_that_earlier_columns_span_is_aliased_like_any_other(last):
    rng = np.random.default_rng(0)
    group = np.arange(40) % 2
    X = pd.DataFrame({"a": group, "b": 1 - group, "one": 1.0, "x": rng.normal(5, 1, 40)})
    y = rng.normal(size=40)
    fit = rm.rlm_fit(X[["a", "b", "one", *last]], y, loss="squared")
    assert np.isnan(fit.params["one"])
    expected = np.linalg.lstsq(X[["a", "b", *last]], y, rcond=None)[0]
    np.testing.assert_allclose(fit.params.dropna(), expected)
