"""Data, an optimality check that shares no code with the package, and a record of its warnings."""

import contextlib
import warnings

import numpy as np

from robustm import RobustmWarning

PSI = {
    "huber": lambda u: np.clip(u, -1, 1),
    "pseudo_huber": lambda u: u / np.hypot(1, u),
    "log_cosh": np.tanh,
    "fair": lambda u: u / (1 + np.abs(u)),
}
CONVEX = list(PSI)


def draw(seed, n, p, df=2):
    """Return a normal design with an intercept, and t noise about a random plane."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return X, X @ rng.normal(size=p) + rng.standard_t(df, n)


def psi_of(X, y, params, threshold, loss="huber"):
    resid = y - X @ np.nan_to_num(np.asarray(params))
    return resid if np.isinf(threshold) else threshold * PSI[loss](resid / threshold)


def gradient_share(X, y, params, threshold, loss="huber"):
    """Return the share of psi that lies in the column space of X: 0 at the optimum."""
    psi = psi_of(X, y, params, threshold, loss)
    return np.linalg.norm(X @ np.linalg.lstsq(X, psi, rcond=None)[0]) / np.linalg.norm(psi)


@contextlib.contextmanager
def our_warnings():
    """Record robustm's warnings alone, as those of other libraries change with their versions."""
    with warnings.catch_warnings(record=True, action="ignore") as heard:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", RobustmWarning)
        yield heard
