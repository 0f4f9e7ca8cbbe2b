"""Whether rows are in the cone or its dual, allowing for rounding."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._base.numerics import slope_in_range, widen, working_dtype
from ..._base.shapes import Bool, PerW, PerZ, Scalar
from ..layout import Layout
from ..operation import Operands, Operation, Results


def default_tolerances(dtype: DTypeLike, q: int) -> tuple[float, float]:
    """What rounding and underflow can do to an entry, and to a norm of q more."""
    stored, working = jnp.finfo(dtype), jnp.finfo(working_dtype(dtype))
    rtol = 2 * float(stored.eps) + 14 * float(working.eps)
    return rtol, (1 + q**0.5) * max(float(stored.smallest_subnormal), float(working.tiny))


def contains_rows(
    layout: Layout,
    dual: bool,
    x: PerZ,
    u: PerW,
    slopes: PerZ | None,
    rtol: Scalar | float,
    atol: Scalar | float,
) -> Bool[Array, "*batch 1"]:
    r, scale, _ = layout.scaled_norm([widen(u)])
    # Each of x and ‖u‖ may be off by atol.
    needed = r * (1 - rtol) - atol * scale
    room = widen(x) * scale + atol * scale
    holds = (widen(x) >= -atol) & (r < jnp.inf)
    if slopes is not None:
        slopes = jnp.expand_dims(slopes, range(x.ndim - slopes.ndim))
        room = room * slopes if dual else room / slopes
        holds &= slope_in_range(slopes)
    holds &= (layout.sum(room) if dual else room) >= needed
    return layout.max(jnp.where(holds, 0, jnp.ones_like(room))) == 0


def contains(layout: Layout, operation: Operation, at: Operands) -> Results:
    x, u, slopes = operation.unpacked(at)
    tolerances = default_tolerances(layout.stored_dtype(x), u.shape[-1])
    return Results(value=contains_rows(layout, operation.negate, x, u, slopes, *tolerances))
