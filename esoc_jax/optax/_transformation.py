"""The transformation that keeps parameters in cones."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments.alignment import placed_like, whole_rows
from .._arguments.axes import from_last, from_the_end, to_last
from .._arguments.checks import as_real_array, floating_dtype
from .._base.extras import importing_extra
from .._base.shapes import Packed
from ..cones import Cone
from ..cones._overrides import as_seen_here
from ._fused import fused_step
from ._lattice import Lattice
from ._rounding import step_inside

with importing_extra("optax"):
    import optax


def keep_params_in(cone: Any, *, axis: int = -1) -> optax.GradientTransformation:
    """Changes updates so that the updated parameters lie in a cone. Chain it last.

    After `apply_updates`, `cone.contains` accepts the parameters, whatever their dtype and
    the updates'. The updates come back in the wider of the two. A leaf that
    `optax.partition` or `optax.selective_transform` hides from it is left alone.
    Schedule-free optimizers need the recipe in the manual's page on cones.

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
    cones = {}
    for path, leaf in jax.tree.leaves_with_path(cone, lambda each: isinstance(each, Cone)):
        if not isinstance(leaf, Cone):
            raise TypeError(
                f"cone{jax.tree_util.keystr(path)} is a {type(leaf).__name__}. Pass a cone "
                "from esoc_jax.cones there, or None to leave it free."
            )
        cones[_names(path)] = leaf

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        if params is None:
            raise ValueError(
                "params is None, but keep_params_in must see the parameters. Call "
                "optimizer.update(grads, state, params)."
            )
        values = {
            _names(path): a for path, a in jax.tree.leaves_with_path(params, _is_hidden)
        }
        for prefix in cones:
            is_hidden = any(_is_hidden(values.get(each, 0)) for each in _prefixes(prefix))
            if not is_hidden and not any(prefix in _prefixes(names) for names in values):
                raise ValueError(
                    f"cone has an entry at {'/'.join(prefix)}, where params has no array. "
                    f"Use one of {['/'.join(names) for names in values]}, or a prefix."
                )

        def project(path: jax.tree_util.KeyPath, change: Array) -> Array:
            names = _names(path)
            prefix = next((each for each in _prefixes(names) if each in cones), None)
            if prefix is None:
                return change
            name = "/".join(("params", *names))
            return _projected_change(cones[prefix], values[names], change, axis, name)

        return jax.tree.map_with_path(project, updates), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


def _names(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    """A path in which keys, attributes and indices are all alike."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _prefixes(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [names[:length] for length in range(len(names) + 1)]


def _is_hidden(leaf: object) -> bool:
    return leaf is None or isinstance(leaf, optax.MaskedNode)


def _projected_change(cone: Cone, old: Array, change: Array, axis: int, name: str) -> Array:
    old, change = as_real_array(old, name), as_real_array(change, "updates")
    axis = -1 if old.ndim <= 1 else from_the_end(axis, {name: old.shape})
    if old.ndim == 0 or old.shape[axis] != cone.dim:
        raise ValueError(
            f"{name} has shape {old.shape}, but its cone has dim {cone.dim}. A cone acts "
            "on the last axis, or on `axis`; to constrain only some parameters, pass a "
            "pytree of cones."
        )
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
