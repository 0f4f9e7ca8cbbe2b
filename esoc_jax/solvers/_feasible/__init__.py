"""Projects many points onto one set."""

from .feasible_set import FeasibleSet

__all__ = ["FeasibleSet"]
