import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.robust import norms

import robustm as rm
from tests.helpers import draw


def their_fit(X, y, norm=None, cov="H1"):
    return sm.RLM(y, X, M=norm).fit(cov=cov, conv="coefs", tol=1e-13, maxiter=5000)


@pytest.mark.parametrize("cov", ["H1", "H2", "H3"])
@pytest.mark.parametrize(("n", "p"), [(30, 2), (200, 8), (120, 30)])
def test_the_classical_fit_and_its_covariances(n, p, cov):
    X, y = draw(1, n, p)
    ours, theirs = rm.rlm_fit(X, y, cov_type=cov), their_fit(X, y, cov=cov)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.scale, theirs.scale, rtol=1e-8)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-7)


def test_the_errors_of_h1_and_r_hat_obey_their_identity():
    X, y = draw(2, 200, 50)
    ours, theirs = rm.rlm_fit(X, y), their_fit(X, y)
    g, m = 50 / 200, np.mean(theirs.weights == 1)
    assert_allclose(theirs.bse / ours.bse, 1 - g**2 * (1 - m) / (m**2 * (1 - g)), rtol=1e-7)


def test_the_squared_loss_is_ols(table):
    ours = rm.rlm("y ~ x + z + g", table, loss="squared", cov_type="rhat")
    theirs = sm.OLS.from_formula("y ~ x + z + g", table).fit()
    names = ours.params.index
    assert_allclose(ours.params, theirs.params[names], rtol=1e-10)
    assert_allclose(ours.cov_params(), theirs.cov_params().loc[names, names], rtol=1e-9)
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)
    t, their_t = ours.t_test("x = 2*z + 4"), theirs.t_test("x = 2*z + 4")
    assert_allclose([t.statistic, t.pvalue], [their_t.tvalue.item(), their_t.pvalue], rtol=1e-9)
    assert_allclose(t.conf_int(), their_t.conf_int(), rtol=1e-9)
    f, their_f = ours.wald_test("x = 2, z = -1"), theirs.f_test("x = 2, z = -1")
    assert_allclose([f.statistic, f.pvalue], [their_f.fvalue, their_f.pvalue], rtol=1e-9)


class Tanh(norms.RobustNorm):
    def rho(self, z):
        return np.logaddexp(z / 2, -z / 2) * 4 - 4 * np.log(2)

    def psi(self, z):
        return 2 * np.tanh(z / 2)

    def psi_deriv(self, z):
        return 1 - np.tanh(z / 2) ** 2

    def weights(self, z):
        return self.psi(z) / z


@pytest.mark.parametrize("norm", [norms.HuberT(), norms.HuberT(2), norms.LeastSquares(), Tanh()])
def test_a_norm_gives_the_fit_that_it_gives_in_statsmodels(norm):
    X, y = draw(3, 100, 4)
    assert_allclose(rm.rlm_fit(X, y, loss=norm).params, their_fit(X, y, norm).params, rtol=1e-7)


def test_the_constant_of_a_norm_is_not_dropped_silently():
    X, y = draw(3, 100, 4)
    with pytest.warns(rm.RobustmWarning, match="constant 2 of HuberT has no effect"):
        fit = rm.rlm_adaptive_fit(X, y, loss=norms.HuberT(2))
    assert fit.threshold == rm.rlm_adaptive_fit(X, y).threshold
