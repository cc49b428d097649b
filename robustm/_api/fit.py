"""The entry points."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from robustm._arguments import lists_its_keywords
from robustm._core.thresholds.tuning import Rule
from robustm._estimators import choice
from robustm._fitting.pipeline import fit_one
from robustm._fitting.request import Request
from robustm._results.results import RLMResults

Missing = Literal["drop", "raise"]
LeveragePoints = Literal["auto", "keep"]


@lists_its_keywords
def rlm_adaptive(
    formula: str,
    data: Any,
    *,
    target: Literal["typical", "mean"] = "typical",
    loss: Any = "huber",
    grid: Iterable[float] | None = None,
    rule: Rule = "stable",
    penalty: str | None = None,
    strength: float | None = None,
    unpenalized: str | Iterable[str] | None = None,
    leverage_points: LeveragePoints = "auto",
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    panel: tuple[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> RLMResults:
    """Fit a robust linear model, and choose the loss's threshold from the data.

    Each candidate threshold is scored by ``R_hat = p |psi(r)|^2 / tr(V)^2``, the estimate of
    the out-of-sample error by Bellec and Koriyama (JMLR 26, 2025).

    Parameters
    ----------
    formula : str
        A model formula with R's meaning, such as ``"log(y) ~ x * g"``. Factors after a bar,
        as in ``"y ~ x | firm + year"``, are absorbed. It is code, and so must be trusted.
    data : table
        A pandas or polars frame, a pyarrow table, a dict of arrays or a Dask frame. It is
        never modified.
    target : {"typical", "mean"}
        What the slopes describe. The two differ where the noise is skewed and its shape or spread
        varies. ``"mean"`` clips only the few largest residuals, and widens the intervals for that.
    loss : str, Loss or statsmodels RobustNorm
        ``"huber"``, ``"pseudo_huber"``, ``"log_cosh"``, ``"fair"``, ``"squared"``, or your own.
        ``"asymmetric_huber"`` also learns a tilt, which suits skewed noise.
    grid : sequence of float, optional
        Thresholds, in the response's units. The default runs from 1/8 to 8 times a robust
        scale, includes least squares, and grows if the best point is near an end.
    rule : {"stable", "argmin"}
        ``"argmin"`` is the paper's rule. ``"stable"`` smooths R_hat first, so that the
        intervals keep their level at everyday sizes.
    penalty : {"ridge", "lasso"}, optional
        Shrink the coefficients of the standardised columns, for many or collinear predictors;
        p may then exceed n. The lasso also sets most to 0; `selected` names the rest. Such a fit
        predicts, with intervals, but has no tests.
    strength : float, optional
        Of the penalty. It and the threshold are otherwise chosen by leave-one-out error.
    unpenalized : name or list of names, optional
        Terms or coefficients that the penalty leaves free, as it does the intercept.
    leverage_points : {"auto", "keep"}
        ``"auto"`` sets aside rows whose predictors are far from the rest, which the rest
        contradict, and which move a slope; `set_aside` names them. ``"keep"`` fits all rows, as
        ``target="mean"`` and the squared loss always do.
    weights : column name, expression or array, optional
        Precision weights, inverse to the noise's variance. A weight of 0 leaves a row out.
    freq_weights : column name, expression or array, optional
        How many equal rows each row stands for. The fit is that of the repeated rows.
    sampling_weights : column name, expression or array, optional
        How many units of a population each row stands for. They imply ``"sandwich"``.
    subset : mask or str, optional
        The rows to use, such as ``"year > 2000"``.
    missing : {"drop", "raise"}
        What to do about rows with missing values. The summary counts those dropped.
    cov_type : {"auto", "rhat", "uneven", "power", "sandwich", "cluster", "HAC", "H1", "H2", "H3"}
        The covariance behind all intervals and tests. ``"auto"`` clusters by any column, used or
        not, within whose levels rows depend on each other, and allows for serial correlation
        along a time column or in the rows' order. For independent rows it takes ``"rhat"`` where
        the noise looks even, ``"power"`` in a small table whose spread follows the amount, and
        otherwise ``"uneven"``. Any other value, `groups` or `time` pins the covariance.
    groups : column name or array, or a list of two, optional
        The clusters, in one way or in two. Giving them makes the covariance ``"cluster"``. A
        penalty is tuned by leaving out each in turn.
    strata : column name or array, optional
        The strata of a survey, within which `groups` are numbered. Without `groups`, each row is
        a sampled unit. The errors are then those of the stratified jackknife.
    fpc : column name, array or number, optional
        The number of units in the population of each row's stratum, or the share that was sampled.
    time : column name or array, optional
        The time of each row of a series, as numbers or dates. Giving it makes the covariance
        ``"HAC"``, which otherwise takes the rows in their order. Under ``"auto"``, the intervals
        also allow for noise that wanders.
    panel : pair of column names, optional
        The unit and the time, such as ``("firm", "year")``. ``lag``, ``lead`` and ``diff`` in the
        formula go by them, and ``"auto"`` clusters by the unit if there are at least 5. Without
        `groups` or `time`, ``"cluster"`` takes the unit and ``"HAC"`` the time.
    context : mapping, optional
        The functions and variables that the formula may use; by default the caller's.
    maxiter : int, optional
        The most Newton steps at one threshold; by default 500 + 5 p.
    progress : bool, optional
        Whether to show a progress bar; by default only for long work that a person watches.

    Returns
    -------
    RLMResults

    Examples
    --------
    >>> data = {"x": range(10), "y": [0.1, 1.9, 4.2, 5.8, 8.1, 10.0, 50.0, 13.9, 16.2, 17.9]}
    >>> rlm_adaptive("y ~ x", data).params.round(1)
    Intercept    0.0
    x            2.0
    dtype: float64
    """
    request = Request.of("rlm_adaptive", locals())
    return fit_one(request, choice.tuned(**request.given))


@lists_its_keywords
def rlm(
    formula: str,
    data: Any,
    *,
    loss: Any = None,
    threshold: float | None = None,
    method: str = "M",
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    panel: tuple[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> RLMResults:
    """Fit a robust linear model at a given threshold, or at the classical one.

    Parameters
    ----------
    loss : str, Loss or statsmodels RobustNorm
        As in `rlm_adaptive`, or one that is not convex: ``"bisquare"`` or ``"hampel"``.
        Left out, it is Huber's, or the bisquare with ``method="MM"``.
    threshold : float, optional
        In the response's units. Without it, this is the fit of R's ``MASS::rlm`` and of
        statsmodels: 1.345 times the MAD of its own residuals (4.685 times for the bisquare,
        and 2 times for Hampel's loss).
    method : {"M", "MM"}
        ``"MM"`` also resists rows with wild predictors. It starts from an S-estimate with a
        breakdown point of 50%, and ends with the bisquare loss at 95% efficiency.
    cov_type : str, optional
        As in `rlm_adaptive`. For MM or another loss that is not convex, ``"weighted"`` takes the
        place of ``"rhat"``. With the squared loss, ``"rhat"`` gives the intervals of R's ``lm``.

    The other parameters are those of `rlm_adaptive`.

    Examples
    --------
    >>> fit = rlm("y ~ 1", {"y": [1.0, 2.0, 3.0, 4.0, 100.0]})
    >>> round(fit.threshold / fit.scale, 3)
    1.345
    """
    return fit_one(Request.of("rlm", locals()), choice.untuned(loss, threshold, method))


@lists_its_keywords
def rlm_adaptive_fit(
    X: Any,
    y: Any,
    *,
    target: Literal["typical", "mean"] = "typical",
    loss: Any = "huber",
    grid: Iterable[float] | None = None,
    rule: Rule = "stable",
    penalty: str | None = None,
    strength: float | None = None,
    unpenalized: str | Iterable[str] | None = None,
    leverage_points: LeveragePoints = "auto",
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> RLMResults:
    """Do as `rlm_adaptive` for a design X (n, p) and a response y (n,); no intercept is added.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 2))
    >>> fit = rlm_adaptive_fit(X, X @ [10, -20] + rng.standard_cauchy(400))
    >>> fit.params.round().tolist()
    [10.0, -20.0]
    """
    request = Request.of("rlm_adaptive_fit", locals())
    return fit_one(request, choice.tuned(**request.given))


@lists_its_keywords
def rlm_fit(
    X: Any,
    y: Any,
    *,
    loss: Any = None,
    threshold: float | None = None,
    method: str = "M",
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> RLMResults:
    """Do as `rlm` for a design X (n, p) and a response y (n,); no intercept is added.

    Examples
    --------
    >>> rlm_fit([1, 1, 1, 1, 1], [1.0, 2.0, 3.0, 4.0, 100.0], threshold=2).params.round(6).tolist()
    [3.0]
    """
    return fit_one(Request.of("rlm_fit", locals()), choice.untuned(loss, threshold, method))
