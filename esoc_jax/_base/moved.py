"""Tells the user that JAX has moved something undocumented that the library reads."""

import functools
import warnings

import jax


@functools.cache
def warn_moved(name: str, cost: str) -> None:
    """Once for each name."""
    warnings.warn(
        f"esoc-jax cannot read `{name}` in JAX {jax.__version__}. Results are still right, "
        f"but {cost}. Upgrade esoc-jax, or install an older JAX.",
        RuntimeWarning,
        stacklevel=2,
    )
