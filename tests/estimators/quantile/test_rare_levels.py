"""A factor's rare levels harm neither the other slopes of a quantile nor their own intervals."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.studies import quantiles

pytestmark = pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")

FORMULA = "y ~ level + x"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 3000
    level = rng.permutation(np.repeat(list("abcd"), [n - 25, 2, 3, 20]))
    columns = {"x": rng.normal(size=n), "level": level, "count": 1 + np.arange(n) % 3}
    return pd.DataFrame({"y": rng.normal(size=n), **columns})


@pytest.mark.parametrize("tau", [0.1, 0.75])
def test_the_other_slopes_are_as_without_them(data, tau):
    fit = rm.rq(FORMULA, data, tau=tau)
    without = rm.rq("y ~ x", data.query("level == 'a'"), tau=tau)
    widths = [np.ptp(x.conf_int().loc["x"].to_numpy()) for x in (fit, without)]
    assert_allclose([fit.threshold, widths[0]], [without.threshold, widths[1]], rtol=0.15)


@pytest.mark.parametrize(("n", "sizes", "tau"), [(300, (2, 5), 0.9), (4000, (3, 8, 20), 0.5)])
def test_every_interval_covers(n, sizes, tau):
    covered = np.mean([quantiles.rare_levels(n, sizes, "normal", tau, k) for k in range(150)], 0)
    assert covered[:2].min() > 0.89
    assert covered[2:].mean() > 0.91


def test_two_equal_responses_do_not_make_a_median_certain(data):
    data = data.assign(y=data.y.mask(data.level == "b", 0.5))
    fit = rm.rq("y ~ 0 + level", data)
    # The median of two standard normals is their mean.
    assert 0.5 < np.ptp(fit.conf_int().to_numpy()[1]) / (2 * 1.96 * np.sqrt(0.5)) < 2
    assert fit.pvalues.iloc[1] > 0.05


@pytest.mark.parametrize(("tau", "spread"), [(0.5, 1), (0.8, 100)])
def test_a_level_has_no_more_degrees_of_freedom_than_rows(data, tau, spread):
    data = data.assign(y=data.y.mask(data.level == "b", data.y * spread))
    df = rm.rq(FORMULA, data, tau=tau).tidy()["df"].to_numpy()
    assert (df[1:4] <= [2, 3, 20]).all()
    assert df[[0, 4]].min() > 100
    assert "df" not in rm.rq("y ~ x", data).tidy()


def test_counts_partitions_and_pickles_give_the_same_intervals(data):
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    fit = rm.rq(FORMULA, repeated, cov_type="sandwich")
    for other in (
        rm.rq(FORMULA, data, freq_weights="count", cov_type="sandwich"),
        rm.rq(FORMULA, dd.from_pandas(repeated, 3), cov_type="sandwich"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert_allclose(other.conf_int(), fit.conf_int(), rtol=1e-5)
