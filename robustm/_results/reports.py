"""What a report needs of a fit or of a comparison."""

import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from robustm._display.report import comparison_report, fit_report
from robustm._io.output import Path, check_output, write_whole
from robustm._results.figures import view
from robustm._results.fitted import Fitted
from robustm._version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")


def write_fit_report(path: Path, described: Mapping[str, Any], fit: Fitted) -> None:
    check_output(path)  # before the slow part
    write_whole(path, fit_report(described, view(fit, described["alpha"]), _versions()))


def write_comparison_report(
    path: Path, described: Mapping[str, Any], fits: Mapping[str, Fitted]
) -> None:
    check_output(path)
    views = {label: view(fit, described["alpha"]) for label, fit in fits.items()}
    write_whole(path, comparison_report(described, views, _versions()))


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"robustm": __version__, "Python": platform.python_version(), **libraries}
