"""Tables as people have them."""

import datetime
import io
import zoneinfo
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import robustm as rm
from robustm._design import build_design
from robustm._design.data.storage import frame_from_state, frame_state
from robustm._io import read_table
from robustm.exceptions import DataError, InputError


def assert_same(found, expected):
    assert found.layout.columns == expected.layout.columns
    assert_array_equal(found.rows.positions, expected.rows.positions)
    assert_array_equal(found.X, expected.X)
    assert_array_equal(found.y, expected.y)


@pytest.fixture
def gappy(data):
    data["k"] = data.k.astype(float)
    for row, name in enumerate(["x", "g", "k"]):
        data.loc[row, name] = np.nan
    data["b"] = [None if row == 3 else z > 0 for row, z in enumerate(data.z)]
    return data


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *[("g", dtype) for dtype in ("string", "string[pyarrow]", object, "category")],
        ("g", pd.ArrowDtype(pa.large_string())),
        *[("k", dtype) for dtype in ("Int64", "UInt8", "int64[pyarrow]", "float32", object)],
        *[("x", dtype) for dtype in ("Float64", "double[pyarrow]", "Sparse[float]", object)],
        *[("b", dtype) for dtype in ("boolean", "bool[pyarrow]")],
    ],
)
def test_every_dtype_gives_the_design_of_the_plain_one(gappy, name, dtype):
    formula, other = "y ~ x * g + factor(k) + I(k^2) + b", gappy.astype({name: dtype})
    plain, design = build_design(formula, gappy), build_design(formula, other)
    assert plain.rows.n_missing == 4
    assert_same(design, plain)
    assert_array_equal(plain.encoder.encode(other).X, design.encoder.encode(gappy).X)


def test_an_arrow_dictionary_is_a_factor_in_its_own_order(data):
    coded = data.assign(g=pd.Categorical(data.g, ["c", "a", "b"]))
    arrow = pa.Table.from_pandas(coded).to_pandas(types_mapper=pd.ArrowDtype)
    assert_same(build_design("y ~ g", arrow), build_design("y ~ g", coded))


def test_decimals_are_numbers(data):
    decimals = data.assign(x=[Decimal(repr(value)) for value in data.x])
    assert_same(build_design("y ~ x", decimals), build_design("y ~ x", data))


def test_small_integers_do_not_overflow(data):
    data["a"] = data["b"] = (data.k * 20).astype("int8")
    design = build_design(
        "y ~ I(a * b) + np.square(a) + f(a) + a:b", data, context={"f": lambda a: a * a}
    )
    assert_array_equal(design.X[:, 1:], np.tile((data.k * 20.0).to_numpy() ** 2, (4, 1)).T)


def test_long_identifiers_stay_apart(data):
    data["id"] = 2**60 + data.k
    design = build_design("y ~ factor(id)", data, groups="id")
    assert design.X.shape[1] == 7
    assert_array_equal(design.groups, data.k)


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates,
        lambda dates: dates.astype("datetime64[s]"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.astype("timestamp[us][pyarrow]"),
        lambda dates: dates.astype("date32[pyarrow]"),
        lambda dates: dates - pd.Timestamp("1970-01-01"),
    ],
)
def test_dates_are_days(data, convert):
    dates = pd.Series(pd.date_range("1971-01-01", periods=30))
    design = build_design("y ~ day", data.assign(day=convert(dates.where(data.index != 3))))
    assert_array_equal(design.X[:, 1], np.delete(np.arange(365, 395), 3))


def test_dates_in_expressions(data):
    data["day"] = pd.date_range("2020-01-20", periods=30)
    design = build_design(
        "y ~ I(day - start) + I(day - as.Date('2020-01-21')) + (day >= '2020-02-01')"
        " + day.dt.month",
        data,
        context={"start": datetime.date(2020, 1, 20)},
    )
    days = np.arange(30)
    assert_array_equal(design.X[:, 1:], np.c_[days, days - 1, days >= 12, 1 + (days >= 12)])
    assert_array_equal(design.encoder.encode(data[-3:]).X, design.X[-3:])


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("x", "k").fill_null(np.nan)),
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("k").cast(pl.Int64)),
        pa.Table.from_pandas,
        lambda frame: {name: column.to_numpy() for name, column in frame.items()},
        lambda frame: {name: column.tolist() for name, column in frame.items()},
        lambda frame: frame.to_dict("series"),
        lambda frame: frame.to_records(index=False),
    ],
)
def test_other_tables_give_the_design_of_pandas(gappy, convert):
    gappy["day"] = pd.date_range("2020-01-01", periods=30)
    plain, design = build_design("y ~ .", gappy), build_design("y ~ .", convert(gappy))
    assert_same(design, plain)
    assert_array_equal(design.encoder.encode(convert(gappy)).X, plain.encoder.encode(gappy).X)


