"""Calls to Clarabel, and the method "clarabel" where there is no kernel."""

from .traced import ClarabelWithoutKernel

__all__ = ["ClarabelWithoutKernel"]
