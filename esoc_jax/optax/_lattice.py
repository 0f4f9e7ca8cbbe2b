"""The points that adding a step to an array can reach, once both have been rounded.

Where the step nearly cancels the array they are far apart, and the nearest one to a point
of a cone may be well outside it.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base.numerics import to_bits, widen, working_dtype
from .._base.shapes import Packed


def _rounded(a: Array, dtype: np.dtype) -> Array:
    """The barrier stops XLA from keeping the digits that the dtype has no room for."""
    return a if a.dtype == dtype else lax.optimization_barrier(a.astype(dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lattice:
    origin: Packed
    step_dtype: np.dtype = field(metadata={"static": True})  # at least as wide as origin's

    def add(self, step: Packed) -> Packed:
        """The sum before it is rounded, or as near to that as a float comes."""
        wide = working_dtype(self.step_dtype)
        return self.origin.astype(wide) + step.astype(wide)

    def as_stored(self, target: Packed) -> Packed:
        return _rounded(target, self.origin.dtype)

    def reached_by(self, step: Packed) -> Packed:
        return self.as_stored(_rounded(self.add(step), self.step_dtype))

    def nearest_step(self, target: Packed) -> Packed:
        """An infinite entry cannot move, and gets no step."""
        wide = working_dtype(self.step_dtype)
        step = target.astype(wide) - self.origin.astype(wide)
        return _rounded(jnp.where(jnp.isinf(self.origin), 0, step), self.step_dtype)

    def grid_near(self, target: Packed) -> Packed:
        """Twice the spacing of the steps that end near the target: a tie may skip one."""
        size = jnp.abs(widen(self.nearest_step(target)))
        size = jnp.minimum(size, float(jnp.finfo(self.step_dtype).max))
        digits = jnp.finfo(size.dtype).nmant
        power = lax.bitcast_convert_type(to_bits(size) >> digits << digits, size.dtype)
        return 2 * float(jnp.finfo(self.step_dtype).eps) * power

    def directed_step(self, target: Packed, rises: ArrayLike) -> Packed:
        """Reaches at least the target where `rises`, and elsewhere errs towards zero."""
        target = self.as_stored(target)
        step = self.nearest_step(target)
        reached, upward = self.reached_by(step), rises | (target < 0)
        misses = jnp.where(upward, reached < target, reached > target)
        bits = to_bits(step)
        beyond = jnp.where(upward == (bits >= 0), bits + 1, bits - 1)
        return jnp.where(misses, lax.bitcast_convert_type(beyond, step.dtype), step)
