"""The method "interior_point", where the C++ solver cannot run."""

from .method import InteriorPoint

__all__ = ["InteriorPoint"]
