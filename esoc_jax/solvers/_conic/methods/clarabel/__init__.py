"""The method "clarabel"."""

from .traced import Clarabel

__all__ = ["Clarabel"]
