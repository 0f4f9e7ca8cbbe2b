"""The method "newton"."""

from .method import Newton

__all__ = ["Newton"]
