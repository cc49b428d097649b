"""Plots. Importing this package loads Matplotlib, or says which extra brings it."""

from robustm._runtime import require

require("matplotlib", extra="plot", purpose="A plot or a report")
