"""Exact, differentiable projections onto extended second order cones."""

from ._dispatch import default_implementation, implementations
from ._jacobian import jacobian
from ._membership import contains, contains_dual
from ._multiplier import solve_multiplier
from ._projection import decompose, distance, project, project_dual

__all__ = [
    "contains",
    "contains_dual",
    "decompose",
    "default_implementation",
    "distance",
    "implementations",
    "jacobian",
    "project",
    "project_dual",
    "solve_multiplier",
]
