"""What both solvers do on the way in and out: compiling, and the types of meshes.

Under `jax.shard_map` a loop must keep the types that it starts with, but our loops and
Lineax's start from constants. A solver uses no collective, so it forgets over which axes
its arguments vary, and its results vary over all of them.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

import equinox as eqx
import jax

from .._arguments.alignment import explicit_mesh
from ._common import whole
from ._traced import Traced, programs_in
from ._varying import Axes, axes_of, retyped, varying

T = TypeVar("T")


def _varying_alike(arguments: T, axes: Axes) -> T:
    """The casts whose transposes sum a shared parameter's gradient over the devices."""
    return jax.tree.map(
        lambda a: varying(a, axes - a.program.axes if isinstance(a, Traced) else axes),
        arguments,
        is_leaf=lambda each: isinstance(each, Traced),
    )


def entry_point(solver: Callable[..., T]) -> Callable[..., T]:
    def untyped(*arguments: object) -> T:
        axes = axes_of(arguments)
        alike = _varying_alike(arguments, axes)
        # One problem is not split over devices, though a batch of them may be.
        results = solver(*whole(jax.tree.map(lambda a: retyped(a, frozenset()), alike)))
        return jax.tree.map(lambda a: retyped(a, axes), results)

    compiled = eqx.filter_jit(untyped)

    def call(*arguments: object) -> T:
        arrays = filter(eqx.is_array, jax.tree.leaves(arguments))
        mesh = explicit_mesh([jax.typeof(a) for a in arrays])
        # A compiled copy would keep the derivative rules of the programs that it first saw.
        holds_rules = any(each.has_own_rules for each in programs_in(arguments))
        with jax.sharding.use_abstract_mesh(mesh) if mesh else nullcontext():
            return (untyped if holds_rules else compiled)(*arguments)

    return call
