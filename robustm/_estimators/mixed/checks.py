"""The checks of a mixed model, and its comparisons with other fits."""

from functools import cached_property

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, Indices
from robustm._core.estimate import Estimate
from robustm._design.language.tokens import as_written
from robustm._display.numbers import listed, resolved
from robustm._estimators.m_estimate.checks import Heteroskedastic
from robustm._estimators.mixed import tables
from robustm._estimators.mixed.covariance import by_the_model, jackknife
from robustm._estimators.mixed.estimate import MixedEstimate, Model
from robustm._estimators.mixed.leverage import bad_points_in
from robustm._estimators.mixed.problem import ROUGH
from robustm._estimators.mixed.structure import Structure
from robustm._estimators.mixed.tables import own
from robustm._inference.covariance import Covariance
from robustm._inference.difference import Coefficients, critical_value
from robustm._inference.intervals import half_widths, p_values
from robustm._results.checks.check import Check, Inspection, Note
from robustm._results.checks.sensitivity import Pulled, Sensitivity
from robustm._results.fitted import Fitted

_CHANCE = 0.01  # of a false alarm, in each check
_MATTERS = 0.1  # of the larger of two slopes
_MOST_SPLIT, _MOST_OUTLYING = 10, 5


class MixedSensitivity(Sensitivity):
    """Sets the fit beside other fits of the same mixed model."""

    @cached_property
    def squares(self) -> Estimate:
        model = own(self.fit).model
        return model.record([model.problem.squares], "none")

    @cached_property
    def classical_risk(self) -> float:
        model = own(self.fit).model
        return model.point(model.problem.classical).risk

    @cached_property
    def pulled(self) -> Pulled | None:
        fit = self.fit
        if fit.aside or fit.estimate.exact or not len(self._columns):
            return None
        model = own(fit).model
        factors = [*map(model.structure.groups, range(len(model.structure.factors)))]
        if not (found := bad_points_in(self._arrays, factors)):
            return None
        rest = _like(own(fit), _reweighted(model, np.where(found.rows, 1e-6, 1.0)))
        j = int(self._columns.searchsorted(self._kept[found.column]))
        rows = rest.basis.coordinates(self.coefficients.rows[[j]])
        shift = rows @ rest.theta - self.coefficients.values[j]
        error = _like_cov(fit, rest).errors(rows)
        change = self._change(j, shift[0])._replace(error=float(error[0]))
        labels = [str(label) for label in fit.rows.index[found.rows]]
        return Pulled(labels, change, are_bad=True) if abs(shift) > error else None

    def _squares_covariance(self) -> Covariance:
        assert isinstance(self.squares, MixedEstimate)
        return _like_cov(self.fit, self.squares)

    def _differing(self, other: Coefficients) -> Indices:
        one = self.coefficients
        assert isinstance(other.fit, MixedEstimate)
        each = [x.mixed.influences() for x in (own(self.fit), other.fit)]
        count, gap = each[0].shape[1], np.abs(one.values - other.values)
        errors = np.linalg.norm(one.rows @ (each[0] - each[1]), axis=1) * count / (count - 1)
        size = _MATTERS * np.maximum(np.abs(one.values), np.abs(other.values))
        bar = np.fmax(size, self.fit.errors[self._columns])
        found = np.flatnonzero(
            gap > np.maximum(bar, critical_value(_CHANCE, len(gap), count - 1) * errors)
        )
        return found[np.argsort(errors[found] / gap[found])]


def _reweighted(model: Model, roots: Array) -> Model:
    rows, basis = model.rows.divided(1 / roots).rebased()
    order = model.structure.order
    factors = [x._replace(z=x.z * roots[order]) for x in model.structure.factors]
    return Model(rows, basis, Structure(order, factors))


def _like(fit: MixedEstimate, model: Model) -> MixedEstimate:
    problem = model.problem
    found = (
        problem.squares if np.isinf(fit.threshold) else problem.refined(problem.classical, ROUGH)
    )
    return model.record([found], fit.rule)


def _like_cov(fit: Fitted, other: MixedEstimate) -> Covariance:
    if fit.cov.kind == "cluster":
        assert isinstance(fit.groups, np.ndarray)
        return jackknife(other, fit.groups)
    return by_the_model(other, even=fit.cov.kind == "rhat")


