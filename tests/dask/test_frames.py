"""A Dask frame gives the answer of the same table in memory."""

import json
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import robustm as rm
from robustm.cli import main
from tests.studies import ties

FORMULA = "y ~ x + z + g"


def make_table(n, noise="standard_t", seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": 2000 + rng.normal(size=n),
            "z": rng.normal(size=n),
            "g": rng.choice(list("abcd"), n, p=[0.5, 0.3, 0.195, 0.005]),
            "w": rng.choice([0, 0.5, 1, 3], n, p=[0.01, 0.33, 0.33, 0.33]),
            "site": rng.integers(60, size=n),
        }
    )
    e = rng.standard_t(2, n) if noise == "standard_t" else getattr(rng, noise)(size=n)
    data["y"] = data.x - data.z + 40 * (data.g == "d") + e
    data.loc[rng.choice(n, 30), "z"] = np.nan
    return data


def split(data, cuts=(0, 0.1, 0.1, 0.55, 0.999, 1), reads=None):
    """Cut into partitions, one of them empty; `reads` notes each read of the first."""
    edges = (np.array(cuts) * len(data)).astype(int)

    def load(place):
        if reads is not None and place == 0:
            reads.append(1)
        return data.iloc[edges[place] : edges[place + 1]]

    return dd.from_map(load, range(len(cuts) - 1), meta=data[:0])


def assert_same(found, expected):
    assert (found.nobs, found.converged) == (expected.nobs, True)
    for name in (
        "threshold",
        "scale",
        "risk",
        "risk_adjusted",
        "trace_v",
        "rsquared",
        "df_inference",
    ):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, err_msg=name)
    assert found.params.index.equals(expected.params.index)
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-6)


@pytest.fixture(scope="module")
def large():
    return make_table(45_000)


@pytest.fixture(scope="module")
def fits(large):
    options = dict(formula="y ~ x + z + g + offset(z / 2)", weights="w", subset="z > -2.5")
    return rm.rlm_adaptive(data=split(large), **options), rm.rlm_adaptive(data=large, **options)


@pytest.mark.parametrize("noise", ["standard_t", "normal", "lognormal", "laplace"])
@pytest.mark.parametrize("order", ["site", "y", "g"])
def test_a_tuned_fit_is_the_one_in_memory_within_15_passes(noise, order):
    data, reads = make_table(40_000, noise).sort_values(order), []
    found, expected = (rm.rlm_adaptive(FORMULA, d) for d in (split(data, reads=reads), data))
    assert_same(found, expected)
    assert_allclose(found.path.risk, expected.path.risk, rtol=1e-7)
    found.summary()
    assert 5 < len(reads) <= 15


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (rm.rlm, {}),
        (rm.rlm, {"loss": "squared"}),
        (rm.rlm, {"loss": "fair", "threshold": 0.5}),
        (rm.rlm, {"threshold": 0.01}),
        (rm.rlm_adaptive, {"loss": "pseudo_huber"}),
        (rm.rlm_adaptive, {"grid": [0.3, 1, 3], "rule": "argmin"}),
    ],
)
def test_other_fits(large, fitter, options):
    assert_same(*(fitter(FORMULA, data, **options) for data in (split(large), large)))


@pytest.mark.parametrize(
    "name", ["scores 1-5", "0 or 1", "log1p of counts", "rounded t(2)", "60% zeros, else lognormal"]
)
def test_a_tied_response_is_tuned_as_in_memory(name):
    X, y = ties.draw(name, 60_000, np.random.default_rng(0))
    data = pd.DataFrame({"x": X[:, 1], "y": y})
    found, expected = (rm.rlm_adaptive("y ~ x", d) for d in (split(data.sort_values("y")), data))
    assert_same(found, expected)
    assert "exact_fit" not in found.diagnostics().flags


def test_a_true_plane_is_refused():
    x = np.arange(30_000) % 10.0
    data = pd.DataFrame({"x": x, "y": 2 * x + 50 * (np.arange(30_000) % 97 == 0)})
    with pytest.raises(rm.RobustmError, match="exactly on one plane"):
        rm.rlm_adaptive("y ~ x", split(data))


