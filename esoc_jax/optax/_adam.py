"""Adam, projected in its own metric."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments.alignment import placed_like
from .._base.extras import importing_extra
from .._base.numerics import max_scale, widen
from ..cones import Cone
from ._placement import Placement
from ._transformation import projected_change

with importing_extra("optax"):
    import optax

_SHARE_OF_RANGE = 0.75  # of the scales' exponents; the rest is for the cone's own


def projected_adam(
    cone: Any,
    learning_rate: optax.ScalarOrSchedule,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
    eps_root: float = 0.0,
    mu_dtype: Any = None,
    *,
    nesterov: bool = False,
    axis: int = -1,
) -> optax.GradientTransformationExtraArgs:
    """Adam whose fixed points are the optima over a cone.

    Adam divides each entry of its step by a number of its own. The projection takes those
    numbers as its weights. After `apply_updates`, `cone.contains` accepts the parameters.

    Args:
        cone: As in `keep_params_in`. Each cone must have a weighted projection.
        learning_rate: As in `optax.adam`, like the five arguments that follow.
        b1: The decay of the mean gradient.
        b2: The decay of the mean squared gradient.
        eps: Added to the root of that mean.
        eps_root: Added under that root.
        mu_dtype: The dtype of the mean gradient.
        nesterov: Whether to use Nesterov's momentum.
        axis: As in `keep_params_in`.

    Returns:
        A transformation with the state of `optax.adam`. Its `update` needs `params`.

    Examples:
        >>> import optax
        >>> from esoc_jax.optax import projected_adam
        >>> optimizer, s = projected_adam(cones.SecondOrder(2), 1.0), jnp.array([1.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([3.0, -1.0]), optimizer.init(s), s)
        >>> print(optax.apply_updates(s, updates).round(3))
        [0.5 0.5]
    """
    adam = optax.adam(learning_rate, b1, b2, eps, eps_root, mu_dtype, nesterov=nesterov)
    placement = Placement(cone, axis, "projected_adam")

    def update(
        grads: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        updates, state = adam.update(grads, state, params)
        moments: Any = state[0]

        def step(cone: Cone, axis: int, old: Array, change: Array, nu: Array) -> Array:
            start = widen(old)
            decay, inner, outer = (jnp.asarray(a, start.dtype) for a in (b2, eps_root, eps))
            correction = 1 - decay ** moments.count.astype(start.dtype)
            weights = jnp.sqrt(nu.astype(start.dtype) / correction + inner) + outer
            wanted = start + change.astype(start.dtype)
            target = placed_like(_nearest(cone, wanted, weights, axis), old)
            rough = jnp.where(
                target == wanted, change, (target - start).astype(change.dtype)
            )
            return projected_change(cone, axis, old, rough)  # which mends the rounding

        return placement.map(step, params, updates, moments.nu), state

    return optax.GradientTransformationExtraArgs(adam.init, update)


@partial(jax.jit, static_argnums=3)
def _nearest(cone: Cone, s: Array, weights: Array, axis: int) -> Array:
    """Under jit, a gradient that is not finite spoils its vector and raises nothing."""
    return cone.project(s, axis=axis, weights=_within_range(weights, axis))


def _within_range(weights: Array, axis: int) -> Array:
    """The weights, with ratios that the projection takes.

    One that is far below the largest yields to it entirely, whatever its size. One whose
    mean square has overflowed gets no step from Adam, and so goes far above the others.
    """
    reach = max_scale(weights.dtype) ** _SHARE_OF_RANGE
    is_infinite = weights == jnp.inf
    finite = jnp.where(is_infinite, 0, weights)
    largest = jax.lax.stop_gradient(jnp.max(finite, axis, keepdims=True, initial=0))
    shares = finite / jnp.where(largest == 0, 1, largest)
    return jnp.where(is_infinite, reach, jnp.maximum(shares, reach**-3))
