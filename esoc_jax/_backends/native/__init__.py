"""The C++ kernel for CPUs."""

from .factor_table import BLOCK, run_on_factors
from .library import CONIC_TARGET, is_ready_or_warn, load, obstacle, run, set_host

__all__ = [
    "BLOCK",
    "run_on_factors",
    "CONIC_TARGET",
    "is_ready_or_warn",
    "load",
    "obstacle",
    "run",
    "set_host",
]
