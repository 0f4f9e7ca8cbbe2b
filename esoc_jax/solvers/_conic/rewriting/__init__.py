"""Writes scales, `smoothing` and `penalty` with plain cones and relaxed linear rows."""

from .penalty import Penalty, as_penalty
from .steps import Wishes, as_wishes, rewritten

__all__ = ["Penalty", "Wishes", "as_penalty", "as_wishes", "rewritten"]
