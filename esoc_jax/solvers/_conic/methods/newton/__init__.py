"""The method "newton"."""

from .method import Newton, iterate

__all__ = ["Newton", "iterate"]
