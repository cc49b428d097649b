"""The passes in single precision, against plain sums and plain fits in double."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm._core.rows import DenseRows
from robustm._core.rows.dense.factored import FactoredRows
from robustm._core.rows.dense.sweeps import Origin, Sweep
from tests.helpers import draw, gradient_share

pytestmark = pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("fits", [1, 4, 5, 8, 27])
@pytest.mark.parametrize(("n", "p"), [(63, 2), (1024, 15), (33_001, 3), (5001, 16)])
def test_a_sweep_sums_every_row_and_every_fit_once(n, p, fits, kind):
    rng = np.random.default_rng([n, fits])
    q = np.linalg.qr(rng.normal(size=(n, p)))[0].copy()
    resid, offsets = rng.standard_t(3, n).astype(kind), rng.normal(size=(fits, p))
    limits, bands = rng.uniform(0.3, 30, fits), rng.uniform(0.01, 0.2, fits)
    sweep = Sweep(DenseRows(q, resid), resid, offsets, limits)
    gradients, sums = sweep.gradients(bands)

    u, eps = (resid - offsets @ q.T) / limits[:, None], 100 * np.finfo(kind).eps
    psi = u.clip(-1, 1)
    assert_allclose(gradients, limits[:, None] * psi @ q, atol=30 * eps)
    assert_allclose(sums[0], (psi**2).sum(axis=1), rtol=eps)
    for count, edge in zip(sums[1:], (1 - bands, 1 + bands), strict=True):
        assert ((edge - eps > np.abs(u).T).sum(axis=0) <= count).all()
        assert ((edge + eps > np.abs(u).T).sum(axis=0) >= count).all()
    assert_allclose(sweep.sums(bands[0])[:, 0], sums[:, 0], rtol=eps)


@pytest.mark.parametrize(
    ("n", "p", "shared"), [(300_000, 4, 0), (60_000, 14, 0), (20_000, 45, 4), (5000, 300, 1)]
)
def test_few_exact_passes_give_a_gradient_that_vanishes(monkeypatch, n, p, shared):
    """A shared factor of 4 is about as ill-conditioned as a design without Q may be."""
    X, y = draw(n, n, p)
    X[:, 1:] += shared * np.random.default_rng(p).normal(size=(n, 1))
    X[:, 2] = X[:, 2] if shared < 4 else X[:, 1] + 0.25 * (X[:, 2] - X[:, 3])
    kinds, gradient = [], Origin.gradient

    def watched(self, offset, threshold, exact):
        kinds.append(bool(exact))
        return gradient(self, offset, threshold, exact)

    monkeypatch.setattr(Origin, "gradient", watched)
    fit = rm.rlm_adaptive_fit(X, y)
    assert isinstance(fit._fit.held_rows, FactoredRows) == (p > 4)
    assert kinds[-1]
    assert sum(kinds) < len(kinds) / 2
    assert gradient_share(X, y, fit.params, fit.threshold) < 1e-11
    assert_allclose(fit.resid, y - X @ fit.params, atol=1e-9, rtol=0)


@pytest.mark.parametrize("shift", [0, 1e4])
def test_least_squares_on_the_path_is_that_of_numpy(shift):
    """Under the shift, least squares is far from Huber's fit, whose residuals would cancel."""
    X, y = draw(0, 6000, 4)
    X[:8, 1], y[:8] = 40, y[:8] + shift
    fit = rm.rlm_adaptive_fit(X, y, leverage_points="keep")
    beta, (squares,), *_ = np.linalg.lstsq(X, y, rcond=None)
    assert_allclose(fit.coef_path.loc[np.inf], beta, rtol=1e-10)
    assert_allclose(fit.path.risk.iloc[-1], 4 * squares / 5996**2, rtol=1e-12)
