"""Convex quadratic problems over a cone."""

from .solve import solve_conic

__all__ = ["solve_conic"]
