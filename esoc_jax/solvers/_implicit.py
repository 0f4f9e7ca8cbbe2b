"""Derivatives of a solution from the equations that it solves.

A problem that failed has zero derivatives of every order, so its NaNs reach no shared
parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.settings import Settings
from .._base.shapes import Bool, Scalar
from ._common import select, stop_gradient
from ._linear import Linear, Vector
from ._traced import programs_in

T = TypeVar("T")


class System(Protocol):
    """A pytree whose arrays are the parameters of `residual(root) = 0`."""

    def residual(self, root: Vector) -> Vector: ...

    def outputs(self, root: Vector) -> Any: ...

    def polished(self, root: Vector, solved: Bool[Array, ""]) -> Vector:
        """A root that names the right active set. It is not differentiated."""

    def unmasked(self, masked: Any, whole: Any) -> Any:
        """`masked`, with the parts of `whole` that the system shields from NaNs itself.

        Both have its structure. A mask would copy such a part for each problem of a batch.
        """

    def solve(self, root: Vector, rhs: Vector, *, transpose: bool) -> Vector:
        """Inverts the residual's Jacobian. It is not differentiated."""


class _Found(NamedTuple):
    """What the iteration found. It is a constant to differentiation."""

    root: Vector
    outputs: Any
    solved: Bool[Array, ""]
    settings: tuple[object, ...]
    is_polished: bool = False


def with_derivatives(
    system: System, root: Vector, outputs: T, solved: Array, *, reverse_only: bool = False
) -> tuple[Vector, T]:
    """The root, and `outputs` to the bit, with the derivatives of `system.outputs`."""
    found = _Found(root, outputs, solved, tuple(Settings.current()))
    at_root = _in_reverse if reverse_only else _in_both_modes
    return at_root(system, stop_gradient(found))


def with_stationary_derivative(
    function: Callable[..., Scalar],
    value: Scalar,
    system: System,
    solved: Array,
    *point: Any,
) -> Scalar:
    """`value`, with the derivative of `function(system, *point)` in the system alone.

    That is right for a function that is stationary at the point, even where the point has
    no derivative. The point's own derivatives give those of second order.
    """
    fixed = stop_gradient((value, solved)), function, tuple(Settings.current())
    return _stationary(system, point, *fixed)


def _if_solved(solved: Array, tree: T) -> T:
    """Masking on the way in and on the way out stops NaNs in both modes."""
    return jax.tree.map(lambda a: jnp.where(solved, a, 0), tree)


def _prepared(system: System, found: _Found) -> tuple[System, _Found]:
    """For a rule, whose own derivatives are those of second order."""
    if not found.is_polished:
        root = stop_gradient(system).polished(found.root, found.solved)
        found = found._replace(root=root, is_polished=True)
    return _gated(system, found.solved), found


def _gated(system: System, solved: Array) -> System:
    parameters = eqx.filter(system, eqx.is_inexact_array)
    gated = select(solved, parameters, lax.stop_gradient(parameters))
    return system.unmasked(eqx.combine(gated, system), system)


def _inverse_times(
    apply: Linear, rhs: Vector, system: System, root: Vector, *, transpose: bool = False
) -> Vector:
    """`apply` is the Jacobian or its transpose, and gives the solve its own derivatives."""
    # JAX's rule for the solve, or for its transpose, fails if the right-hand side is a
    # constant. So both are made to depend on the root.
    one = 1 + 0 * root
    if any(program.axes for program in programs_in(system)):
        # Or the solve would take its intermediate values, whose types vary, as operands.
        apply = jax.checkpoint(apply)
    system, root = stop_gradient((system, root))
    return one * lax.custom_linear_solve(
        apply,
        one * rhs,
        lambda _, rhs: system.solve(root, rhs, transpose=transpose),
        lambda _, rhs: system.solve(root, rhs, transpose=not transpose),
    )


@eqx.filter_custom_jvp
def _in_both_modes(system: System, found: _Found) -> tuple[Vector, Any]:
    return found.root, found.outputs


@_in_both_modes.def_jvp
def _push_forward(primals: tuple[System, _Found], tangents: Any) -> Any:
    with Settings(*primals[1].settings).restored():  # type: ignore[arg-type]
        system, found = _prepared(*primals)
        root, outputs = _in_both_modes(system, found)
        change = system.unmasked(_if_solved(found.solved, tangents[0]), tangents[0])
        _, push = eqx.filter_jvp(lambda s: s.residual(root), (system,), (change,))
        d_root = _inverse_times(
            lambda tangent: jax.jvp(system.residual, (root,), (tangent,))[1],
            _if_solved(found.solved, jnp.zeros_like(root) if push is None else -push),
            system,
            root,
        )
        _, d_outputs = eqx.filter_jvp(
            lambda s, r: s.outputs(r), (system, root), (change, d_root)
        )
        d_outputs = jax.tree.map(
            lambda a, da: jnp.zeros_like(a) if da is None else da, outputs, d_outputs
        )
        return (root, outputs), _if_solved(found.solved, (d_root, d_outputs))


@eqx.filter_custom_jvp
def _stationary(system: System, point: Any, found: tuple[Scalar, Array], *_: Any) -> Scalar:
    return found[0]


@_stationary.def_jvp
def _push_with_point_held(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    system, point, (value, solved), function, settings = primals
    with Settings(*settings).restored():
        system, point = _gated(system, solved), _if_solved(solved, point)
        change = system.unmasked(_if_solved(solved, tangents[0]), tangents[0])
        _, push = eqx.filter_jvp(lambda s: function(s, *point), (system,), (change,))
        push = jnp.zeros_like(value) if push is None else _if_solved(solved, push)
        return _stationary(*primals), push


@eqx.filter_custom_vjp
def _in_reverse(system: System, found: _Found) -> tuple[Vector, Any]:
    """For a system that holds a `custom_vjp`, through which no tangent can be pushed."""
    return found.root, found.outputs


@_in_reverse.def_fwd
def _forward_pass(_: object, system: System, found: _Found) -> Any:
    with Settings(*found.settings).restored():  # type: ignore[arg-type]
        root, outputs = _in_reverse(system, _prepared(system, found)[1])
    return (root, outputs), root


@_in_reverse.def_bwd
def _pull_back(
    root: Vector, cotangents: Any, _: object, system: System, found: _Found
) -> Any:
    with Settings(*found.settings).restored():  # type: ignore[arg-type]
        system, _ = _prepared(system, found._replace(is_polished=True))
        cotangents = jax.tree.map(
            lambda a, ct: jnp.zeros_like(a) if ct is None else ct,
            (root, found.outputs),
            cotangents,
        )
        parameters, rest = eqx.partition(system, eqx.is_inexact_array)

        def everything(parameters: System, root: Vector) -> Any:
            system = eqx.combine(parameters, rest)
            return system.residual(root), (root, system.outputs(root))

        _, pull = jax.vjp(everything, parameters, root)
        cotangents = _if_solved(found.solved, cotangents)
        matrix = jax.jacrev(system.residual)(root)
        rhs = _if_solved(found.solved, pull((jnp.zeros_like(root), cotangents))[1])
        weights = _inverse_times(lambda a: a @ matrix, rhs, system, root, transpose=True)
        return _if_solved(found.solved, pull((-weights, cotangents))[0])
