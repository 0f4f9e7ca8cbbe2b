"""Fused kernels for GPU and TPU."""

from .kernels import (
    check_size,
    is_supported_gpu,
    obstacle,
    run,
    serves,
    suits_gpu,
    suits_host,
)

__all__ = [
    "check_size",
    "is_supported_gpu",
    "obstacle",
    "run",
    "serves",
    "suits_gpu",
    "suits_host",
]
