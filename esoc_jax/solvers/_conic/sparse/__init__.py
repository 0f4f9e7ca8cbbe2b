"""The method "clarabel": callbacks into Clarabel, and into SciPy for derivatives."""

from .callbacks import candidate, solve_linearized

__all__ = ["candidate", "solve_linearized"]
