"""Exact, differentiable projections onto extended second order cones."""

from . import _host  # noqa: F401
from ._dispatch import default_implementation, implementations
from ._functions.bounded import project_bounded
from ._functions.jacobian import jacobian
from ._functions.membership import contains, contains_dual
from ._functions.projection import decompose, distance, project, project_dual
from ._multiplier import solve_multiplier

__version__ = "0.1.0"

__all__ = [
    "contains",
    "contains_dual",
    "decompose",
    "default_implementation",
    "distance",
    "implementations",
    "jacobian",
    "project",
    "project_bounded",
    "project_dual",
    "solve_multiplier",
]
