"""Subsets, missing values, weights and groups."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustm._design import build_design, group_codes, new_weights
from robustm.exceptions import DataError, InputError


def test_rows_are_dropped_once_by_position_despite_repeated_labels(data):
    data["w"] = data.k + 1.0
    for row, name in enumerate(["y", "x", "z", "w", "g"]):
        data.loc[row, name] = np.nan
    data.loc[5, "w"] = 0
    data.index = np.arange(30) % 3
    design = build_design(
        "y ~ x + offset(z)", data, weights="w", groups="g", subset=np.arange(30) < 28
    )
    rows, kept = design.rows, data.iloc[6:28]
    assert (rows.n_input, rows.n_missing, rows.n_zero_weight, rows.n_subset) == (30, 5, 1, 2)
    assert_array_equal(rows.positions, np.arange(6, 28))
    assert rows.index.equals(kept.index)
    found = np.c_[design.y, design.X[:, 1], design.offset, design.weights]
    assert_array_equal(found, kept[["y", "x", "z", "w"]])
    assert_array_equal(design.groups, np.arange(6, 28) % 3)


def test_missing_raise_names_the_variable_and_the_row(data):
    data.loc[8, "x"] = np.nan
    with pytest.raises(DataError, match=r"'log\(x\)' is missing in row 8"):
        build_design("y ~ z + log(x)", data, missing="raise")
    assert len(build_design("y ~ x", data, missing="raise", subset=data.index != 8).y) == 29


def test_subset_as_a_mask_a_name_or_a_condition(data):
    data["keep me"] = mask = (data.x > 2) & (data.g != "a")
    conditions = ["keep me", "x > low & g != 'a'", "x > 2 and g in ('b', 'c')"]
    for subset in [mask, mask.tolist(), mask.astype("boolean"), *conditions]:
        design = build_design("y ~ z", data, subset=subset, context={"low": 2})
        assert_array_equal(design.rows.positions, np.flatnonzero(mask))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.r_[1, 1, -2, np.ones(27)]}, "weight -2 in row 2 is negative"),
        ({"weights": np.r_[1, np.inf, np.ones(28)]}, "weight inf in row 1"),
        ({"weights": np.ones(29)}, "29 values"),
        ({"weights": np.ones((30, 2))}, "shape"),
        ({"weights": 2.5}, "one value for each row"),
        ({"weights": "g"}, "weights must be numeric"),
        ({"weights": "xx"}, "Did you mean 'x'"),
        ({"weights": np.zeros(30)}, "30 have zero weight"),
        ({"groups": [1]}, "1 values"),
        ({"subset": np.arange(30)}, "true or false"),
        ({"subset": "k"}, "true or false"),
        ({"subset": "x > 100"}, "30 are outside the subset"),
        ({"subset": "g = 'a'"}, "'=' is unexpected"),
        ({"missing": "none"}, "one of drop, raise"),
        ({"missing": "Rase"}, "Did you mean 'raise'"),
        ({"context": ["x"]}, "context must map"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x", data, **options)


@pytest.mark.parametrize("argument", ["weights", "groups", "subset"])
def test_a_series_in_another_order_is_never_paired_by_position(data, argument):
    with pytest.raises(DataError, match="index that differs"):
        build_design("y ~ x", data, **{argument: (data.x > 2)[::-1]})


def test_groups_after_the_fit(data):
    data.loc[0, ["x", "g"]] = np.nan
    rows = build_design("y ~ x", data).rows
    for groups in ("g", data.g, data.g[1:], data.g.tolist(), data.g.to_numpy()[1:]):
        assert_array_equal(group_codes(groups, rows), np.arange(1, 30) % 3)
    for groups, message in [
        (data.g.where(data.index != 5), "missing in row '?5"),
        (data.g[::-1], "index that differs"),
        ([1, 2], "30 rows, of which the fit used 29"),
        ("gg", "Did you mean 'g'"),
    ]:
        with pytest.raises(DataError, match=message):
            group_codes(groups, rows)


def test_weights_of_new_data(data):
    assert_array_equal(new_weights("x", data), data.x)
    assert_array_equal(new_weights(data.x, data), data.x)
    assert_array_equal(new_weights(2, data), np.full(30, 2))
    assert_array_equal(new_weights([1, 2], np.ones((2, 5))), [1, 2])
    assert_array_equal(new_weights(2, [1, 5, 7], index=data.index[:1]), [2])
    for bad in (0, np.nan, np.inf, "z", "absent", [1, 2], data.x[::-1]):
        with pytest.raises(DataError):
            new_weights(bad, data)


@pytest.mark.parametrize("term", ["bs(log(k))", "bs(log(k), 5)", "bs(1 / k, degree=1)"])
def test_an_infinite_value_in_a_spline_is_called_infinite(data, term):
    with pytest.raises(DataError, match="is infinite"):
        build_design(f"y ~ {term}", data)
    assert np.isfinite(build_design(f"y ~ {term}", data, subset="k > 0").X).all()
