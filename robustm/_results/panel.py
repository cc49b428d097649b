"""What `panel=` tells a covariance."""

from robustm._core.uncertainty.dependence import LEAST_GROUPS
from robustm._design import Panel


def unit_to_cluster_by(panel: Panel | None) -> str:
    """Name the unit that ``"auto"`` clusters by. It makes no test: whoever names one means it."""
    return panel.unit if panel and panel.unit and panel.units >= LEAST_GROUPS else ""
