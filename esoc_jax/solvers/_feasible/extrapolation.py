"""Anderson acceleration with a short memory, in steps that fuse across a batch.

Splitting's has a long one, whose small linear solves would here gain little.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Int
from .columns import Columns, dots

_MEMORY = 2  # rounds
_DAMPING_POWER = 0.75  # of eps


class History(NamedTuple):
    images: tuple[Columns, ...]  # of the latest rounds, the newest first
    residuals: tuple[Columns, ...]
    seen: Int[Array, "1 members"]  # since the last reset

    @classmethod
    def start(cls, point: Columns) -> "History":
        zeros = (jnp.zeros_like(point),) * _MEMORY
        return cls(zeros, zeros, jnp.zeros((1, point.shape[1]), jnp.int32))

    def propose(self, point: Columns, image: Columns) -> tuple[Columns, "History"]:
        """The next point to try, given that a round took `point` to `image`."""
        residual, proposal = image - point, image
        damping = float(jnp.finfo(point.dtype).eps) ** _DAMPING_POWER
        # Gram-Schmidt on the residuals' differences, which the images' follow.
        basis: list[tuple[Array, Array, Array]] = []
        for age in range(_MEMORY):
            move, change = image - self.images[age], residual - self.residuals[age]
            for other_move, other_change, weight in basis:
                share = weight * dots(other_change, change)
                move, change = move - share * other_move, change - share * other_change
            # The damping bounds the jump when there is no fixed point.
            size = dots(change, change) + damping * dots(move, move)
            weight = jnp.where((age < self.seen) & (size > 0), 1 / size, 0)
            proposal -= weight * dots(change, residual) * move
            basis.append((move, change, weight))
        # The plain iteration never lets the residual grow. If it grew, go back.
        last = self.residuals[0]
        has_failed = (self.seen > 1) & ~(dots(residual, residual) <= dots(last, last))
        return jnp.where(has_failed, self.images[0], proposal), History(
            (image, *self.images[:-1]),
            (residual, *self.residuals[:-1]),
            jnp.where(has_failed, 0, self.seen + 1),
        )
