"""The C++ kernel for CPUs."""

from .library import is_ready_or_warn, load, obstacle, run, serves

__all__ = ["is_ready_or_warn", "load", "obstacle", "run", "serves"]
