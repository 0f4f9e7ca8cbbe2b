"""What is computed, in plain JAX. Nothing here knows of devices or of the public API."""

from .operations import Kind, Operands, Operation, Part, Point, Results, RowFunction

__all__ = ["Kind", "Operands", "Operation", "Part", "Point", "Results", "RowFunction"]
