import numpy as np
import pytest
from scipy import stats

from robustm import RobustmError
from robustm.simulation import make_data
from robustm.theory import independent_sum

COV = np.array([[4.0, 1.0, -1.0], [1.0, 1.0, 0.0], [-1.0, 0.0, 2.0]])


@pytest.mark.parametrize(
    ("design", "law"),
    [
        ("gaussian", stats.norm()),
        ("uniform", stats.uniform(-(3**0.5), 12**0.5)),
        ("t4", stats.t(4, scale=0.5**0.5)),
    ],
)
def test_continuous_designs_have_their_law_at_unit_variance(design, law):
    assert (law.mean(), law.var()) == pytest.approx((0, 1))
    X = make_data(4000, 5, [-1, 1], design=design, seed=0).X
    assert stats.kstest(X.ravel(), law.cdf).pvalue > 1e-3


def test_the_rademacher_design():
    X = make_data(4000, 5, [-1, 1], design="rademacher", seed=0).X
    assert set(X.ravel()) == {-1, 1}
    assert abs(X.mean()) < 4 / np.sqrt(X.size)


def test_the_risk_is_the_excess_error_on_new_rows():
    data = make_data(200_000, 3, [-1, 1], cov=COV, coef=[1, 2, 3], seed=0)
    np.testing.assert_allclose(np.cov(data.X.T), COV, atol=0.05)
    np.testing.assert_allclose(np.abs(data.y - data.X @ [1, 2, 3]), 1)
    estimates = np.array([[0, 0, 0], [2, 1, 3]])
    errors = ((data.y[:, None] - data.X @ estimates.T) ** 2).mean(axis=0)
    np.testing.assert_allclose(data.risk(estimates), errors - 1, rtol=0.02)


def test_a_sum_of_noises_is_drawn_independently():
    y = make_data(20_000, 1, independent_sum(stats.norm(0, 3), stats.norm(1, 4)), seed=0).y
    assert stats.kstest(y, stats.norm(1, 5).cdf).pvalue > 1e-3


def test_the_seed_decides():
    first, again, other = (make_data(5, 2, stats.t(2), seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(np.c_[first.X, first.y], np.c_[again.X, again.y])
    assert not np.isin(first.y, other.y).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(design="normal"), "Unknown design"),
        (dict(cov=np.eye(2)), r"shape \(3, 3\)"),
        (dict(cov=np.triu(COV)), "symmetric"),
        (dict(cov=np.ones((3, 3))), "positive definite"),
        (dict(coef=[1, np.nan, 2]), "missing"),
        (dict(coef="abc"), "real numbers"),
        (dict(seed=-1), "seed"),
        (dict(sigma=1), "no argument 'sigma'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(RobustmError, match=message):
        make_data(10, 3, [-1, 1], **options)


def test_an_estimate_of_the_wrong_length_is_not_broadcast():
    with pytest.raises(RobustmError, match="shape"):
        make_data(10, 3, [-1, 1]).risk([1.0])
