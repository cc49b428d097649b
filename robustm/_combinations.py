"""Which options cannot be combined, and the sentence for each pair. All other pairs can."""

from robustm.exceptions import InputError

_ON_DASK = "is not offered on a Dask frame"
_NO_ORDER = f'cov_type="HAC" {_ON_DASK}, whose rows have no one order.'
_OF_A_SERIES = {
    "groups": "for several units over time, groups alone allows for any dependence",
    "freq_weights": "the copies of a row would repeat its time",
    **dict.fromkeys(
        ("sampling_weights", "strata", "fpc"), "a series is no sample from a population"
    ),
}
_OF_A_SURVEY = {
    "freq_weights": "a survey's weights are sampling_weights",
    "two-way groups": "the groups are the units that were sampled first",
    "penalty": "it has no standard errors for them to change",
}

# For each option, the others that it refuses. The names are those that the manual shows.
# Each estimator adds its own.
REFUSED: dict[str, dict[str, str]] = {
    "time": {x: f"time and {x} cannot be combined: {why}." for x, why in _OF_A_SERIES.items()},
    'cov_type="HAC"': {
        x: f'cov_type="HAC" and {x} cannot be combined: {why}.' for x, why in _OF_A_SERIES.items()
    },
    **{
        name: {x: f"{name} and {x} cannot be combined: {why}." for x, why in _OF_A_SURVEY.items()}
        for name in ("strata", "fpc")
    },
    "sunab": {
        x: f"sunab() is not offered with {x}."
        for x in ("penalty", "random effects", "rlm_many", "Dask")
    },
    "freq_weights": {
        "sampling_weights": "freq_weights and sampling_weights cannot be combined: a row stands "
        "for equal rows or for units not sampled."
    },
    "squared": {
        "grid": "The squared loss has no threshold, so it takes no grid.",
        "threshold": "The squared loss has no threshold; leave threshold out.",
    },
    "Dask": {
        "a loss without psi_prime": f"The Monte Carlo trace {_ON_DASK}; give a psi_prime.",
        **dict.fromkeys(('cov_type="HAC"', "time"), _NO_ORDER),
        "panel": f"panel {_ON_DASK}. For clusters, pass groups= with the unit.",
        "lags": f"lag(), lead() and diff() read other rows, which {_ON_DASK}. Compute them as "
        "columns first.",
        "maxiter": f"maxiter {_ON_DASK}; leave it out.",
        **{x: f"{x} {_ON_DASK}." for x in ("freq_weights", "sampling_weights", "strata", "fpc")},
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
