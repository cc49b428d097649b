"""Seeded data with a known truth, and a runner for studies of many replications."""

from robustm.simulation._data import Dataset, make_data
from robustm.simulation._runner import replicate

__all__ = ["Dataset", "make_data", "replicate"]