def test_uneven_noise_is_judged_on_all_rows(large, monkeypatch):
    monkeypatch.setattr("robustm._dask.sample.SAMPLE_ROWS", 100)
    data = large.assign(y=large.y + (large.z > 2) * np.random.default_rng(1).normal(0, 9, 45_000))
    found, expected = (rm.rlm_adaptive(FORMULA, d) for d in (split(data), data))
    assert found.cov_type == expected.cov_type == "uneven"
    assert_same(found, expected)


def test_a_small_table():
    data = make_table(900)
    assert_same(*(rm.rlm_adaptive(FORMULA, d, cov_type="sandwich") for d in (split(data), data)))


def test_far_outliers_tiny_levels_and_aliased_columns(large):
    data = large.assign(twin=2 * large.x)
    data.loc[[5, 44_000], ["g", "z"]], data.loc[9, ["g", "z"]] = ("pair", 0.0), ("one", 0.0)
    data.loc[[5, 100], "y"] = 9000, 1e12
    found, expected = (rm.rlm_adaptive(FORMULA + " + twin", d) for d in (split(data), data))
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert_same(found.with_cov("rhat"), expected.with_cov("rhat"))
    assert "g = pair" in found.diagnostics().advice["small_group"]


@pytest.mark.parametrize("rare", [1, 2, 3, 8])
@pytest.mark.parametrize(
    "term", ["g", "relevel(factor(g), 'b')", "I(g == 'rare')", "scale(dummy)", "g:half"]
)
def test_a_small_level_hides_only_the_leverage_of_its_own_rows(rare, term):
    data = make_table(300).dropna().reset_index(drop=True).replace({"g": {"d": "c"}})
    data.loc[data.index[-rare:], "g"] = "rare"
    data = data.assign(dummy=1.0 * (data.g == "rare"), half=np.where(data.index < 120, "l", "r"))
    data.loc[7, "z"] = 999 if rare == 1 else np.sqrt(len(data) / (rare - 1)) * 1.15
    data.loc[7, "y"] += 300
    found, expected = (
        rm.rlm(f"y ~ x + z + {term}", d, loss="squared").diagnostics() for d in (split(data), data)
    )
    assert found.advice == expected.advice
    assert found.advice["high_leverage"].startswith("Row 7 has")


@pytest.mark.parametrize(
    "kind", ["auto", "rhat", "uneven", "sandwich", "cluster", "H1", "H2", "H3"]
)
def test_every_covariance(fits, kind):
    assert_same(*(fit.with_cov(kind, "site" if kind == "cluster" else None) for fit in fits))


def test_per_row_outputs_are_lazy_and_equal(fits, large):
    found, expected = fits
    for name in ("fittedvalues", "resid", "weights"):
        assert dask.is_dask_collection(getattr(found, name))
        pd.testing.assert_series_equal(
            getattr(found, name).compute(), getattr(expected, name), atol=1e-7
        )
    ours, theirs = found.augment().compute(), expected.augment()
    numbers = [".leverage", ".loo_resid", ".influence"]
    assert_allclose(ours[numbers], theirs[numbers], atol=1e-7)
    assert ours[".outlier"].equals(theirs[".outlier"])
    band = found.predict(split(large), interval="confidence").compute()
    pd.testing.assert_frame_equal(band, expected.predict(large, interval="confidence"))


