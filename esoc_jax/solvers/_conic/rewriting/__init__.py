"""Writes `smoothing` and `penalty` on any cone with relaxed equations and inequalities."""

from .steps import rewritten
from .wishes import Penalty, Wishes, as_penalty, as_wishes

__all__ = ["Penalty", "Wishes", "as_penalty", "as_wishes", "rewritten"]
