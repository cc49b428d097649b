"""Lets the package maketables show absorbed effects and clusters.

It takes anything with `params` for a statsmodels result, which has neither, before it looks for a
plug-in. So once it is loaded, a reader of ours is put first in its list.
"""

import re
import sys
from typing import Any

from robustm._results.fitted import Fitted


def introduce() -> None:
    module = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    general = getattr(module, "StatsmodelsExtractor", None)
    if readers and general and not isinstance(readers[0], _Reader):
        readers.insert(0, type("RobustmExtractor", (_Reader, general), {})())


class _Reader:
    def can_handle(self, model: Any) -> bool:
        return isinstance(getattr(model, "_fit", None), Fitted)

    def fixef_string(self, model: Any) -> str | None:
        # maketables splits this at every plus sign, and has no escape for one.
        names = (re.sub(r"\s*\+\s*", " plus ", factor.name) for factor in model._fit.absorbed)
        return "+".join(names) or None

    def vcov_info(self, model: Any) -> dict[str, Any]:
        return {"vcov_type": model.cov_type, "clustervar": _clusters(model._fit) or None}

    def stat(self, model: Any, key: str) -> Any:
        if key == "se_type" and (names := _clusters(model._fit)):
            return "by: " + "+".join(names)
        if key == "r2_within":
            return model.rsquared if model._fit.absorbed else None
        return super().stat(model, key)  # type: ignore[misc]


def _clusters(fit: Fitted) -> list[str]:
    """Name the columns that were clustered by; arrays have no names."""
    return list(fit.dependence.names) if fit.cov.kind == "cluster" else []
