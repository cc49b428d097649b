"""What the results that hold several fits of one table share."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from robustm._results import stored
from robustm._results.attributes import Immutable
from robustm._results.call import Call
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults


class SeveralFits(Immutable):
    _call: Call
    _fits: dict[Any, RLMResults]
    _tied: tuple[str, ...]  # in a ranking: the best, and those that cannot be told from it
    summary: Any

    def __init__(self, call: Call, fits: dict[Any, RLMResults], tied: tuple[str, ...] = ()) -> None:
        self.__dict__.update(_call=call, _fits=fits, _tied=tied)

    @property
    def fits(self) -> Mapping[Any, RLMResults]:
        """Every fit under its name: the best first, or the quantiles in ascending order."""
        return MappingProxyType(self._fits)

    @property
    def _fitted(self) -> dict[Any, Fitted]:
        return {name: fit._fit for name, fit in self._fits.items()}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return stored.comparison_to_state(self._call, self._fitted, self._tied)

    def __setstate__(self, state: dict[str, Any]) -> None:
        call, fits, tied = stored.comparison_from_state(state)
        SeveralFits.__init__(self, call, {k: RLMResults(x) for k, x in fits.items()}, tied)
