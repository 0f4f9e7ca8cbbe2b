"""Row-wise kernels behind one JAX primitive. They know nothing of the public API."""

from .choice import check_implementation, implementations
from .operations import Operands, Operation, Part, Point, Results, RowFunction
from .primitive import run

__all__ = [
    "Operands",
    "Operation",
    "Part",
    "Point",
    "Results",
    "RowFunction",
    "check_implementation",
    "implementations",
    "run",
]
