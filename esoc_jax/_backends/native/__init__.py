"""The C++ kernel for CPUs."""

from .library import is_ready_or_warn, load, obstacle, run

__all__ = ["is_ready_or_warn", "load", "obstacle", "run"]
