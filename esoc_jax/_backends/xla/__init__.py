"""The kernels in plain JAX, for any platform."""

from .kernels import has_loop, run, run_in_lockstep, run_with_loops

__all__ = ["has_loop", "run", "run_in_lockstep", "run_with_loops"]
