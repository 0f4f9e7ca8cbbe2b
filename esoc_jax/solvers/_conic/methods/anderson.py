"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._common import select

MEMORY = 8  # recent steps
_DAMPING_POWER = 0.75  # of eps


def _solve_definite(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan. A LAPACK call costs more at this size, and wakes its threads."""

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k]
        return (table - jnp.outer(table[:, k], row)).at[k].set(row)

    return lax.fori_loop(0, len(rhs), eliminate, jnp.column_stack([matrix, rhs]))[:, -1]


class Anderson(NamedTuple):
    images: Array  # differences of recent images, one in each row
    residuals: Array  # and of their residuals
    last_image: Array
    last_residual: Array
    seen: Array  # images since the last reset

    @classmethod
    def start(cls, point: Array) -> "Anderson":
        memory = jnp.zeros_like(point, shape=(MEMORY, point.size))
        return cls(memory, memory, point, point, jnp.zeros_like(point, jnp.int32, ()))

    def propose(self, point: Array, image: Array) -> tuple[Array, "Anderson"]:
        """The next point to try, given that the map took `point` to `image`."""
        residual = image - point
        size = jnp.linalg.norm(residual)
        # The plain iteration never lets the residual grow. If it grew, go back.
        failed = (self.seen > 1) & ~(size <= jnp.linalg.norm(self.last_residual))

        scale = jnp.linalg.norm(residual - self.last_residual)
        known = (self.seen > 0) & (scale > 0)
        weight = jnp.where(known & ~failed, 1 / jnp.where(known, scale, 1), 0)

        def remember(memory: Array, difference: Array) -> Array:
            return memory.at[self.seen % MEMORY].set(difference * weight)

        images = remember(self.images, image - self.last_image)
        residuals = remember(self.residuals, residual - self.last_residual)
        fresh = jnp.arange(MEMORY, dtype=jnp.int32) <= self.seen  # since the last reset
        gram = jnp.where(jnp.outer(fresh, fresh), residuals @ residuals.T, 0)
        # Damping by the images' size bounds the jump when there is no fixed point.
        eps = float(jnp.finfo(point.dtype).eps)
        damping = eps**_DAMPING_POWER * (1 + jnp.sum(images**2, axis=1))
        mix = _solve_definite(
            gram + jnp.diag(damping), jnp.where(fresh, residuals @ residual, 0)
        )
        proposal = image - mix @ images
        seen = jnp.where(failed, 0, self.seen + 1)
        return (
            select(failed, self.last_image, proposal),
            Anderson(images, residuals, image, residual, seen),
        )
