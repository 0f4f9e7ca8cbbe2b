"""The mesh axes over which an array varies, which its type names under `jax.shard_map`."""

from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType

Axes: TypeAlias = frozenset[str]
T = TypeVar("T")

_retype_p = Primitive("esoc_retype")
_retype_p.def_impl(lambda a, axes: a)
_retype_p.def_abstract_eval(
    lambda a, axes: a.update(
        sharding=a.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=ManualAxisType(varying=axes),
    )
)
ad.deflinear2(_retype_p, lambda ct, a, axes: [retyped(ct, axes_in(a.aval))])
batching.defvectorized(_retype_p)
mlir.register_lowering(_retype_p, lambda ctx, a, axes: [a])


def axes_in(aval: jax.core.ShapedArray) -> Axes:
    return aval.manual_axis_type.varying


def axes_of(tree: object) -> Axes:
    """Those over which any array varies."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return frozenset().union(*(axes_in(jax.typeof(a)) for a in arrays))


def retyped(a: Array, axes: Axes) -> Array:
    """Changes the type alone. Its transpose sums nothing over the devices."""
    return a if not eqx.is_array(a) or axes_of(a) == axes else _retype_p.bind(a, axes=axes)


def varying(tree: T, axes: Axes) -> T:
    """Every array comes to vary over these axes too, and derivatives follow."""

    def cast(a: Array) -> Array:
        missing = eqx.is_array(a) and axes - axes_of(a)
        return lax.pcast(a, tuple(missing), to="varying") if missing else a

    return jax.tree.map(cast, tree)
