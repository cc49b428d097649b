"""Fits found in passes over the rows are those of the plain walk."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from robustm._core.algebra import row_blocks
from robustm._core.passes import screening
from robustm._core.passes.quantiles import quantiles
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.rows import DenseRows
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._core.thresholds.path import Path
from robustm.losses import huber
from tests.studies.settings import NOISES, Setting


class InBlocks:
    """Rows in memory, read as those of a Dask frame are."""

    def __init__(self, rows):
        self._rows, self.n, self.p = rows, rows.n, rows.p

    def over_blocks(self, function, combine):
        return reduce(combine, (function(self._rows[b]) for b in row_blocks(self.n, self.p)))


@settings(max_examples=40)
@given(
    st.integers(0, 2**32 - 1),
    st.integers(2, 8),
    st.sampled_from(list(NOISES)),
    st.sampled_from(["normal", "factor", "binary", "t(6)"]),
)
def test_screening_finds_the_scale_and_the_path(seed, p, noise, design):
    X, y = Setting(9000, p, noise, design).draw(np.random.default_rng(seed))
    problem = MemoryProblem.of(Arrays(X, y, ["a column"] * (X.shape[1] + 1), intercept=0))
    thresholds = (problem.anchor.scale * 2.0 ** np.arange(-1, 4)).tolist()
    pilot, score = problem.anchor.pilot, Score(huber, tilt=seed % 2 * 0.4)
    plain = Path(problem.solver(score), {pilot.threshold: pilot.theta}).points(thresholds)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(screening, "_LEAST_SAMPLE", 1000)
        passes = screening.Screening(InBlocks(problem.rows), problem.rounding)
        assert_allclose(passes.anchor().scale, problem.anchor.scale, rtol=1e-8)
        found = sorted(passes.points(score, thresholds), key=lambda point: point.threshold)
    assert [point.trace for point in found] == [point.trace for point in plain]
    assert_allclose([x.risk for x in found], [x.risk for x in plain], rtol=1e-7)
    assert_allclose([x.theta for x in found], [x.theta for x in plain], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("n", [1, 2, 7, 300_000, 300_001])
@pytest.mark.parametrize("digits", [0, 12])
def test_quantiles_in_passes_are_exact(n, digits):
    y = np.random.default_rng(n).standard_cauchy(n).round(digits)
    rows, shares = InBlocks(DenseRows(np.ones((n, 1)), y)), np.linspace(0, 1, 41)
    assert quantiles(rows, lambda x: abs(x.y - 0.25), shares[[20]]) == np.median(abs(y - 0.25))
    assert_allclose(quantiles(rows, lambda x: x.y, shares), np.quantile(y, shares), atol=1e-12)
