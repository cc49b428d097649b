"""Memory grows as the job does, and a job that cannot fit is refused in our own words."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import robustm as rm
from robustm.exceptions import DataError


def table(n, p):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, p))
    return pd.DataFrame(X).add_prefix("x").assign(y=X.sum(axis=1) + rng.standard_t(3, n))


@pytest.mark.parametrize("p", [1, 3, 12])
def test_a_tall_lasso_needs_at_most_four_times_the_default(p):
    data = table(10_000, p)

    def peak(**options):
        rm.rlm_adaptive("y ~ .", data[:200], **options)  # for the imports
        tracemalloc.start()
        try:
            rm.rlm_adaptive("y ~ .", data, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(penalty="lasso") < 4 * peak()


def test_work_beyond_the_memory_is_refused_before_it_starts(monkeypatch):
    data = table(1000, 50)
    monkeypatch.setattr("robustm._design.limits._physical_memory", lambda: 1_500_000)
    assert rm.rlm_adaptive("y ~ .", data).converged
    with pytest.raises(DataError, match="1,000 rows by 51 columns needs at least"):
        rm.rlm_adaptive("y ~ .", data, penalty="lasso")
    with pytest.raises(DataError, match="limit on this computer"):
        rm.rlm_adaptive("y ~ .", pd.concat([data, data]))


def test_memory_that_runs_out_on_the_way_is_our_error(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("robustm._core.algebra.linalg.add_gram", exhausted)
    with pytest.raises(DataError, match=r"rlm_adaptive\(\) ran out of memory"):
        rm.rlm_adaptive("y ~ .", table(100, 2))
