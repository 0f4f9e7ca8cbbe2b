"""Fused kernels for GPU and TPU."""

from .kernels import check_size, obstacle, run, serves

__all__ = ["check_size", "obstacle", "run", "serves"]
