"""Convex cones as values. Each acts on packed vectors of shape `(..., dim)`."""

from ._base import Cone
from ._extended import ExtendedSecondOrder, SecondOrder
from ._linear import Nonnegative, Zero
from ._monotone import MonotoneExtendedSecondOrder
from ._product import Product

__all__ = [
    "Cone",
    "ExtendedSecondOrder",
    "MonotoneExtendedSecondOrder",
    "Nonnegative",
    "Product",
    "SecondOrder",
    "Zero",
]
