"""The paper's estimator: fits along the thresholds, their R_hat, and the choice among them."""

from robustm._core.thresholds.classical import mad_scale
from robustm._core.thresholds.paper import Point
from robustm._core.thresholds.path import Path, PointSource
from robustm._core.thresholds.scale import NORMAL_MAD, Anchor
