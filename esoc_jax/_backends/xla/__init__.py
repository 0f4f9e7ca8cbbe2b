"""The kernels in plain JAX, for any platform."""

from .kernels import has_loop, run

__all__ = ["has_loop", "run"]