class WithinAndBetween(Check):
    """Mundlak's test (Econometrica 46, 1978): add the groups' means of the predictors."""

    code, what = "within_between", "slopes that differ within and between groups"
    doubt = "a slope mixes the different effects within and between groups"

    def test(self, seen: Inspection) -> str:
        levels = range(0 if seen.on_plane else len(own(seen.fit).model.structure.factors))
        return next(filter(None, (self._at(seen.fit, level) for level in levels)), "")

    def _at(self, fit: Fitted, level: int) -> str:
        estimate, p = own(fit), fit.estimate.p
        model, kept = estimate.model, estimate.basis.kept.tolist()
        groups, rows = model.structure.groups(level), model.rows
        terms = [x for x in fit.layout.terms if len(x.columns) == len(x.variables) == 1]
        most = min(_MOST_SPLIT, (groups.max() + 1) // 4)
        terms = [x for x in terms if x.columns[0] in kept][:most]
        if not terms:
            return ""
        places, roots = [kept.index(x.columns[0]) for x in terms], fit.root_weights
        weights = np.broadcast_to(roots**2, fit.estimate.n)
        sums = [np.bincount(groups, x * weights) for x in fit.design_columns(places).T]
        means = (np.array(sums) / np.bincount(groups, weights))[:, groups] * roots
        # A mean that the model all but holds already, as in a balanced design, adds nothing.
        left = means.T - rows.times(rows.inner(np.ascontiguousarray(means.T)))
        sizes = np.linalg.norm(estimate.basis.factor[:, places], axis=0)
        if not (new := np.flatnonzero(np.linalg.norm(left, axis=0) > 1e-3 * sizes)).size:
            return ""
        wider, basis = rows.with_columns(np.c_[rows.columns(), means[new].T]).rebased()
        if len(basis.aliased):
            return ""
        split = _like(estimate, Model(wider, basis, model.structure))
        cov, transform = _like_cov(fit, split), basis.transform()
        within, gaps = fit.transform[np.array(places)[new]] @ transform[:p], transform[p:]
        gap, slope = gaps @ split.theta, within @ split.theta
        own_slope = fit.coefficients[[terms[k].columns[0] for k in new]]
        chances = p_values(gap / cov.errors(gaps), cov.degrees(gaps))
        matters = np.abs(gap) > _MATTERS * np.maximum(np.abs(slope), np.abs(slope + gap))
        if not (found := np.flatnonzero((chances < _CHANCE / len(new)) & matters)).size:
            return ""
        k = found[chances[found].argmin()]
        both = np.array([within[k], within[k] + gaps[k]])
        errors, values = cov.errors(both), both @ split.theta
        shown = [
            f"{resolved(x, e)} (95% interval {resolved(x - h, e)} to {resolved(x + h, e)})"
            for x, e, h in zip(
                values, errors, half_widths(errors, cov.degrees(both), 0.05), strict=True
            )
        ]
        term, factor = terms[new[k]], tables.terms_of(fit, level)[0].factor
        name, by = _as_code(fit, term.name), ", ".join(map(_written, factor.variables))
        sentence = (
            f"The slope of {term.name} is {shown[0]} within the levels of {factor.name}, but "
            f"{shown[1]} between them, and the model gives a blend of the two. To separate them, "
            f"write I({name} - ave({name}, {by})) + ave({name}, {by}) in its place."
        )
        return sentence if abs(own_slope[k] - slope[k]) > errors[0] / 2 else Note(sentence)


def _written(variable: dict) -> str:
    is_column = variable["recipe"]["step"] == "column"
    return as_written(variable["recipe"]["name"]) if is_column else variable["name"]


def _as_code(fit: Fitted, term: str) -> str:
    """Write a term of one column as a number."""
    variable = next(x for x in tables.encoder_of(fit).variables.values() if x["name"] == term)
    if variable["levels"] is None:
        return _written(variable)
    return f"({_written(variable)} == {variable['levels'][-1]!r})"


class OutlyingGroup(Check):
    """Rosner's test (Technometrics 25, 1983), on the effects over their own spreads."""

    code, what = "outlying_group", "outlying groups"

    def test(self, seen: Inspection) -> str:
        found = []
        for name, (effects, errors, spreads) in tables.effects(seen.fit).items():
            shown = np.sqrt((spreads**2 - errors**2).clip(lower=0))
            sizes = (effects / shown.where(shown > 1e-4 * spreads)).dropna(axis=1, how="all")
            chance = _CHANCE / max(sizes.shape[1], 1)
            places = {k for _, x in sizes.items() for k in _outlying(x.to_numpy(), chance)}
            found += [f"{name} = {tables.label(effects.index[k])}" for k in sorted(places)]
        if not found or seen.on_plane:
            return ""
        return Note(
            f"As a whole, {listed(found)} {'lies' if len(found) == 1 else 'lie'} far from the "
            "other groups. Only single rows are clipped, so that raises the groups' variance, and "
            "weighs in the effects between groups. Look for a mistake, or a missing predictor."
        )


def _outlying(values: Array, chance: float) -> list[int]:
    known = np.flatnonzero(~np.isnan(values))
    order, count = known[np.argsort(-np.abs(values[known] - np.median(values[known])))], 0
    for k in range(min(_MOST_OUTLYING, (len(order) - 2) // 4)):
        rest = values[order[k + 1 :]]
        error = rest.std(ddof=1) * np.sqrt(1 + 1 / len(rest))
        bar = -scipy.special.stdtrit(len(rest) - 1, chance / (2 * len(order)))
        count = k + 1 if abs(values[order[k]] - rest.mean()) > bar * error else count
    return order[:count].tolist()


class ZeroVariance(Check):
    code, what = "zero_variance", "variances of 0"

    def test(self, seen: Inspection) -> str:
        fit, found = seen.fit, []
        for level, covariance in enumerate(own(fit).covariances()):
            factor = own(fit).mixed.components.factors[level]
            name = tables.terms_of(fit, level)[0].factor.name
            columns = tables.columns_of(fit, level)
            zeros = [
                f"{x} in {name}"
                for x, v in zip(columns, covariance.diagonal(), strict=True)
                if not v
            ]
            singular = np.linalg.matrix_rank(factor, 1e-7 * np.abs(factor).max()) < len(factor)
            found += zeros or [f"some combination of the effects of {name}"] * bool(singular)
        return Note(
            f"The variance is estimated as 0 for {listed(found)}: the groups differ there "
            "by no more than the noise explains. That is common, and the intervals still hold."
            if found
            else ""
        )


class UnevenNoise(Heteroskedastic):
    def test(self, seen: Inspection) -> str:
        if not super().test(seen):
            return ""
        found = "The noise's spread varies with the predictors"
        if seen.fit.cov.kind == "rhat":
            return f'{found}, so these intervals may be too short; use cov_type="auto".'
        return Note(
            f"{found}, which the intervals allow for but prediction intervals do not; for those, "
            "use weights, or a transformed response."
        )
