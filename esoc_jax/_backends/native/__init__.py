"""The C++ kernel for CPUs."""

from .library import CONIC_TARGET, is_ready_or_warn, load, obstacle, run, serves

__all__ = ["CONIC_TARGET", "is_ready_or_warn", "load", "obstacle", "run", "serves"]
