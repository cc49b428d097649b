"""What kind of result a fit is: what has no meaning for it, and whose words advise on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

from robustm._combinations import check_combination
from robustm._core.estimate import Estimate
from robustm._display.wording import advice, quantile_advice

T = TypeVar("T")


@dataclass(frozen=True)
class Kind:
    option: str  # as the table of combinations names it
    advice: ModuleType  # has the sentences that differ between the kinds
    lacks: frozenset[str] = frozenset()  # facts, columns and flags, by their public names

    def has(self, name: str) -> bool:
        return name not in self.lacks

    def shown(self, values: Mapping[str, T]) -> dict[str, T]:
        return {name: value for name, value in values.items() if self.has(name)}

    def number(self, name: str, value: float) -> float:
        return value if self.has(name) else float("nan")

    def check(self, asked: str) -> None:
        """Refuse what the table of combinations does not offer for this kind."""
        check_combination(self.option, asked)


_OF_THE_RISK = """risk risk_se risk_adjusted risk_steadied risk_under_uneven trace_v loo_error
    ratio_to_least_squares ratio_to_classical threshold_range tuned eligible chosen"""
_OF_THE_CENTRE = """r_squared convex tilt why_untilted downweighted .weight .loo_resid .influence
    .outlier"""
_FLAGS = "not_the_mean skewed_noise heteroskedastic unstable_risk grid_edge"

_CENTRE = Kind("a fit of the centre", advice)
_QUANTILE = Kind(
    "rq", quantile_advice, frozenset(f"{_OF_THE_RISK} {_OF_THE_CENTRE} {_FLAGS}".split())
)


def kind_of(estimate: Estimate) -> Kind:
    return _QUANTILE if estimate.quantile else _CENTRE
