"""The estimators behind a loss that is not convex, and ``method="MM"``."""

import math
from typing import ClassVar, Self

from robustm._core.algebra import Probes
from robustm._core.estimate import Estimate
from robustm._core.rows.arrays import Arrays
from robustm._design import Design
from robustm._display.numbers import number
from robustm._display.wording.fit_summary import Described
from robustm._estimators.m_estimate import words
from robustm._estimators.m_estimate.checks import UnstableRisk
from robustm._estimators.m_estimate.estimator import Untuned, checks_with
from robustm._estimators.redescending.problem import RedescendingProblem
from robustm._results import absorbed
from robustm._results.checks.check import Inspection
from robustm._results.estimator import State
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_WIDEST, _WIDEST_WITH_INTERVALS = 0.2, 0.4  # p/n; see tests/studies/mm.py


class _TooWide(UnstableRisk):
    reason = "a loss that is not convex needs more rows for so many coefficients"

    def voids(self, fit: Fitted) -> bool:
        n, p = fit.estimate.n, fit.estimate.p
        return p > _WIDEST * n and (
            p > _WIDEST_WITH_INTERVALS * n or absorbed.described(fit)["approximate"]
        )

    def urgent(self, fit: Fitted) -> str:
        return super().urgent(fit) or _too_wide(fit.estimate)

    def test(self, seen: Inspection) -> str:
        return _too_wide(seen.fit.estimate) or super().test(seen)


def _too_wide(fit: Estimate) -> str:
    return (fit.p > _WIDEST * fit.n) * (
        f"At p/n = {number(fit.p / fit.n, 2)}, above {_WIDEST:g}, a loss that is not convex may "
        "reject good rows, and its intervals are rough or withheld; use fewer terms, or "
        "rlm_adaptive."
    )


class Redescending(Untuned):
    option = "a loss that is not convex"
    refuses: ClassVar = {
        "Dask": "A loss that is not convex needs all rows in memory, so it is not offered on a "
        "Dask frame. Use a convex loss, or fit a sample."
    }
    checks = checks_with(_TooWide())
    convex = False
    too_short: ClassVar[tuple[str, ...]] = ("rhat",)

    def prepare(self, arrays: Arrays, design: Design, maxiter: int | None) -> RedescendingProblem:
        return RedescendingProblem(arrays, maxiter)

    def select(self, problem: RedescendingProblem, probes: Probes | None) -> Estimate:
        if self.threshold is None:
            return problem.classical(self.loss, self.multiple)
        return problem.fixed(self.loss, self.threshold)

    def check_cov_type(self, kind: str) -> None:
        if kind in self.too_short:
            raise InputError(
                f"cov_type={kind!r} would count the predictors of rows that this fit rejects, and "
                'give intervals that are too short. Use "auto" or "weighted".'
            )

    def loss_facts(self, fit: Described) -> list[tuple[str, str]]:
        theory = "covers convex losses only; R_hat is a rough guide here"
        return [*super().loss_facts(fit), ("Theory", theory)]

    def mattered(self, fit: Described) -> str:
        if fit.get("n_set_aside") or math.isinf(fit["threshold"]):
            return super().mattered(fit)
        return "R_hat cannot say: this loss is not convex, which is outside its theory."

    def doubts(self, fit: Described) -> list[str]:
        doubt = "the loss is not convex, which is outside the theory of R_hat"
        return [doubt, *super().doubts(fit)]

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        return None if state["convex"] else super().restored(state)


class MM(Redescending):
    option = "MM"
    refuses: ClassVar = {
        "loss": 'method="MM" uses the bisquare loss at 95% efficiency; leave loss out.',
        "threshold": 'method="MM" takes its threshold from the S-estimate; leave it out.',
        "absorbed effects": "MM is not offered with absorbed effects; write the factors as terms.",
    }
    resists_far_rows = True
    rules: ClassVar = {"MM": "from the S-estimate"}
    too_short = ("rhat", "H1", "H3")

    def select(self, problem: RedescendingProblem, probes: Probes | None) -> Estimate:
        return problem.mm()

    def loss_facts(self, fit: Described) -> list[tuple[str, str]]:
        return super().loss_facts({**fit, "loss": f"{fit['loss']} (MM-estimate)"})

    def method(self, fit: Described) -> str:
        tuned = "set for 95% efficiency from an S-estimate with a breakdown point of 50%"
        return words.method(fit, f"{tuned} (Yohai, 1987)").replace("robust M-", "MM-", 1)

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        return super().restored(state) if state["rule"] == "MM" else None
