"""The transformation that keeps parameters in cones."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments.alignment import placed_like, whole_rows
from .._arguments.arrays import floating_dtype
from .._arguments.axes import from_last, to_last
from .._base.extras import importing_extra
from .._base.shapes import Packed
from ..cones import Cone
from ..cones._overrides import as_seen_here
from ._fused import fused_step
from ._lattice import Lattice
from ._placement import Placement
from ._rounding import step_inside

with importing_extra("optax"):
    import optax


def keep_params_in(cone: Any, *, axis: int = -1) -> optax.GradientTransformationExtraArgs:
    """Changes updates so that the updated parameters lie in a cone. Chain it last.

    After `apply_updates`, `cone.contains` accepts the parameters, whatever their dtype and
    the updates'. The updates come back in the wider of the two. A leaf that
    `optax.partition` or `optax.selective_transform` hides from it is left alone.
    Masks stay masks. The manual's optimizer reference says which optimizers it suits.

    The step ends within a few roundings of the projection, measured at the largest update
    or parameter in the vector. In the monotone cone, entries that start below zero cannot
    always reach equal values. A pool of them that projects to less than their own rounding
    may sink, at most to zero.

    Args:
        cone: One cone for every array, or a pytree of cones that is a prefix of the
            parameters. `None` leaves a part free, and so does a key that a dict omits.
            A dict may also name attributes, or list indices, of a Flax or Equinox
            model.
        axis: The axis of each array that its cone acts on: 0 for the columns of a Dense
            kernel. An array with one axis is always one vector.

    Returns:
        A transformation with no state. Its `update` needs `params`.

    Examples:
        >>> import optax
        >>> from esoc_jax.optax import keep_params_in
        >>> keep = keep_params_in({"s": cones.SecondOrder(2)})
        >>> optimizer = optax.chain(optax.sgd(1.0), keep)
        >>> params = {"s": jnp.array([1.0, 0.0]), "bias": jnp.array(0.0)}
        >>> grads = {"s": jnp.array([1.0, -4.0]), "bias": jnp.array(1.0)}
        >>> updates, _ = optimizer.update(grads, optimizer.init(params), params)
        >>> print(*optax.apply_updates(params, updates).values())
        -1.0 [2. 2.]
    """
    placement = Placement(cone, axis, "keep_params_in")

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        return placement.map(projected_change, params, updates), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


def projected_change(cone: Cone, axis: int, old: Array, change: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        old, dtype = old.astype(floating_dtype(old)), floating_dtype(old, change)
    cone._check_for(old.dtype)
    return _step(
        cone, Lattice(old, dtype), jnp.broadcast_to(change, old.shape).astype(dtype), axis
    )


@partial(jax.jit, static_argnums=3)
def _step(cone: Cone, lattice: Lattice, change: Packed, axis: int) -> Packed:
    given = lattice.origin
    lattice, change = jax.tree.map(
        lambda a: whole_rows(to_last(a, axis)), (lattice, placed_like(change, given))
    )
    cone = as_seen_here(cone)._along(axis)
    step = fused_step(cone, lattice, change)
    if step is None:
        step = _step_in_stages(cone, lattice, change)
    return placed_like(from_last(step, axis), given)


def _step_in_stages(cone: Cone, lattice: Lattice, change: Packed) -> Packed:
    wanted = lattice.add(change)
    target = cone._nearest(wanted)
    step = jnp.where(target == wanted, change, lattice.nearest_step(target))
    fixed: Any = jax.lax.stop_gradient((cone, lattice, wanted, target, step))
    cone, lattice, wanted, target, rough = fixed
    careful = step_inside(cone, lattice, target, False)
    if wanted.dtype == lattice.origin.dtype:
        # The target needs no rounding, so an entry is off only where its step was rounded.
        keeps = lattice.reached_by(careful) == lattice.reached_by(rough)
    else:  # rounding in a chosen direction is biased, so it is kept for rows that need it
        keeps = cone._contains(lattice.reached_by(rough), False, None, None)[..., None]
    return jnp.where(keeps, step, careful + (step - rough))
