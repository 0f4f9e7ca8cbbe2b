"""Differentiable solvers for problems over the cones of `esoc_jax.cones`."""

from .._base.extras import importing_extra

with importing_extra("solvers"):
    from ._complementarity import solve_complementarity
    from ._conic import solve_conic
    from ._feasible import FeasibleSet

from ._solution import ComplementaritySolution, ConicSolution, FeasiblePoint, Reason, Status

__all__ = [
    "ComplementaritySolution",
    "ConicSolution",
    "FeasiblePoint",
    "FeasibleSet",
    "Reason",
    "Status",
    "solve_complementarity",
    "solve_conic",
]
