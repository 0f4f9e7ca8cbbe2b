"""Equation (1), by the paper's methods and the library's own."""

from .solve import Root, solve_multiplier

__all__ = ["Root", "solve_multiplier"]
