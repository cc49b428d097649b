"""The estimator behind a term such as ``(1 + x | g)``."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from robustm._combinations import check_combination
from robustm._core.algebra import Array, Probes
from robustm._core.estimate import Estimate
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._design import Design
from robustm._design.model.random import MixedEncoder
from robustm._display.blocks import Block, Table
from robustm._display.numbers import counted, number
from robustm._display.wording import fit_summary, methods
from robustm._display.wording.fit_summary import Described
from robustm._estimators.m_estimate import words
from robustm._estimators.m_estimate.estimator import MEstimator, Tuned, Untuned, checks_with
from robustm._estimators.mixed import checks, prediction, tables, tuning
from robustm._estimators.mixed.choice import with_covariance
from robustm._estimators.mixed.estimate import MixedEstimate, Model
from robustm._estimators.mixed.leverage import bad_points_in
from robustm._estimators.mixed.problem import EXACT, Fit
from robustm._estimators.mixed.reml import Components
from robustm._estimators.mixed.results import MixedResults
from robustm._estimators.mixed.structure import Factor, Structure
from robustm._leverage.screen import Found
from robustm._results import stored_estimate
from robustm._results.estimator import Estimator, State
from robustm._results.fitted import Fitted
from robustm.exceptions import DataError, InputError
from robustm.losses import squared

if TYPE_CHECKING:
    from robustm._display.plots.views import FitView, Panel
    from robustm._display.report import Report, Subject

_NOT_OFFERED = {
    "absorbed effects": "write those factors as terms",
    **dict.fromkeys(
        ("freq_weights", "sampling_weights", "strata", "fpc"), "pass groups= in their place"
    ),
    **dict.fromkeys(
        ("time", "panel", 'cov_type="HAC"'),
        "their intervals allow for any dependence within a group",
    ),
    **dict.fromkeys(
        ("rq", "MM", "a loss that is not convex", "asymmetric_huber", "penalty"),
        "pass groups= in their place",
    ),
    'target="mean"': 'for the mean, use loss="squared"',
    "rule": "leave it out",
    "a loss without psi_prime": "give the loss its psi_prime",
    "rlm_many": 'write "~ x | subject", or loop over rlm_adaptive',
    "Dask": "fit and predict in memory",
}
_ERRORS = {
    "rhat": "those of the mixed model",
    "uneven": "those of the mixed model, allowing for heteroskedasticity",
}


@dataclass(frozen=True)
class Mixed(MEstimator):
    option, key = "random effects", "mixed"
    refuses: ClassVar = {
        name: f"Random effects are not offered with {name}; {advice}."
        for name, advice in _NOT_OFFERED.items()
    }
    checks = checks_with(
        checks.UnevenNoise(),
        checks.WithinAndBetween(),
        checks.OutlyingGroup(),
        checks.ZeroVariance(),
    )
    results = MixedResults
    risk_is = "the fixed part's squared error from the rows' own noise"

    asked: Any = None  # the same estimator without random effects
    terms: frozenset[str] = frozenset()

    @classmethod
    def instead_of(cls, asked: Estimator, design: Design) -> Self | None:
        if not isinstance(design.encoder, MixedEncoder):
            return None
        check_combination(cls.option, asked.option, *asked.options)
        assert isinstance(asked, Tuned | Untuned)
        terms = frozenset("".join(x.text.split()) for x in design.encoder.random)
        return cls(asked.options, asked.loss, asked, terms)

    def prepare(self, arrays: Arrays, design: Design, maxiter: int | None) -> tuple[Model, Arrays]:
        structure = Structure.of(design, arrays.roots)
        return Model(*arrays.rows(), structure, maxiter), arrays._replace(X=arrays.X[:0].copy())

    def bad_points(self, arrays: Arrays, design: Design, maxiter: int | None) -> Found | None:
        return bad_points_in(arrays, [codes for _, codes in design.random])

    def select(self, problem: tuple[Model, Arrays], probes: Probes | None) -> Estimate:
        (model, arrays), asked = problem, self.asked
        fits = model.problem
        if fits.has_no_noise:
            raise DataError(
                "The predictors and the groups explain the response exactly, so there is no noise "
                "to set the groups' variance against. If it has one value for each group, keep one "
                "row of each."
            )
        if self.loss is squared:
            return model.record([fits.squares], "none")
        if isinstance(asked, Tuned):
            return tuning.tuned(model, self.loss, asked.grid, arrays)
        threshold = asked.threshold or asked.multiple * fits.spread(fits.classical.components)
        rule = "fixed" if asked.threshold else "classical"
        return model.record([fits.at(Score(self.loss, threshold), EXACT)], rule)

    def check_cov_type(self, kind: str) -> None:
        if kind not in ("auto", "cluster", *_ERRORS):
            raise InputError(
                f'Random effects are not offered with cov_type={kind!r}. Use "auto", "cluster", '
                '"rhat" for the errors of the model itself, or "uneven".'
            )

    def check_comparable(self, other: Estimator) -> None:
        if not isinstance(other, Mixed) or other.terms != self.terms:
            raise InputError(
                "The fits differ in their random effects, and anova() tests only fixed ones. "
                "compare_formulas says which of them predicts better."
            )

    def with_own_covariance(self, fit: Fitted, asked: str) -> Fitted:
        self.check_cov_type(asked)
        if (aside := fit.aside) and fit.cov.kind == "none":
            rows = aside.rows.with_lags()
            fitted = prediction.predict(fit, rows, None, 0.05, None, True).to_numpy()
            resid = aside.resid + aside.fitted - fitted
            fit = replace(fit, aside=replace(aside, fitted=fitted, resid=resid))
        return with_covariance(fit, asked)

    def overview(self, fit: Fitted, sizes: Described) -> dict[str, Any]:
        return super().overview(fit, sizes) | {"icc": tables.icc(fit)}

    def goodness(self, fit: Fitted) -> dict[str, float]:
        """The marginal R-squared of Nakagawa and Schielzeth (MEE 4, 2013)."""
        estimate, noise = fit.estimate, np.mean(fit.root_weights**-2.0)
        explained = np.var(estimate.held.rows.fitted(estimate.theta) / fit.root_weights)
        rest = estimate.scale**2 * noise / (1 - tables.icc(fit))
        return {"r_squared": float(explained / (explained + rest))}

    def described(self, fit: Fitted) -> dict[str, Any]:
        factors = enumerate(tables.own(fit).model.structure.factors)
        return super().described(fit) | {
            "variance_components": tables.variance_components(fit).to_dict("records"),
            "levels": {tables.terms_of(fit, k)[0].factor.name: len(x.starts) for k, x in factors},
        }

    def loo_resid(self, fit: Fitted) -> Array:
        return fit.influence.loo_resid

    def tables(self, fit: Described, verdict: bool = True) -> list[Block]:
        rows = [
            [
                f"{x['group']}: {x['term']}".removesuffix(": "),
                *("" if math.isnan(x[k]) else number(x[k], d) for k, d in (("sd", 4), ("corr", 2))),
            ]
            for x in fit["variance_components"]
        ]
        width = 3 if any(row[2] for row in rows) else 2
        header = ["", "Std. Dev.", "Correlation"][:width]
        first, *others = super().tables(fit, verdict)
        return [first, Table("Random effects", header, [row[:width] for row in rows]), *others]

    def facts(self, fit: Described) -> Iterator[tuple[str, str]]:
        reml = "by REML" + " on the clipped residuals" * math.isfinite(fit["threshold"])
        yield "Loss", f"{fit['loss']}; the variances are {reml}"
        yield "Threshold", words.threshold(fit, self.rules)
        yield from fit_summary.rows_facts(fit)
        yield "Groups", "; ".join(f"{x}: {counted(n, 'level')}" for x, n in fit["levels"].items())
        yield "Intraclass correlation", number(fit["icc"], 3)
        yield fit_summary.slopes_describe(fit, fit["diagnostics"])
        yield fit_summary.errors(fit, self.covariance(fit))
        if fit["overall_test"]["df_num"]:
            yield "Robust R-squared", f"{number(fit['r_squared'], 3)} (of the fixed part alone)"
        yield from fit_summary.overall_test(fit)

    def covariance(self, fit: Described) -> str:
        few = ", as the groups are too few for a jackknife" * fit["cov_chosen"]
        return (
            super().covariance(fit)
            if fit["cov_type"] == "cluster"
            else _ERRORS[fit["cov_type"]] + few
        )

    def method(self, fit: Described) -> str:
        levels = [f"{x} ({counted(n, 'level')})" for x, n in fit["levels"].items()]
        tuned = "chosen among a few multiples of the residuals' size, by " + methods.R_HAT
        clipped = " on Huber's pseudo-observations (Fellner, 1986)" * math.isfinite(
            fit["threshold"]
        )
        return (
            f"{words.method(fit, tuned * (fit['rule'] == 'stable'))} It had random effects for "
            f"{' and '.join(levels)}, whose variances were estimated by REML{clipped}."
        )

    def panels(self, fit: Fitted) -> Mapping[str, "Panel | str"]:
        from robustm._estimators.mixed.panels import caterpillars

        first, *others = caterpillars(fit)
        more = {f"random {k}": panel for k, panel in enumerate(others, 2)}
        return {**super().panels(fit), "random": first, **more}

    def dashboard(self, view: "FitView") -> list[list[str]]:
        return [["random", "residuals"], ["qq", "leverage"]]

    def report(self, fit: Described, subject: "Subject") -> "Report":
        report = super().report(fit, subject)
        first, *others = report.pictures
        effects = [
            subject.picture(kind) for kind in subject.view.panels if kind.startswith("random")
        ]
        meaning = (
            "How far a group's own intercept or slope lies from that of the typical group. A "
            "group shown as #3 is the third in the order of the labels."
        )
        terms = replace(report.terms, items=[*report.terms.items, ("Random effect", meaning)])
        return replace(report, pictures=[first, *effects, *others], terms=terms)

    def stored(self, estimate: MixedEstimate) -> State:
        mixed, structure = estimate.mixed, estimate.model.structure
        return {
            "terms": sorted(self.terms),
            "order": structure.order,
            "factors": [x._asdict() for x in structure.factors],
            "components": mixed.components._asdict(),
            "curvature": mixed.curvature,
            "effects": mixed.effects,
        }

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        if not (own := state.get(cls.key)):
            return None
        plain, components = stored_estimate.read(state), Components(**own["components"])
        structure = Structure(own["order"], [Factor(**x) for x in own["factors"]])
        model, held = Model(plain.held.rows, plain.basis, structure), plain.held
        nest = model.problem.nest.scaled(components.factors)
        solution = plain.theta - model.problem.origin, own["effects"], held.resid[structure.order]
        mixed = Fit(nest, components, held.score, own["curvature"], *solution, plain.converged)
        # A loss of the user's own is not stored, but what it gave is.
        vars(mixed).update(psi=held.psi[structure.order], slopes=held.slopes[structure.order])
        residuals = replace(model.residuals(mixed), objective=held.objective)
        estimate = MixedEstimate.of(plain, residuals=residuals, model=model, mixed=mixed)
        return cls(terms=frozenset(own["terms"])), estimate
