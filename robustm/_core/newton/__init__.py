"""The one solver: Newton's method for a convex objective."""

from robustm._core.newton.flat_minimum import centred
from robustm._core.newton.solver import Objective, Solution, Solver, least_squares
