"""Complementarity problems over a cone."""

from .solve import solve_complementarity

__all__ = ["solve_complementarity"]
