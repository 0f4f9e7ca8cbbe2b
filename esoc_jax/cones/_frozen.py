"""The module that pickles name for a frozen cone."""

from ._base import Frozen
from ._constant import Constant as _Constant

__all__ = ["Frozen", "_Constant"]
