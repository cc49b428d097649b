"""A call in another package's manner works, or says what to do."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from tests.helpers import our_warnings


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "hc2", "robust"])
def test_names_of_robust_errors_point_to_the_sandwich(table, kind):
    for call in (rm.rlm("y ~ x", table).with_cov, lambda x: rm.rlm("y ~ x", table, cov_type=x)):
        with pytest.raises(rm.RobustmError, match='use "sandwich"') as caught:
            call(kind)
        assert "Did you mean" not in str(caught.value)


def test_a_level_given_as_alpha_is_warned_of(table):
    fit = rm.rlm_adaptive("y ~ x", table)
    for source in (fit, fit.t_test("x = 1")):
        with pytest.warns(rm.RobustmWarning, match=r"gives 5% intervals.* alpha=0\.05"):
            narrow = source.conf_int(0.95)
        assert (narrow[1] - narrow[0] < 0.03).all()
        assert_allclose(source.conf_int(level=0.9), source.conf_int(0.1))
        with pytest.raises(rm.RobustmError, match="not both"):
            source.conf_int(0.1, level=0.9)
        with pytest.raises(rm.RobustmError, match="level must lie between"):
            source.conf_int(level=95)
    with our_warnings() as caught:
        fit.summary(0.9)
    assert ["gives 10% intervals" in str(x.message) for x in caught] == [True]
    with pytest.raises(rm.RobustmError, match=r"pass alpha=0\.05"):
        fit.predict(interval="confidence", level=0.95)


def test_an_argument_of_the_other_function_points_to_it(table):
    with pytest.raises(rm.RobustmError, match=r'use rlm\(formula, data, method="MM"\)'):
        rm.rlm_adaptive("y ~ x", table, method="MM")
    with pytest.raises(rm.RobustmError, match="use rlm_adaptive"):
        rm.rlm("y ~ x", table, grid=[1, 2])


@pytest.mark.parametrize("method", ["M", "MM"])
def test_the_defaults_that_help_shows_can_be_passed(table, method):
    shown = {k: x.default for k, x in list(inspect.signature(rm.rlm).parameters.items())[2:]}
    found = rm.rlm("y ~ x", table, **shown | {"method": method})
    assert_allclose(found.conf_int(), rm.rlm("y ~ x", table, method=method).conf_int())


@pytest.mark.parametrize(
    "fitter", [rm.rlm, rm.rlm_adaptive, lambda *a, **k: rm.compare_losses(*a, **k).best]
)
def test_groups_alone_give_clusters(table, fitter):
    fit = fitter("y ~ x", table, groups="site")
    assert fit.cov_type == fit.with_cov("auto").cov_type == "cluster"
    assert_allclose(fit.bse, fitter("y ~ x", table, groups="site", cov_type="cluster").bse)
    with pytest.raises(rm.RobustmError, match="groups is used only by"):
        fitter("y ~ x", table, groups="site", cov_type="rhat")


def test_a_function_across_rows_says_how_to_compute_its_column(table):
    with pytest.raises(rm.RobustmError, match=r'compute a column first.*\["x"\]\.cumsum\(\)'):
        rm.rlm("y ~ cumsum(x)", table)


@pytest.mark.parametrize("name", ["lag", "diff", "d", "shift", "L"])
def test_a_lag_without_times_asks_for_them(table, name):
    with pytest.raises(rm.RobustmError, match=r'panel=\("unit", "time"\).* or time= for one'):
        rm.rlm(f"y ~ {name}(x)", table)


@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("I(2 * x) ~ x", {}, "the fit is exact"),
        ("y ~ x + z + w", {"groups": "g"}, "3 groups cannot test 3 coefficients at once"),
        ("y ~ x", {"threshold": 1e-5}, "the standard errors are not finite"),
    ],
)
def test_a_missing_overall_test_has_its_reason(table, formula, options, reason):
    text = " ".join(str(rm.rlm(formula, table, **options).summary()).split())
    assert f"Overall test not available, as {reason}" in text


@pytest.mark.parametrize(("constant", "top"), [(0.1, 1e3), (0.1, 1e6), (37.3, 1e8)])
def test_a_constant_with_rounding_error_is_aliased_as_in_lm(constant, top):
    rng = np.random.default_rng(0)
    v = rng.uniform(top / 10, top, 50)
    data = {"x": (v + constant) - v, "y": rng.normal(size=50)}
    fit = rm.rlm("y ~ x", data, loss="squared")
    assert np.ptp(data["x"]) > 0
    assert_allclose(fit.params, [data["y"].mean(), np.nan])
    assert_allclose(fit.predict(data), data["y"].mean())
