"""The kernels for NVIDIA GPUs, in Mosaic GPU."""

from .kernel import run
from .products import run_on_factors

__all__ = ["run", "run_on_factors"]