def test_what_is_not_one_table_is_refused(data):
    with pytest.raises(InputError, match="not ndarray"):
        build_design("y ~ x", data.to_numpy())
    with pytest.raises(InputError, match="Load it"):
        build_design("y ~ x", pl.from_pandas(data).lazy())
    with pytest.raises(DataError, match=r"'x' .* has 2 values"):
        build_design("y ~ x", {"y": [1, 2, 3], "x": [1, 2]})
    with pytest.raises(DataError, match="index that differs"):
        build_design("y ~ x", {"y": data.y, "x": data.x[::-1]})
    with pytest.raises(DataError, match="More than one column"):
        build_design("y ~ x", data.rename(columns={"z": "x"}))
    with pytest.raises(DataError, match="no rows"):
        build_design("y ~ x", data[:0])


@pytest.mark.parametrize("values", [[1j] * 30, [[1, 2]] * 30])
def test_columns_of_other_things_are_refused_only_if_used(data, values):
    data["odd"] = values
    with pytest.raises(InputError, match="'odd' holds"):
        build_design("y ~ .", data)
    assert len(build_design("y ~ . - odd", data).y) == 30


def test_levels_without_rows_are_dropped_and_the_order_of_categories_is_kept(data):
    data["g"] = pd.Categorical(data.g, ["none", "c", "b", "a"], ordered=True)
    assert build_design("y ~ g", data).layout.columns == ("Intercept", "g[T.b]", "g[T.a]")
    assert build_design("y ~ g", data, subset="g > 'c'").layout.columns == ("Intercept", "g[T.a]")
    assert build_design("y ~ g", data, weights=data.g != "b").layout.columns[1:] == ("g[T.a]",)
    data.loc[data.g == "a", "x"] = np.nan
    assert build_design("y ~ g + x", data).layout.columns == ("Intercept", "g[T.b]", "x")
    with pytest.raises(DataError, match="single level 'b'"):
        build_design("y ~ g", data, subset="g == 'b'")


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ .", "y ~ I(x)", "y ~ log(x)", "x ~ z"])
def test_a_stray_word_is_named_with_its_column_and_row(data, formula, as_text):
    data["x"] = data.x.astype(str if as_text else object)
    data.loc[[7, 12], "x"] = ["n/a", "<0.1"]
    with pytest.raises(DataError, match=r"'x' .*has the text 'n/a' in row 7"):
        build_design(formula, data)


def test_numbers_as_text_need_a_decision_unless_they_look_like_codes(data):
    text = data.assign(x=data.x.astype(str), k=data.k.astype(str))
    with pytest.raises(DataError, match=r"as.numeric\(x\)"):
        build_design("y ~ x", text)
    assert_allclose(build_design("y ~ as.numeric(x)", text).X[:, 1], data.x, rtol=1e-15)
    assert build_design("y ~ k", text).X.shape[1] == 7
    assert (
        build_design("y ~ k", data.assign(k=[f"{i % 15:02}" for i in range(30)])).X.shape[1] == 15
    )
    assert build_design("y ~ factor(k)", text.replace({"k": {"6": "6+"}})).X.shape[1] == 7


def test_the_callers_frame_is_never_changed_and_later_changes_do_not_reach_the_design(gappy):
    def spoil(values):
        values.iloc[:] = 0
        return values

    before = gappy.copy(deep=True)
    design = build_design("y ~ spoil(z) + z + g", gappy, weights="x", context={"spoil": spoil})
    pd.testing.assert_frame_equal(gappy, before)
    gappy.loc[:, ["y", "x", "z"]] = 0.0
    handed_out = design.rows.frame()
    handed_out.loc[:, "y"] = 0.0
    pd.testing.assert_frame_equal(design.rows.frame(), before[2:])
    assert_array_equal(np.c_[design.y, design.X[:, 2], design.weights], before[["y", "z", "x"]][2:])


def test_measurements_with_their_unit_are_not_taken_for_levels():
    table = {"y": np.arange(200.0), "x": [f"{i % 40 / 4} mm" for i in range(200)]}
    with pytest.raises(DataError, match="numbers with a unit, such as"):
        build_design("y ~ x", table)
    assert build_design("y ~ factor(x)", table).X.shape == (200, 40)


@pytest.mark.parametrize("arrow_type", [pa.int64(), pa.uint64()])
@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.to_batches()[0],
        lambda table: dict(zip(table.column_names, table.columns, strict=True)),
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_arrow,
    ],
)
def test_long_identifiers_beside_a_null_stay_apart(convert, arrow_type):
    ids = [None, *(15 * 10**17 + n % 40 for n in range(120))]
    table = convert(pa.table({"y": np.arange(121.0), "id": pa.array(ids, arrow_type)}))
    design = build_design("y ~ factor(id)", table, groups="id")
    assert design.layout.columns[1:] == tuple(f"factor(id)[T.{n}]" for n in ids[2:41])
    assert_array_equal(design.groups, np.arange(120) % 40)


