"""The kernel for NVIDIA GPUs, in Mosaic GPU."""

from .kernel import run

__all__ = ["run"]
