"""Which covariance a mixed fit gets."""

from dataclasses import replace

import numpy as np

from robustm._estimators.mixed import tables
from robustm._estimators.mixed.covariance import by_the_model, groups_disagree, jackknife
from robustm._inference.dependence import Dependence
from robustm._inference.grouping import is_nested
from robustm._inference.noise import NoiseCheck
from robustm._results.dependence.groups import GroupSearch
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

ENOUGH_GROUPS = 10  # for the jackknife to be the better guide; see tests/studies/mixed.py


def with_covariance(fit: Fitted, asked: str) -> Fitted:
    """Cluster by the outermost factor, and by any grouping that is given or found beyond it."""
    estimate, given = tables.own(fit), fit.dependence
    name = tables.terms_of(fit, -1)[0].factor.name
    own = found = Dependence(estimate.model.structure.groups(), None, (name,), "model")
    if given.groups is not None and given.why != "model":
        found = _beside(given, own)
    elif asked == "auto" and not estimate.exact and estimate.trace > 0:
        found = replace(GroupSearch(fit, estimate).beyond(own), searched=True)
    if asked in ("rhat", "uneven"):
        cov = by_the_model(estimate, even=asked == "rhat")
    else:
        cov = jackknife(estimate, found.groups)
    if asked == "auto" and found.why == "model" and cov.df + 1 < ENOUGH_GROUPS:
        noise = NoiseCheck.of(estimate, fit.probes).verdict
        modelled = replace(by_the_model(estimate, even=noise in ("even", "")), noise=noise)
        slopes = fit.transform[estimate.basis.kept != fit.layout.intercept]
        cov = cov if groups_disagree(modelled, cov, slopes) else modelled
    return replace(
        fit, dependence=found, cov=replace(cov, automatic=asked == "auto" and bool(found.why))
    )


def _beside(given: Dependence, own: Dependence) -> Dependence:
    ways = given.groups.reshape(len(own.groups), -1).T
    if any(is_nested(own.groups, way) for way in ways):
        return given
    if len(ways) > 1:
        raise InputError(
            f"With random effects, the errors are always clustered by {own.names[0]}, so groups "
            "may add only one other grouping."
        )
    groups, names = np.c_[own.groups, ways[0]], (*own.names, *given.names) * bool(given.names)
    return replace(given, groups=groups, names=names)
