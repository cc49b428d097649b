"""The one solver: Newton's method for a convex loss at one threshold.

A variant of the problem enters by one of two doors, and never by a second loop.

What is minimised is the loss summed over `Rows`, plus a quadratic in theta (`Settled`).
Rows may have counts, which only their sums need to know. A ridge is the quadratic's
Hessian, and a tilt of the loss adds a constant to psi.

How a step is found is up to `Rows`, which multiplies by the design, and to the Hessian, which
solves. `AbsorbedRows` and `AbsorbedHessian` are another such pair, with sums by level.
"""
