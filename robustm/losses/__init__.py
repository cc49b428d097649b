"""Loss functions: the built-in ones, and `Loss` for your own.

A loss is written for a threshold of 1. At the threshold ``t`` the fit minimises the sum
of ``t**2 * rho(r / t)`` over the residuals ``r``.
"""

from robustm.losses._builtin import fair, huber, log_cosh, pseudo_huber, squared
from robustm.losses._loss import Loss
from robustm.losses._redescending import bisquare, hampel

__all__ = ["Loss", "bisquare", "fair", "hampel", "huber", "log_cosh", "pseudo_huber", "squared"]
