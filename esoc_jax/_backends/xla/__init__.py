"""The kernels in plain JAX, for any platform."""

from .kernels import has_loop, run, run_in_lockstep

__all__ = ["has_loop", "run", "run_in_lockstep"]
