"""The methods of `solve_conic`, and the choice among them."""

from .method import Options, Request
from .table import as_request, invert, polished, solve

__all__ = ["Options", "Request", "as_request", "invert", "polished", "solve"]
