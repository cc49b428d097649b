import math

import numpy as np
import pytest
from scipy import stats

from robustm import RobustmError, theory

T2 = stats.t(2)


def test_the_best_threshold_for_t2():
    best = theory.optimal_threshold("huber", T2, 0.3)
    assert best.risk == pytest.approx(1.00708, rel=1e-5)
    assert best == theory.solve("huber", best.threshold, T2, 0.3)


@pytest.mark.parametrize("loss", ["huber", "log_cosh"])
def test_no_threshold_of_a_grid_does_better(loss):
    noise = [-1, 1] * 6 + [-8, 8, 300]
    curve = theory.risk_curve(loss, np.geomspace(0.01, 1000, 40), noise, 0.1)
    assert theory.optimal_threshold(loss, noise, 0.1).risk <= curve["risk"].min() * (1 + 1e-6)


@pytest.mark.parametrize(("bounds", "end"), [((2, 10), 2), ((0.1, 0.5), 0.5), ((2, math.inf), 2)])
def test_bounds_are_kept(bounds, end):
    assert theory.optimal_threshold("huber", T2, 0.3, bounds).threshold == end


@pytest.mark.parametrize("loss", ["huber", "squared"])
def test_least_squares_is_best_for_normal_noise(loss):
    best = theory.optimal_threshold(loss, stats.norm(scale=2), 0.2)
    assert (best.threshold, best.risk) == (math.inf, pytest.approx(1))


@pytest.mark.parametrize(("risk", "rows"), [(0.3, 717), (4, 100), (1e-4, 2_000_050), (1e6, 51)])
def test_rows_for_least_squares(risk, rows):
    """The limit is 4 p / (n - p)."""
    assert theory.rows_needed("squared", math.inf, stats.norm(scale=2), 50, risk) == rows


def test_the_rows_are_the_fewest_that_suffice():
    n = theory.rows_needed("huber", 2, T2, p=40, risk=0.25)
    enough, one_fewer = (theory.solve("huber", 2, T2, 40 / rows).risk for rows in (n, n - 1))
    assert enough <= 0.25 < one_fewer


def test_rows_at_the_best_threshold():
    # The best risk at gamma = 0.3 is 1.00708; at the threshold 1 it is 1.00717.
    assert theory.rows_needed("huber", None, T2, p=300, risk=1.0071) == 1000
    assert theory.rows_needed("huber", 1, T2, p=300, risk=1.0071) == 1001


@pytest.mark.parametrize("bounds", [(2, 1), (0, 1), (1,), 3, "ab", (1, math.nan)])
def test_bad_bounds(bounds):
    with pytest.raises(RobustmError, match="bounds must be"):
        theory.optimal_threshold("huber", T2, 0.3, bounds)


def test_other_bad_arguments():
    with pytest.raises(RobustmError, match="takes no bounds"):
        theory.optimal_threshold("squared", stats.norm(), 0.3, (1, 2))
    with pytest.raises(RobustmError, match="risk must be"):
        theory.rows_needed("huber", 1, T2, 10, 0)
    with pytest.raises(RobustmError, match="p must be"):
        theory.rows_needed("huber", 1, T2, 0.3, 1)
