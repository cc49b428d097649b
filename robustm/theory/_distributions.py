"""One face for SciPy's two families of distributions, the frozen ones and those of 1.15 on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from robustm.exceptions import InputError
from robustm.losses._loss import Array

_GENERATORS = (stats.rv_continuous, stats.rv_discrete)


class Distribution(NamedTuple):
    density: Callable[[Any], Any]  # the probabilities, if it is discrete
    below: Callable[[Any], Any]
    above: Callable[[Any], Any]
    quantile: Callable[[Any], Any]
    support: Callable[[], Any]
    mean: Callable[[], Any]
    variance: Callable[[], Any]
    draw: Callable[[np.random.Generator, int], Any]
    discrete: bool
    normal: bool
    table: tuple[Array, Array] | None = None  # of rv_discrete(values=...)


def as_distribution(noise: Any) -> Distribution | None:
    """Return None for anything that is not one of SciPy's univariate distributions."""
    if isinstance(noise, _GENERATORS) or isinstance(getattr(noise, "dist", None), _GENERATORS):
        law = _classical(noise)
    elif all(hasattr(noise, name) for name in ("icdf", "ccdf", "sample", "variance")):
        law = _modern(noise)
    else:
        return None
    with np.errstate(all="ignore"):
        median = law.quantile(0.5)
    if np.ndim(median):
        raise InputError("noise must be one distribution, but its parameters are arrays.")
    if not np.isfinite(median):
        raise InputError(
            "The parameters of the noise's distribution are not valid: SciPy gives it no median."
        )
    return law


def _classical(noise: Any) -> Distribution:
    family = getattr(noise, "dist", noise)
    if family is noise and family.numargs:
        raise InputError(
            f"The distribution {family.name} needs its parameters ({family.shapes}), "
            "as in scipy.stats.t(2)."
        )
    discrete = isinstance(family, stats.rv_discrete)
    table = None
    if hasattr(family, "xk") and not np.ndim(start := noise.support()[0]):
        table = (family.xk + float(start - family.xk[0]), family.pk)
    return Distribution(
        noise.pmf if discrete else noise.pdf,
        noise.cdf,
        noise.sf,
        noise.ppf,
        noise.support,
        noise.mean,
        noise.var,
        lambda rng, size: noise.rvs(size=size, random_state=rng),
        discrete,
        type(family) is type(stats.norm),
        table,
    )


def _modern(noise: Any) -> Distribution:
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(noise).__mro__)
    return Distribution(
        noise.pmf if discrete else noise.pdf,
        noise.cdf,
        noise.ccdf,
        noise.icdf,
        noise.support,
        noise.mean,
        noise.variance,
        lambda rng, size: noise.sample(size, rng=rng),
        discrete,
        isinstance(noise, getattr(stats, "Normal", ())),
    )
