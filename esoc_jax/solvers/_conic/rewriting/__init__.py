"""Writes `smoothing` and `penalty` on any cone with relaxed equations and inequalities."""

from .request import Wishes, as_wishes, rewritten

__all__ = ["Wishes", "as_wishes", "rewritten"]
