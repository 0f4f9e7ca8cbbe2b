"""Every public operation, and every way to spread its rows over four devices."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.solvers import FeasibleSet, solve_complementarity, solve_conic

COLLECTIVE = r" ((?:all-gather|all-reduce|all-to-all|collective-\w+|reduce-scatter))[(-]"


def _slopes(z):
    return np.linspace(1, 2, z.shape[-1], dtype=z.dtype)


def _on_cone(make, method):
    def operation(z, w):
        return getattr(make(z.shape[-1], w.shape[-1]), method)(jnp.concatenate([z, w], -1))

    return operation


def _channels_first(z, w):
    z, w = (jnp.stack([a, 2 * a, -a], -1) for a in (z, w))
    return esoc.project(z, w, axis=-2)


def _product(p, q):
    return cones.Product(cones.Nonnegative(1), cones.ExtendedSecondOrder(p - 1, q).dual)


def _monotone_dual(p, q):
    return cones.MonotoneExtendedSecondOrder(p, q).dual


# Each takes z and w, and gives arrays with one entry or more for each row.
OPERATIONS = {
    "project": esoc.project,
    "project_dual": lambda z, w: esoc.project_dual(z, w, slopes=_slopes(z)),
    "decompose": lambda z, w: esoc.decompose(z, w, slopes=1 + z * z),
    "smoothing": lambda z, w: esoc.project(z, w, smoothing=0.1 + w[..., 0] ** 2),
    "bounded": lambda z, w: esoc.project_bounded(
        z, w, lower=_slopes(z) / 4, upper=2 + z * z, max_norm=1.5
    ),
    "another axis": _channels_first,
    "distance": esoc.distance,
    "contains": lambda z, w: (
        jnp.where(esoc.contains(z, w)[..., None], z, 0),
        jnp.where(esoc.contains_dual(z, w)[..., None], w, 0),
    ),
    "jacobian": lambda z, w: esoc.jacobian(z, w).mv(z * z, w),
    "solve_multiplier": lambda z, w: esoc.solve_multiplier(z, w).threshold,
    "product": _on_cone(_product, "project"),
    "monotone": _on_cone(cones.MonotoneExtendedSecondOrder, "project"),
    "monotone dual": _on_cone(_monotone_dual, "distance"),
}


def _conic(z, w, **options):
    cone = cones.ExtendedSecondOrder(z.size, w.size)
    identity = np.eye(z.size + w.size, dtype=z.dtype)
    target = jnp.concatenate([z, w])
    return solve_conic(identity, -target, -identity, 0 * target, cone, **options).x


def _relaxed(z, w):
    """Too little, and at too high a price, to move the answer."""
    return _conic(z, w, smoothing=1e-6, penalty=1e3 + jnp.concatenate([z, w]) ** 2)


def _modelled(z, w):
    import cvxpy as cp

    from esoc_jax.cvxpy import CvxpyLayer

    x, target = cp.Variable(z.shape[1] + w.shape[1]), cp.Parameter(z.shape[1] + w.shape[1])
    rules = [x[: z.shape[1]] >= cp.norm(x[z.shape[1] :])]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rules)
    return CvxpyLayer(problem, [target], [x])(jnp.concatenate([z, w], 1))[0]


def _splitting(z, w):
    target = jnp.concatenate([z, w])
    cone = cones.ExtendedSecondOrder(z.size, w.size)
    same = jax.ShapeDtypeStruct(target.shape, z.dtype)
    P = lx.DiagonalLinearOperator(1 + 0 * target)
    A = lx.FunctionLinearOperator(jnp.negative, same)
    return solve_conic(P, -target, A, np.zeros(cone.dim, z.dtype), cone).x


def _complementarity(z, w):
    cone, target = cones.ExtendedSecondOrder(z.size, w.size), jnp.concatenate([z, w])
    return solve_complementarity(
        lambda x, _: x - target, cone, np.zeros(cone.dim, z.dtype)
    ).x


# Each finds the projection of every row, as a packed vector.
def _onto_a_set(z, w):
    cone = cones.ExtendedSecondOrder(z.shape[-1], w.shape[-1])
    safe, y = (
        FeasibleSet(-np.eye(cone.dim, dtype=z.dtype), cone),
        jnp.concatenate([z, w], -1),
    )
    return safe.project(y, np.zeros(cone.dim, z.dtype), tolerance=1e-5).x


SOLVERS = {
    "solve_conic": jax.vmap(_conic),
    "solve_conic, relaxed": jax.vmap(_relaxed),
    "CvxpyLayer": _modelled,
    "solve_conic, operators": jax.vmap(_splitting),
    **{
        f"solve_conic, {name}": jax.vmap(partial(_conic, method=name))
        for name in ("newton", "clarabel")
    },
    "FeasibleSet": _onto_a_set,
    "solve_complementarity": jax.vmap(_complementarity),
}


def gradient_of(operation):
    def loss(z, w):
        return sum(jnp.sum(jnp.sin(a)) for a in jax.tree.leaves(operation(z, w)))

    return jax.grad(loss, (0, 1))


_AUTO, _EXPLICIT = AxisType.Auto, AxisType.Explicit
_ROWS = P(("a", "b"))
# With both automatic axes and others, XLA may use collectives along the automatic ones.
MIXED_MESHES = ("explicit and automatic", "manual and automatic")
MESHES = (
    "one device",
    "replicated",
    "automatic",
    "automatic, current",
    "explicit",
    "shard_map",
    "pmap",
    *MIXED_MESHES,
)


class Spread:
    """One of `MESHES` on four devices, which may be mere descriptions."""

    def __init__(self, style, devices):
        self.style, self.devices = style, list(devices)[:4]
        kinds = {"explicit": (_EXPLICIT,) * 2, "explicit and automatic": (_EXPLICIT, _AUTO)}
        self.mesh = Mesh(
            np.reshape(self.devices, (2, 2)), ("a", "b"), kinds.get(style, (_AUTO,) * 2)
        )
        if style == "pmap":
            self.mesh = Mesh(self.devices, "a")
        spec = {"replicated": P(), "pmap": P("a")}.get(style, _ROWS)
        self.rows, self.shared = (NamedSharding(self.mesh, each) for each in (spec, P()))
        if style == "one device":
            self.rows = self.shared = jax.sharding.make_single_device_sharding(devices[0])

    def current(self):
        """The context in which to trace and lower."""
        is_current = self.style == "automatic, current" or "explicit" in self.style
        return jax.set_mesh(self.mesh) if is_current else nullcontext()

    def over_rows(self, function):
        """For a function whose arguments and results all begin with an axis of rows."""
        if self.style == "pmap":
            return partial(_pmap_over_rows, function, self.devices)
        if self.style not in ("shard_map", "manual and automatic"):
            return lambda *arguments: function(*arguments)  # new, so in no cache
        spec, names = (_ROWS, {"a", "b"}) if self.style == "shard_map" else (P("a"), {"a"})
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=spec, out_specs=spec, axis_names=names
        )

    def types(self, *arrays):
        return [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=self.rows) for a in arrays]

    def trace(self, operation, gradient, *arrays):
        function = self.over_rows(operation)
        # Unless told otherwise, jit gathers any vector that it returns on this mesh.
        results = self.rows if self.style == "explicit and automatic" else None
        function = gradient_of(function) if gradient else function
        program = jax.jit(function, out_shardings=results)
        return program.trace(*self.types(*arrays))


def _pmap_over_rows(function, devices, *arguments):
    shards = (a.reshape(len(devices), -1, *a.shape[1:]) for a in arguments)
    results = jax.pmap(function, devices=devices)(*shards)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)
