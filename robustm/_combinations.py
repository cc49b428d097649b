"""Which options cannot be combined, and the sentence for each pair. All other pairs can."""

from robustm.exceptions import InputError

_AS_TERMS = "is not offered with absorbed effects; write the factors as terms."
_ON_DASK = "is not offered on a Dask frame"
_NO_ORDER = f'cov_type="HAC" {_ON_DASK}, whose rows have no one order.'
_LEARNS_BOTH = (
    "The asymmetric_huber loss learns its threshold and its tilt from the data together, so it is "
    'offered only as rlm_adaptive(formula, data, loss="asymmetric_huber"), with no grid, rule or '
    "penalty."
)
_CLIPS_ITSELF = (
    'target="mean" uses Huber\'s loss and sets its threshold itself, so leave out loss, grid, rule '
    "and penalty."
)
_ONE_AT_A_TIME = ("time", "panel", "freq_weights", "sampling_weights", "penalty", 'target="mean"')
_ONLY_A_QUANTILE = (
    "A fit of one quantile does not say how far a new response may lie from it, so it has no "
    "prediction intervals and no inverse_predict. Fit two quantiles, as in tau=[0.025, 0.975], and "
    "predict both: 95% of new responses should lie between them."
)
_OF_A_SERIES = {
    "groups": "for several units over time, groups alone allows for any dependence",
    "freq_weights": "the copies of a row would repeat its time",
    "sampling_weights": "a series is no sample from a population",
}

# For each option, the others that it refuses. The names are those that the manual shows.
REFUSED: dict[str, dict[str, str]] = {
    "time": {x: f"time and {x} cannot be combined: {why}." for x, why in _OF_A_SERIES.items()},
    'cov_type="HAC"': {
        x: f'cov_type="HAC" and {x} cannot be combined: {why}.' for x, why in _OF_A_SERIES.items()
    },
    "freq_weights": {
        "sampling_weights": "freq_weights and sampling_weights cannot be combined: a row stands "
        "for equal rows or for units not sampled."
    },
    "asymmetric_huber": {
        **dict.fromkeys(("grid", "rule", "penalty", "rlm"), _LEARNS_BOTH),
        "unequal weights": "The asymmetric_huber loss is not offered with precision weights: where "
        "the noise's spread varies, a tilt changes what the slopes estimate.",
    },
    "penalty": {
        "cov_type": "A ridge or lasso has no covariance, so leave out cov_type.",
        "two-way groups": "A ridge or lasso leaves out one grouping at a time; pass one column.",
        "rule": "A ridge or lasso is tuned by leave-one-out error, not by R_hat; leave rule out.",
        "absorbed effects": f"A ridge or lasso {_AS_TERMS}",
        "report()": "A report judges effects by their intervals, so it is not offered for a ridge "
        "or lasso. Use summary() and plot().",
    },
    "MM": {
        "loss": 'method="MM" uses the bisquare loss at 95% efficiency; leave loss out.',
        "threshold": 'method="MM" takes its threshold from the S-estimate; leave it out.',
        "absorbed effects": f"MM {_AS_TERMS}",
    },
    'target="mean"': dict.fromkeys(("grid", "rule", "penalty", "another loss"), _CLIPS_ITSELF),
    "rlm_many": {
        **{x: f"rlm_many does not offer {x}; loop over rlm_adaptive." for x in _ONE_AT_A_TIME},
        "groups": 'rlm_many does not offer groups. For pairs or blocks, write "~ x | subject".',
        "another loss": 'rlm_many offers only loss="huber" and loss="squared".',
        "Dask": f"rlm_many {_ON_DASK}.",
    },
    "squared": {
        "grid": "The squared loss has no threshold, so it takes no grid.",
        "threshold": "The squared loss has no threshold; leave threshold out.",
    },
    "rq": {
        **dict.fromkeys(("prediction intervals", "inverse_predict"), _ONLY_A_QUANTILE),
        "robustness weights": "A quantile counts each row by its side of the fit, so it has no "
        "robustness weights. The sign of resid gives the side.",
        "plots of the loss": "A quantile has no tuned threshold, no robustness weights and no "
        'normal law to follow. Plot the kind "diagnostics", "coefficients", "residuals" or '
        '"effects".',
    },
    "Dask": {
        "a loss that is not convex": "A loss that is not convex needs all rows in memory, so it "
        f"{_ON_DASK}. Use a convex loss, or fit a sample.",
        "a loss without psi_prime": f"The Monte Carlo trace {_ON_DASK}; give a psi_prime.",
        "penalty": f"A ridge or lasso {_ON_DASK}.",
        **dict.fromkeys(('cov_type="HAC"', "time"), _NO_ORDER),
        "panel": f"panel {_ON_DASK}. For clusters, pass groups= with the unit.",
        "lags": f"lag(), lead() and diff() read other rows, which {_ON_DASK}. Compute them as "
        "columns first.",
        "maxiter": f"maxiter {_ON_DASK}; leave it out.",
        **{x: f"{x} {_ON_DASK}." for x in ("freq_weights", "sampling_weights")},
        "two-way groups": "Two-way clusters are not offered on a Dask frame.",
        "absorbed effects": "Absorbed effects ('|') are not offered on a Dask frame; use factor().",
        "compare_formulas": f"compare_formulas {_ON_DASK}; compare on a sample.",
        "averages": "Averages and effects are not offered for a fit of a Dask frame. Pass a mean "
        "of the rows of design_matrix(newdata) to t_test, or fit a sample in memory.",
    },
}


def check_combination(*in_use: str, error: type[InputError] = InputError) -> None:
    for option, others in REFUSED.items():
        for other, sentence in others.items() if option in in_use else ():
            if other in in_use:
                raise error(sentence)
