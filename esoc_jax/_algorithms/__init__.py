"""What is computed, in plain JAX. Nothing here knows of the public API."""

from .operation import Operands, Operation, Part, Point, Results, RowFunction, Task

__all__ = ["Operands", "Operation", "Part", "Point", "Results", "RowFunction", "Task"]
