"""The tuned fit as a scikit-learn regressor."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from robustm._api.fit import LeveragePoints, Rule, rlm_adaptive_fit
from robustm._runtime import require
from robustm.exceptions import DataError, InputError

require("sklearn", extra="sklearn", purpose="AdaptiveHuberRegressor")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["AdaptiveHuberRegressor"]


class AdaptiveHuberRegressor(RegressorMixin, BaseEstimator):
    """Robust linear regression whose threshold is chosen by R_hat, with no cross-validation.

    Without a penalty it needs more rows than features. With or without one, rescaling a feature
    does not change the predictions.

    Parameters
    ----------
    loss, grid, rule, penalty, strength, unpenalized, leverage_points, maxiter
        As in `robustm.rlm_adaptive`. The features of an array are named x0, x1 and so on.
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    coef_ : (n_features,) array
        0 for a feature that earlier ones determine.
    intercept_ : float
    threshold_ : float
        The chosen threshold, in the units of y; infinite for least squares.
    strength_ : float
        That of the penalty; 0 without one.
    results_ : RLMResults
        The whole fit, with its intervals, diagnostics and plots.
    n_features_in_, feature_names_in_
        As everywhere in scikit-learn.

    Examples
    --------
    >>> X = np.arange(10.0)[:, None]
    >>> y = [0.1, 1.9, 4.2, 5.8, 8.1, 10.0, 50.0, 13.9, 16.2, 17.9]
    >>> AdaptiveHuberRegressor().fit(X, y).coef_.round(1)
    array([2.])
    """

    unpenalized: str | Iterable[str] | None = None  # for an estimator pickled without it
    leverage_points: LeveragePoints = "keep"  # likewise

    def __init__(
        self,
        *,
        loss: Any = "huber",
        grid: Sequence[float] | None = None,
        rule: Rule = "stable",
        penalty: str | None = None,
        strength: float | None = None,
        unpenalized: str | Iterable[str] | None = None,
        leverage_points: LeveragePoints = "auto",
        fit_intercept: bool = True,
        maxiter: int | None = None,
    ) -> None:
        self.loss = loss
        self.grid = grid
        self.rule = rule
        self.penalty = penalty
        self.strength = strength
        self.unpenalized = unpenalized
        self.leverage_points = leverage_points
        self.fit_intercept = fit_intercept
        self.maxiter = maxiter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit X (n, n_features) to y (n,).

        `sample_weight` holds precision weights, inverse to the noise's variance. A weight of 0
        leaves a row out, but a weight of 2 is not the same as a repeated row.
        """
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        index = X.index if isinstance(X, pd.DataFrame) else None
        response = y.name if isinstance(y, pd.Series) else None
        X, y = self._validated(X, y, y_numeric=True, ensure_min_samples=2)
        design = self._design(X, index)
        self.results_ = rlm_adaptive_fit(
            design,
            pd.Series(y, index=design.index, name=response),
            loss=self.loss,
            grid=self.grid,
            rule=self.rule,
            penalty=self.penalty,
            strength=self.strength,
            unpenalized=self.unpenalized,
            leverage_points=self.leverage_points,
            weights=_weights(sample_weight, len(X)),
            missing="raise",
            maxiter=self.maxiter,
            progress=False,
        )
        coefficients = self.results_.params.fillna(0.0).to_numpy(copy=True)
        self.intercept_ = float(coefficients[0]) if self.fit_intercept else 0.0
        self.coef_ = coefficients[int(self.fit_intercept) :]
        self.strength_ = self.results_.strength
        self.threshold_ = self.results_.threshold
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return ``X @ coef_ + intercept_``."""
        check_is_fitted(self, "coef_")
        return self._validated(X, reset=False) @ self.coef_ + self.intercept_

    def _validated(self, *arrays: Any, **options: Any) -> Any:
        try:
            return validate_data(self, *arrays, dtype=np.float64, **options)
        except ValueError as error:
            raise DataError(str(error)) from error

    def _design(self, X: np.ndarray, index: pd.Index | None) -> pd.DataFrame:
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1]))))
        if self.fit_intercept:
            intercept = "Intercept"
            while intercept in names:
                intercept += "_"
            X, names = np.column_stack([np.ones(len(X)), X]), [intercept, *names]
        return pd.DataFrame(X, index=index, columns=names, copy=False)


def _weights(sample_weight: Any, n: int) -> np.ndarray | None:
    """Take weights by position, as scikit-learn does, whatever their index."""
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight)
    weights = np.full(n, weights) if weights.ndim == 0 else weights
    if weights.shape != (n,):
        raise DataError(f"sample_weight has the shape {weights.shape}, but X has {n:,} rows.")
    if not weights.any():
        raise DataError("Every sample_weight is zero, so no row is left to fit.")
    return weights
