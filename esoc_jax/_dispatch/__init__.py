"""How a call reaches a kernel: the primitive, its partitioning, and the choice."""

from .choice import check_implementation, default_implementation, implementations, resolve
from .primitive import run

__all__ = [
    "check_implementation",
    "default_implementation",
    "implementations",
    "resolve",
    "run",
]
