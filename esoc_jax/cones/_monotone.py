"""The monotone extended second order cone, and its dual."""

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms import Operands, Part
from .._algorithms.monotone import MONOTONE
from .._base.numerics import power_of_two_scale, row_max, row_sum, widen
from .._functions.derivative import run_differentiably
from .._functions.membership import Tolerance, is_member, tolerances
from ._blocks import BlockKind, Blocks, one_block
from ._extended import PairCone


class MonotoneExtendedSecondOrder(PairCone):
    r"""$\{[x, u] : x_1 \ge \dots \ge x_p \ge \|u\|\}$, with `dim = p + q`.

    Its dual holds the `[y, v]` whose partial sums of `y` are nonnegative, with a total
    of at least $\|v\|$.

    Args:
        p: The length of `x`, at least 1.
        q: The length of `u`.
        implementation: As in `esoc.project`.

    Examples:
        >>> print(cones.MonotoneExtendedSecondOrder(3, 1).project([5.0, 7.0, 1.0, 3.0]))
        [6. 6. 2. 2.]

    References:
        Ferreira, Gao and Németh, arXiv:2102.02040.
    """

    def __init__(self, p: int, q: int, *, implementation: str | None = None) -> None:
        super().__init__(p, q, implementation=implementation)
        if self.p >= 2**24:
            raise ValueError(f"p is {p}, too many to count in float32. Keep it below 2^24.")

    def _project(self, s: Array, dual: bool) -> Array:
        part: Part = "dual" if dual else "primal"
        results = run_differentiably(self._solve(MONOTONE, part), Operands((widen(s),)))
        return getattr(results, part)[0].astype(s.dtype)

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        x, u = s[..., : self.p], s[..., self.p :]
        rtol, atol = tolerances(s.dtype, self.q, rtol, atol)
        if not dual:
            ordered = widen(x[..., :-1]) + atol >= widen(x[..., 1:]) * (1 - rtol)
            return ordered.all(-1) & is_member(
                False, 1, Operands((x[..., -1:], u)), rtol, atol
            )
        # Each partial sum may be off by rtol times the size of its terms.
        finite = jnp.where(jnp.isinf(s), 0, widen(s))
        scale, _ = power_of_two_scale(row_max(jnp.abs(finite)))
        y = widen(x) * scale
        room = y * jnp.where(y > 0, 1 + rtol, 1 - rtol) + atol * scale
        sums = lax.associative_scan(jnp.add, room, axis=y.ndim - 1)
        r = jnp.sqrt(row_sum(jnp.square(widen(u) * scale)))[..., 0]
        return (sums >= 0).all(-1) & (sums[..., -1] >= r * (1 - rtol)) & (r < jnp.inf)

    def _blocks(self) -> Blocks:
        return one_block(BlockKind.MONOTONE, self.p, self.q)
