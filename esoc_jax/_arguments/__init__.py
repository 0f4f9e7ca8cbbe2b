"""Whether the input is good, and lined up as the kernels need it."""

from .operands import Operands, Point
from .passage import aligned, attach, read

__all__ = ["Operands", "Point", "aligned", "attach", "read"]
