"""Stored designs are plain values, and predict in a new process."""

import pickle
import subprocess
import sys
import threading
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from robustm._design import Layout, RowsUsed, array_design, build_design, encoder_from_state
from robustm.exceptions import FormulaError, InputError

FORMULA = (
    "y ~ scale(x) + poly(z, 2) + ns(x, 3) + bs(z, 4) + cr(x, 3) + cut(x, 3) + C(g, Sum) * h"
    " + np.log(x + shift) + expit(z) + mine(x) + x.clip(2, 4) + I(k - k.mean()) + offset(z)"
)
CONTEXT = {"shift": np.float64(2), "expit": expit, "mine": lambda x: np.sqrt(x), "unused": sys}


def assert_plain(value):
    if type(value) is dict:
        assert_plain(list(value.items()))
    elif type(value) in (list, tuple):
        for item in value:
            assert_plain(item)
    elif type(value) is np.ndarray:
        assert_plain(value.tolist() if value.dtype == object else None)
    else:
        assert type(value) in (type(None), bool, int, float, str, bytes)


def stored(state):
    assert_plain(state)
    return pickle.loads(pickle.dumps(state))


def test_an_encoder_predicts_in_a_new_process(data):
    design = build_design(FORMULA, data, context=CONTEXT)
    script = (
        "import pickle, sys; from robustm._design import encoder_from_state;"
        "state, new = pickle.load(sys.stdin.buffer); new = encoder_from_state(state).encode(new);"
        "pickle.dump((new.X, new.offset), sys.stdout.buffer)"
    )
    message = pickle.dumps((stored(design.encoder.to_state()), data[:4]))
    done = subprocess.run([sys.executable, "-c", script], input=message, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    X, offset = pickle.loads(done.stdout)
    assert_array_equal(X, design.encoder.encode(data[:4]).X)
    assert_array_equal(offset, data.z[:4])


def test_a_restored_encoder_can_be_stored_again(data):
    design = build_design(FORMULA, data, context=CONTEXT)
    again = encoder_from_state(stored(pickle.loads(pickle.dumps(design.encoder)).to_state()))
    assert_array_equal(again.encode(data).X, design.encoder.encode(data).X)


def test_an_array_encoder_and_a_layout_are_restored(data):
    design = array_design(data[["x", "z"]], data.y)
    assert_array_equal(
        encoder_from_state(stored(design.encoder.to_state())).encode(data).X, design.X
    )
    layout = build_design("y ~ g * h + x", data).layout
    restored = Layout.from_state(stored(layout.to_state()))
    assert (restored.columns, restored.terms) == (layout.columns, layout.terms)
    np.testing.assert_equal(restored.to_state(), layout.to_state())


def test_a_function_that_cannot_be_stored_stops_only_the_prediction(data):
    lock = threading.Lock()
    design = build_design("y ~ f(x)", data, context={"f": lambda x: x + lock.locked()})
    encoder = encoder_from_state(stored(design.encoder.to_state()))
    with pytest.raises(FormulaError, match=r"'f\(x\)'.* cannot be restored"):
        encoder.encode(data)


def test_a_function_whose_module_is_gone_stops_only_the_prediction(data, monkeypatch):
    module = types.ModuleType("private_transforms")
    exec("def double(x): return 2 * x", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)
        state = build_design("y ~ m.double(x)", data, context={"m": module}).encoder.to_state()
    encoder = encoder_from_state(stored(state))
    with pytest.raises(FormulaError, match="No module named 'private_transforms'"):
        encoder.encode(data)


def test_bytecode_of_another_python_is_never_loaded(data):
    state = build_design("y ~ mine(x)", data, context=CONTEXT).encoder.to_state()
    state["variables"][0]["recipe"]["owner"]["value"]["python"] = (3, 9)
    with pytest.raises(FormulaError, match=r"stored by Python 3\.9"):
        encoder_from_state(state).encode(data)


def test_a_state_from_a_later_release_is_refused(data):
    with pytest.raises(InputError, match="later version"):
        encoder_from_state(build_design("y ~ x", data).encoder.to_state() | {"version": 99})


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(30),
        pd.Index([f"r{i % 9}" for i in range(30)], name="id"),
        pd.date_range("2020-01-01", periods=30, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.MultiIndex.from_product([["p", "q"], range(15)], names=["a", None]),
        pd.CategoricalIndex(list("ab") * 15),
    ],
)
def test_rows_are_restored_with_their_index_and_dtypes(data, index):
    days = pd.Series(pd.date_range("2020-01-01", periods=30)).where(data.k != 3)
    frame = data.assign(
        nullable=data.k.astype("Int64").where(data.k != 3),
        text=data.g.astype("string").where(data.k != 3),
        category=pd.Categorical(data.g, ["c", "b", "a"], ordered=True),
        zoned=days.dt.tz_localize("Asia/Tokyo"),
        dates=pd.date_range("2020-01-01", periods=30).date,
        days=days,
    ).rename(columns={"h": 0})
    rows = build_design("y ~ x", frame.set_axis(index), subset="k != 2").rows
    restored = RowsUsed.from_state(stored(rows.to_state()))
    pd.testing.assert_frame_equal(restored.frame(), rows.frame(), check_freq=False)
    assert restored.index.equals(rows.index)
    assert_array_equal(restored.positions, rows.positions)
    assert (restored.n_input, restored.n_subset, restored.n_missing) == (30, 4, 0)


def test_a_spline_stored_by_the_release_gives_the_same_columns():
    """The state and the columns are those of commit 3e20c2d, which used formulaic's spline."""
    term = "bs(x, df=4, degree=2)"
    recipe = {
        "step": "builtin",
        "name": "bs",
        "state": {"knots": np.array([2.5, 5.0]), "bounds": np.array([1.0, 9.0])},
        "args": [{"step": "column", "name": "x", "holds": "number", "zone": None}],
        "keywords": {
            "df": {"step": "constant", "value": 4},
            "degree": {"step": "constant", "value": 2},
        },
    }
    released = {
        "version": 1,
        "kind": "formula",
        "variables": {0: {"name": term, "recipe": recipe, "levels": None}},
        "offsets": (),
        "plan": {
            "sources": [(0, None, None)],
            "products": (((0, 0),), ((0, 1),), ((0, 2),), ((0, 3),)),
            "names": tuple(f"{term}[{j}]" for j in (1, 2, 3, 4)),
        },
    }
    columns_at = {
        -1: [-5.111111111111111, 0.6666666666666666, 0, 0],
        1: [0, 0, 0, 0],
        3: [0.4, 0.5846153846153846, 0.015384615384615385, 0],
        5: [0, 0.6153846153846154, 0.38461538461538464, 0],
        9: [0, 0, 0, 1],
        12: [0, 0.3461538461538461, -2.408653846153846, 3.0625],
    }
    X = encoder_from_state(released).encode({"x": list(columns_at)}).X
    assert_allclose(X, list(columns_at.values()), rtol=1e-14)
    design = build_design(f"y ~ 0 + {term}", {"y": np.arange(7), "x": [1, 2, 2.5, 4, 5, 7, 9]})
    np.testing.assert_equal(design.encoder.to_state(), released)
