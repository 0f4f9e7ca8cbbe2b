"""The table of the families that options select. The monotone cone names its own."""

from .._arguments import Operands
from .bounded import BOUNDED
from .elliptic import ELLIPTIC, SMOOTHED_ELLIPTIC
from .exact import EXACT
from .family import Family
from .smoothed import SMOOTHED

FAMILIES = (EXACT, BOUNDED, SMOOTHED, ELLIPTIC, SMOOTHED_ELLIPTIC)
_BY_OPTIONS = {frozenset(family.options): family for family in FAMILIES}


def family_of(at: Operands) -> Family:
    return _BY_OPTIONS[frozenset(at.options) - {"slopes"}]
