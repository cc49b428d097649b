"""A threshold that was given as a multiple of the scale, as other programs take it."""

import math

from robustm._core.estimate import Estimate
from robustm._display.numbers import number
from robustm.losses._resolve import BY_NAME, CLASSICAL_MULTIPLE

_CONSTANTS = (1.345, 1.35, 4.685, 1.547, 1.205)  # customary for Huber's, bisquare and log cosh
_FAR, _FAR_FOR_A_CONSTANT = 20.0, 3.0  # times the classical threshold


def threshold_units(fit: Estimate) -> str:
    if fit.rule != "fixed" or fit.exact or math.isinf(fit.threshold) or not fit.scale > 0:
        return ""
    multiple = BY_NAME[fit.loss].multiple if fit.loss in BY_NAME else CLASSICAL_MULTIPLE
    ratio = fit.threshold / (multiple * fit.scale)
    is_constant = any(math.isclose(fit.threshold, x, rel_tol=1e-3) for x in _CONSTANTS)
    # Any other small threshold may be meant, since tuning chooses such ones too.
    if ratio < _FAR and not (is_constant and max(ratio, 1 / ratio) > _FAR_FOR_A_CONSTANT):
        return ""
    effect = "resists only the wildest outliers" if ratio > 1 else "takes good rows for outliers"
    return (
        f"The threshold {fit.threshold:g} is in the response's units, where it is "
        f"{number(fit.threshold / fit.scale, 3)} times the noise's scale, so the fit {effect}. "
        f"For {multiple:g} times the scale, leave threshold out of rlm."
    )
