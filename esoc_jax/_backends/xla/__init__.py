"""The kernels in plain JAX, for any platform."""

from .kernels import has_loop, run, run_in_lockstep, run_with_loops
from .tiny import is_tiny

__all__ = ["is_tiny", "has_loop", "run", "run_in_lockstep", "run_with_loops"]
