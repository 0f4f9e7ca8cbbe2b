"""Tries a GPU kernel on the device at hand before it becomes the default there."""

from .verdicts import passes, withdraw

__all__ = ["passes", "withdraw"]