@pytest.mark.parametrize(
    ("zone", "summer_offset"),
    [
        (tz.gettz("Europe/Berlin"), 2),
        (tz.gettz("America/St_Johns"), -2.5),
        (tz.tzutc(), 0),
        (tz.tzoffset("CET", 3600), 1),
        (datetime.timezone(datetime.timedelta(hours=1), "CET"), 1),
        (datetime.timezone(datetime.timedelta(hours=-3.5), "home"), -3.5),
        (zoneinfo.ZoneInfo("CET"), 2),
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [None, object])
def test_dates_are_compared_in_their_own_zone(data, zone, summer_offset, dtype):
    if dtype and isinstance(zone, tz.tzfile) and pd.__version__ < "3":
        pytest.skip("this pandas cannot hold times in the zones of today's dateutil as objects")
    local = pd.date_range("2024-07-01 17:00", periods=30, freq="30min")
    utc = pd.Series(local - pd.Timedelta(hours=summer_offset)).dt.tz_localize("UTC")
    objects = pd.Series([time.to_pydatetime().astimezone(zone) for time in utc], dtype=object)
    data["at"] = objects if dtype else utc.dt.tz_convert(zone)
    design = build_design("y ~ (at >= '2024-07-02') + at.dt.hour", data)
    assert_array_equal(design.X[:, 1:], np.c_[local.day == 2, local.hour])
    assert_array_equal(design.encoder.encode(data[-3:]).X, design.X[-3:])
    if dtype is None:
        assert_array_equal(frame_from_state(frame_state(data))["at"].dt.hour, local.hour)


FOR_PYARROW = None if int(pa.__version__.split(".")[0]) >= 23 else pl.CompatLevel.oldest()


def through(write):
    def route(frame):
        write(frame, buffer := io.BytesIO())
        return read_table(io.BytesIO(buffer.getvalue()))

    return route


@pytest.mark.parametrize(
    "route",
    [
        lambda frame: frame,
        pl.DataFrame.to_arrow,
        through(pl.DataFrame.write_parquet),
        through(lambda frame, file: frame.write_ipc(file, compat_level=FOR_PYARROW)),
    ],
)
@pytest.mark.parametrize(
    ("dtype", "others"), [(pl.Categorical, "mz"), (pl.Enum(["m", "z", "a"]), "za")]
)
def test_a_polars_categorical_is_sorted_and_an_enum_is_not_by_every_route(route, dtype, others):
    frame = pl.DataFrame({"y": np.arange(9.0), "g": pl.Series(list("zam") * 3, dtype=dtype)})
    assert build_design("y ~ g", route(frame)).layout.columns[1:] == tuple(
        f"g[T.{level}]" for level in others
    )


def test_polars_integers_of_128_bits(data):
    wide = pl.Series([2**100 + k for k in data.k.tolist()], dtype=pl.Int128)
    frame = pl.from_pandas(data).with_columns(id=wide, n=pl.col("k").cast(pl.Int128))
    assert_same(build_design("y ~ x", frame), build_design("y ~ x", data))
    design = build_design("y ~ n", frame, groups="id")
    assert_array_equal(np.c_[design.X[:, 1], design.groups], np.c_[data.k, data.k])


def test_differences_are_patsys_numbers_under_the_later_level(data):
    design, theirs = build_design("y ~ C(g, Diff)", data), patsy.dmatrix("C(g, Diff)", data)
    assert_allclose(design.X, theirs)
    assert design.layout.columns[1:] == ("C(g, Diff)[D.b]", "C(g, Diff)[D.c]")
    assert theirs.design_info.column_names[1:] == ["C(g, Diff)[D.a]", "C(g, Diff)[D.b]"]


@pytest.mark.parametrize(
    "ask",
    [
        lambda data: rm.rlm("y ~ x + factor(g)", data).augment(),
        lambda data: rm.rlm("y ~ x + factor(g)", data).predict(data).to_frame(),
        lambda data: rm.rlm("y ~ x + factor(g)", data).avg_predictions(by="g"),
        lambda data: rm.rlm("y ~ x | g", data).conf_int(),
        lambda data: rm.rlm("y ~ x", data, groups=data["g"], subset="x > 0.1").conf_int(),
    ],
    ids=range(5),
)
@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
def test_big_endian_columns_give_the_same_results(ask):
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(size=200), "x": rng.random(200), "g": np.arange(200) % 20}
    columns["y"][3] = np.nan
    swapped, native = (
        pd.DataFrame(
            {k: x.astype(order + ("i4" if k == "g" else "f8")) for k, x in columns.items()}
        )
        for order in "><"
    )
    pd.testing.assert_frame_equal(ask(swapped), ask(native), check_exact=True)
    assert not swapped["y"].dtype.isnative  # the caller's frame is as it was
