"""Equations and inequalities that are smoothed or soft: the only kinds that methods see.

A *smoothed* inequality has s y = smoothing² in place of s y = 0. A *soft* row has |y| at
most its limit. Once y is at the limit, the slack s = b - Ax leaves the cone. In both
vectors a zero leaves the row as it was.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.shapes import Bool, Scalar
from ...cones import Cone
from ...cones._ramp import smoothed_ramp
from .._common import largest, quotient
from .matrices import Vector

_CLEARANCE = 8  # in eps


class Relaxation(NamedTuple):
    smoothing: Vector | None = None
    limits: Vector | None = None

    @property
    def exists(self) -> bool:
        return self.is_smoothed or self.limits is not None

    @property
    def is_smoothed(self) -> bool:
        return self.smoothing is not None

    @property
    def is_soft(self) -> Bool[Array, " m"] | np.bool_:
        return np.False_ if self.limits is None else self.limits > 0

    @property
    def is_relaxed(self) -> Bool[Array, " m"] | np.bool_:
        return (
            self.is_soft if self.smoothing is None else self.is_soft | (self.smoothing > 0)
        )

    def pulls(self, size: Scalar) -> list[Scalar]:
        """The multiplier that the barrier gives a slack of this size, if there is one."""
        return [] if self.smoothing is None else [largest(self.smoothing) ** 2 / size]

    def grown(self, primal: Scalar, dual: Scalar) -> tuple[Scalar, Scalar]:
        """Units of s and y, as no product s y is less than the smoothing's square."""
        if self.smoothing is None:
            return primal, dual
        growth = jnp.maximum(largest(self.smoothing) / jnp.sqrt(primal) / jnp.sqrt(dual), 1)
        return growth * primal, growth * dual

    def without_widths(self, cone: Cone, b: Vector) -> Vector:
        """The last row of each curved cone holds only the smoothing, and so no data."""
        rows = cone._rows()
        is_last = np.roll(rows.starts_factor, -1) & ~rows.entrywise
        return jnp.where(is_last, 0, b) if self.is_smoothed else b

    def exact_if(self, condition: Bool[Array, ""]) -> "Relaxation":
        if self.smoothing is None:
            return self
        return self._replace(smoothing=jnp.where(condition, 0, self.smoothing))

    def in_units(self, of_y: Array | float, of_s: Array | float) -> "Relaxation":
        smoothing, limits = self
        if smoothing is not None:
            smoothing = smoothing / of_y**0.5 / of_s**0.5
        if limits is not None:
            info = jnp.finfo(limits.dtype)
            scaled = jnp.clip(limits / of_y, float(info.tiny), float(info.max) / 4)
            limits = jnp.where(limits > 0, scaled, 0)
        return Relaxation(smoothing, limits)

    def into_cone(self, cone: Cone, s: Vector) -> Vector:
        """The slack, with the violations of soft rows added."""
        if self.limits is None:
            return s
        least = self._least_slack()
        mended = jnp.where((cone._rows().rigidity == 0) & (s > least), s, least)
        return jnp.where(self.is_soft, mended, s)

    def price(self, cone: Cone, s: Vector) -> Scalar | float:
        """Of the violations."""
        if self.limits is None:
            return 0.0
        s = jnp.where(self.is_soft, s, 0)
        return jnp.sum(self.limits * jnp.abs(self.into_cone(cone, s) - s))

    def clear_of_limits(self, cone: Cone, v: Vector, is_violated: Array) -> Vector:
        """y - s, so far to its own side of each limit that rounding cannot change sides."""
        assert self.limits is not None
        least = self._least_slack()
        clearance = _CLEARANCE * float(jnp.finfo(v.dtype).eps) * (self.limits + least)
        sign = jnp.where((cone._rows().rigidity > 0) & (v < 0), -1, 1).astype(v.dtype)
        past = jnp.maximum(sign * v, self.limits - least + clearance)
        short = jnp.minimum(sign * v, self.limits - least - clearance)
        return jnp.where(self.is_soft, sign * jnp.where(is_violated, past, short), v)

    def _least_slack(self) -> Vector:
        assert self.limits is not None
        if self.smoothing is None:
            return jnp.zeros_like(self.limits)
        return self.smoothing * quotient(self.smoothing, self.limits)


class Splitter(NamedTuple):
    """Splits v into y - s. Without a relaxation, they are its parts in the two cones."""

    cone: Cone
    relaxation: Relaxation

    def in_units(self, of_y: Array | float, of_s: Array | float) -> "Splitter":
        """For units that leave the cone as it is."""
        return Splitter(self.cone, self.relaxation.in_units(of_y, of_s))

    def multipliers(self, v: Vector) -> Vector:
        y = self._smoothed(v, self.cone._nearest_in_dual(v))
        limits = self.relaxation.limits
        if limits is None:
            return y
        return jnp.where(self._is_at_limit(y), jnp.where(y > 0, limits, -limits), y)

    def slacks(self, v: Vector, y: Vector | None = None) -> Vector:
        """Given y, this saves a projection, and s then has the rounding error of y."""
        exact = self.cone._nearest(-v) if y is None else y - v
        s, limits = self._smoothed(-v, exact), self.relaxation.limits
        if limits is None:
            return s
        y = self._smoothed(v, exact + v) if y is None else y
        return jnp.where(self._is_at_limit(y), jnp.where(y > 0, limits, -limits) - v, s)

    def _is_at_limit(self, y: Vector) -> Bool[Array, " m"]:
        assert self.relaxation.limits is not None
        return self.relaxation.is_soft & (jnp.abs(y) >= self.relaxation.limits)

    def _smoothed(self, v: Vector, exact: Vector) -> Vector:
        smoothing = self.relaxation.smoothing
        if smoothing is None:
            return exact
        ramp = smoothed_ramp(v, jnp.where(smoothing > 0, smoothing, 1))
        return jnp.where(smoothing > 0, ramp, exact)