def test_what_comes_from_a_sample_is_close_and_says_so(large, monkeypatch, tmp_path):
    monkeypatch.setattr("robustm._dask.sample.SAMPLE_ROWS", 8000)
    data = large.assign(
        y=large.y + large.z.fillna(0) * np.random.default_rng(1).normal(0, 2, 45_000)
    )
    fit = rm.rlm_adaptive(FORMULA, split(data))
    found, expected = fit.diagnostics(), rm.rlm_adaptive(FORMULA, data).diagnostics()
    assert found.flags == expected.flags == ("heteroskedastic",)
    assert_allclose(found.risk_se, expected.risk_se, rtol=0.1)
    assert_allclose(found.ratio_to_least_squares, expected.ratio_to_least_squares)
    assert f"{found.sample_rows:,} rows" in " ".join(str(fit.summary()).split())
    fit.report(tmp_path / "fit.html")
    assert "From a sample" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_losses_can_be_compared(large):
    losses = ["huber", "squared"]
    found, expected = (rm.compare_losses(FORMULA, d, losses=losses) for d in (split(large), large))
    pd.testing.assert_frame_equal(found.table, expected.table)


def test_a_stored_fit_keeps_its_summary_and_predicts(fits, large):
    found = pickle.loads(pickle.dumps(fits[0]))
    assert str(found.summary()) == str(fits[0].summary())
    assert_allclose(found.predict(large[:9]), fits[1].predict(large[:9]))
    with pytest.raises(rm.RobustmError, match="does not hold the frame"):
        found.resid  # noqa: B018


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: rm.rlm(FORMULA, data, method="MM"), "not offered on a Dask"),
        (lambda fit, data: rm.rlm(FORMULA, data, maxiter=9), "not offered on a Dask"),
        (lambda fit, data: rm.rlm("y ~ poly(x, 2)", data), "poly"),
        (lambda fit, data: rm.rlm("y ~ x", data, weights=np.ones(45_000)), "column"),
        (lambda fit, data: rm.rlm("I(z > 1) + 0 ~ x", data), "few distinct values"),
        (lambda fit, data: rm.rlm("y ~ x", data, loss=BLIND), "psi_prime"),
        (lambda fit, data: fit.predict(data, interval="prediction"), "not offered"),
        (lambda fit, data: fit.anova(fit), "not offered"),
        (lambda fit, data: fit.with_cov("cluster", np.arange(5)), "name one of its columns"),
    ],
)
def test_what_is_not_offered_says_so(fits, large, call, message):
    with pytest.raises(rm.RobustmError, match=message):
        call(fits[0], split(large))


BLIND = rm.losses.Loss(rm.losses.fair.rho, rm.losses.fair.psi)


def test_the_command_here_and_on_a_cluster(large, tmp_path, capsys):
    for place in range(3):
        large[place::3].to_parquet(tmp_path / f"{place}.parquet", index=False)
    expected = rm.rlm_adaptive(FORMULA, large, cov_type="cluster", groups="site").tidy()
    command = [
        "fit",
        str(tmp_path / "*.parquet"),
        FORMULA,
        "--groups=site",
        "--format=json",
        "--dask",
    ]
    local = dict(host="127.0.0.1", dashboard_address=None, threads_per_worker=1)
    with LocalCluster(n_workers=2, **local) as cluster:
        for address in ([], [cluster.scheduler_address]):
            assert main(command + address) == 0
            found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
            pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
        with Client(cluster) as client:
            assert (
                min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
            )
    assert main(["fit", str(tmp_path / "*.absent"), FORMULA, "--dask"]) == 2
    assert main([*command, "--sep=;"]) == 2
    assert main([*command, "-o", str(tmp_path / "1.parquet")]) == 2


def test_the_command_on_folders_named_by_a_number(tmp_path, capsys):
    data = make_table(600).assign(year=np.arange(600) % 3 + 2020)
    data.to_parquet(tmp_path / "table", partition_cols=["year"], index=False)
    command = ["fit", str(tmp_path / "table"), "y ~ x + year", "--dask", "--format=json"]
    assert main(command) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
    pd.testing.assert_frame_equal(found, rm.rlm_adaptive("y ~ x + year", data).tidy(), rtol=1e-6)
    last = max(tmp_path.rglob("*.parquet"))
    assert main([*command, "-o", str(last)]) == 2
    assert "overwrite the input" in capsys.readouterr().err


