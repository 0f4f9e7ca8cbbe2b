"""The methods of `solve_conic`, and the choice among them."""

from .method import Options, Request, Result
from .table import as_request, invert, polished, solve

__all__ = [
    "Options",
    "Request",
    "Result",
    "as_request",
    "invert",
    "polished",
    "solve",
]
