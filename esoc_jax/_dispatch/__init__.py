"""How a call reaches a kernel: the primitive, its partitioning, and the choice."""

from .choice import check_implementation, implementations
from .primitive import run

__all__ = ["check_implementation", "implementations", "run"]