def test_the_command_codes_stored_categories_alike_with_and_without_dask(tmp_path, capsys):
    data = make_table(600).assign(k=pd.Categorical((np.arange(600) + 1) % 3))
    data["g"] = pd.Categorical(data.g, list("cabd"))
    data.to_parquet(tmp_path / "t.parquet")
    expected = rm.rlm_adaptive("y ~ x + k + g", data).tidy()
    command = ["fit", str(tmp_path / "t.parquet"), "y ~ x + k + g", "--format=json"]
    for flags in ([], ["--dask"]):
        assert main(command + flags) == 0
        found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_changing_the_frame_or_a_variable_afterwards_changes_no_fit():
    data = make_table(600)
    frame, context = split(data), {"north": [1, 2, 3], "south": np.arange(20, 40)}
    formula = f"{FORMULA} + I(site %in% north) + I(site %in% south)"
    found, expected = (rm.rlm_adaptive(formula, d, context=context) for d in (frame, data))
    frame["x"] = frame.x * 100
    context["north"].append(4)
    context["south"] += 5
    assert_allclose(found.resid.compute(), expected.resid, atol=1e-7)
    assert_same(*(fit.with_cov("cluster", "site") for fit in (found, expected)))


def test_weights_for_predicting_a_frame_are_a_column_or_a_number():
    data = make_table(600)
    with pytest.raises(rm.RobustmError, match="weights must be a column's name"):
        rm.rlm(FORMULA, data).predict(split(data), interval="prediction", weights=np.ones(600))


def test_the_command_names_a_column_that_a_later_file_lacks(tmp_path, capsys):
    data = make_table(600)
    data.to_parquet(tmp_path / "0.parquet")
    data.drop(columns="z").to_parquet(tmp_path / "1.parquet")
    assert main(["fit", str(tmp_path), "y ~ z", "--dask"]) == 2
    assert "'z'" in capsys.readouterr().err


def test_dates_that_dask_turned_into_text_are_refused():
    data = make_table(600).assign(day=list(pd.date_range("2020-01-01", periods=3).date) * 200)
    with pytest.raises(rm.RobustmError, match=r"'day' holds dates as text.*as.Date\(day\)"):
        rm.rlm("y ~ day", dd.from_pandas(data, npartitions=2), loss="squared")


def test_long_identifiers_beside_a_null_make_the_same_clusters(tmp_path, capsys):
    data = make_table(600).assign(site=np.arange(600) % 20)
    ids = pa.array(data.site + 15 * 10**17, mask=np.arange(600) == 7)
    table = pa.table({"y": data.y, "x": data.x, "site": ids})
    (tmp_path / "parts").mkdir()
    pq.write_table(table, tmp_path / "whole.parquet")
    for n in range(2):
        pq.write_table(table[300 * n : 300 * n + 300], tmp_path / "parts" / f"{n}.parquet")
    expected = rm.rlm_adaptive("y ~ x", data.drop(7), cov_type="cluster", groups="site").tidy()
    for name, *flags in (["whole.parquet"], ["parts", "--dask"]):
        command = ["fit", str(tmp_path / name), "y ~ x", "--groups=site", "--format=json", *flags]
        assert main(command) == 0
        found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    with pytest.raises(rm.RobustmError, match="numpy_nullable"):
        rm.rlm("y ~ x", dd.read_parquet(tmp_path / "parts"), cov_type="cluster", groups="site")
    exact = dd.read_parquet(tmp_path / "parts", dtype_backend="numpy_nullable")
    found = rm.rlm_adaptive("y ~ x", exact, cov_type="cluster", groups="site").tidy()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["", "*.parquet", "0.parquet"])
def test_the_command_sorts_a_polars_categorical(tmp_path, capsys, name):
    data = make_table(600).sort_values("g", ascending=False)
    frame = pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical))
    frame.write_parquet(tmp_path / "0.parquet")
    assert main(["fit", str(tmp_path / name), "y ~ x + g", "--dask", "--format=json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
    pd.testing.assert_frame_equal(found, rm.rlm_adaptive("y ~ x + g", data).tidy(), rtol=1e-6)
