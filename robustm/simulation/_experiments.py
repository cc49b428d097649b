"""The experiments of Bellec and Koriyama (JMLR 26, 2025), and their sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from robustm.simulation import _findings as findings
from robustm.simulation import _tasks as tasks

Settings = list[dict[str, Any]]


class Plan(NamedTuple):
    settings: Settings
    replications: int


class Experiment(NamedTuple):
    title: str
    task: Callable[..., Any]
    summarise: Callable[[pd.DataFrame], findings.Findings]
    full: Plan
    quick: Plan


_FULL, _QUICK = {"n": 4000, "p": 1200}, {"n": 400, "p": 120}


def _at_both_sizes(*variants: dict[str, Any]) -> tuple[Plan, Plan]:
    full, quick = ([size | variant for variant in variants] for size in (_FULL, _QUICK))
    return Plan(full, 100), Plan(quick, 10)


def _gaussian(sizes: tuple[int, ...], gammas: tuple[float, ...]) -> Settings:
    return [{"n": n, "p": round(g * n), "design": "gaussian"} for g in gammas for n in sizes]


def _ridge_sizes(*sizes: int) -> Settings:
    return [{"n": n, "p": round(0.3 * n)} for n in sizes]


# The paper's text does not list its values of gamma and of n, and has no ridge simulation.
_GAMMAS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95)

EXPERIMENTS = {
    "risk": Experiment(
        "The risk and its estimate against the threshold",
        tasks.along_thresholds,
        findings.along_thresholds,
        *_at_both_sizes({"noise": "t2"}),
    ),
    "tuning": Experiment(
        "The tuned risk against the oracle and the limit",
        tasks.tuned,
        findings.tuning,
        *_at_both_sizes({}),
    ),
    "discrete": Experiment(
        "The discrete noise 3 floor(t(2))",
        tasks.along_thresholds,
        findings.along_thresholds,
        *_at_both_sizes({"noise": "discrete"}),
    ),
    "designs": Experiment(
        "Designs that are not Gaussian",
        tasks.at_threshold_one,
        findings.designs,
        *_at_both_sizes({"design": "rademacher"}, {"design": "uniform"}, {"design": "t4"}),
    ),
    "gamma": Experiment(
        "The ratio p / n rising toward 1",
        tasks.at_threshold_one,
        findings.rising_gamma,
        Plan(_gaussian((4000,), _GAMMAS), 100),
        Plan(_gaussian((200,), _GAMMAS), 10),
    ),
    "growth": Experiment(
        "The spread as n grows",
        tasks.at_threshold_one,
        findings.growth,
        Plan(_gaussian((200, 400, 800, 1600), (0.25, 0.5)), 1000),
        Plan(_gaussian((100, 200, 400), (0.25, 0.5)), 20),
    ),
    "ridge": Experiment(
        "The vanishing ridge penalty of the proof",
        tasks.ridge_ratios,
        findings.ridge,
        Plan(_ridge_sizes(250, 500, 1000, 2000, 4000), 20),
        Plan(_ridge_sizes(100, 200, 400), 10),
    ),
}


def caption(plan: Plan, seed: int) -> str:
    """Say what was run, so that no figure or table can be taken for one of another size."""

    def extent(name: str) -> str:
        values = [setting[name] for setting in plan.settings]
        low, high = min(values), max(values)
        return f"{name} = {low}" if low == high else f"{name} = {low} to {high}"

    return f"{extent('n')}, {extent('p')}, {plan.replications} replications, seed {seed}"
