"""Fused kernels for GPU and TPU."""

from .hosts import is_ampere_or_later, obstacle, obstacle_on_host
from .kernels import MAX_WIDTH, check_size, run, serves, suits_gpu

__all__ = [
    "MAX_WIDTH",
    "check_size",
    "is_ampere_or_later",
    "obstacle",
    "obstacle_on_host",
    "run",
    "serves",
    "suits_gpu",
]
