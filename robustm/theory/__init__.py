"""The risk that an M-estimator reaches as n and p grow together, computed without any fit.

As p / n tends to gamma, the out-of-sample error tends to ``alpha**2`` and ``p / tr(V)`` to
``kappa``. With Z standard normal, W the noise, ``U = alpha Z + W`` and
``e = U - prox[kappa rho](U)``, the two solve::

    alpha**2 gamma = E[e**2]        alpha gamma = E[e Z]

See Bellec and Koriyama, JMLR 26 (2025), section 2 and appendix A.
"""

from robustm.theory._limit import Limit, risk_curve, solve
from robustm.theory._noise import independent_sum
from robustm.theory._planning import optimal_threshold, rows_needed

__all__ = ["Limit", "independent_sum", "optimal_threshold", "risk_curve", "rows_needed", "solve"]
