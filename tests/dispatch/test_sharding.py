"""Sharded batches need no collective, on four CPU devices and on two processes."""

import os
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from reference import assert_close, mixed_points

import esoc_jax as esoc
from esoc_jax import cones

pytestmark = pytest.mark.usefixtures("on_cpu")
COLLECTIVE = re.compile("all-(gather|reduce|to-all)|collective-|reduce-scatter")
ROWS = P(("a", "b"))


def cpu_mesh(*kinds):
    devices = np.reshape(jax.devices("cpu"), (2, 2))
    return Mesh(devices, ("a", "b"), axis_types=kinds * (2 // len(kinds)))


def everything(implementation, z, w):
    """Every public function, with gradients."""
    options = {"implementation": implementation}
    value, pull = jax.vjp(partial(esoc.decompose, **options), z, w)
    return (
        value,
        pull(value),
        esoc.project_dual(z, w, slopes=np.linspace(1, 2, z.shape[-1]), **options),
        jax.vmap(jax.grad(partial(esoc.distance, **options)))(z, w),
        esoc.jacobian(z, w, **options).mv(z, w),
        esoc.contains(z, w),
        esoc.solve_multiplier(z, w).threshold,
    )


def check(function, implementation, point, mesh, spec=ROWS, wrap=lambda f: f):
    """`function(implementation, *point)` on the mesh, against the default on one device."""
    expected = function(None, *point)
    function = wrap(partial(function, implementation))
    sharding = NamedSharding(mesh, spec)
    placed = jax.device_put(point, sharding)
    compiled = jax.jit(function).lower(*placed).compile()
    answer = compiled(*placed)
    assert_close(answer, expected)
    if len(spec) < point[0].ndim:
        assert not COLLECTIVE.search(compiled.as_text())
        for leaf in jax.tree.leaves(answer):
            assert leaf.sharding.is_equivalent_to(sharding, leaf.ndim)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("p", "kind"), [(1, AxisType.Auto), (9, AxisType.Auto), (9, AxisType.Explicit)]
)
def test_sharded_batch(p, kind, implementation, rng):
    check(everything, implementation, mixed_points(rng, 24, p, 4), cpu_mesh(kind))


@pytest.mark.sweep
@pytest.mark.parametrize("spec", [P("b"), P("a", "b")])
def test_shardings_that_only_jit_knows(spec, implementation, rng):
    point = mixed_points(rng, 24, 10, 4)
    project = partial(esoc.project, implementation=implementation)
    sharding = NamedSharding(cpu_mesh(AxisType.Auto), spec)
    program = jax.jit(project, in_shardings=sharding, out_shardings=sharding)
    compiled = program.lower(*point).compile()
    assert_close(compiled(*point), esoc.project(*point))
    assert len(spec) == 2 or not COLLECTIVE.search(compiled.as_text())


def test_shard_map(implementation, rng):
    mesh = cpu_mesh(AxisType.Auto)
    wrap = partial(jax.shard_map, mesh=mesh, in_specs=ROWS, out_specs=ROWS, check_vma=True)
    check(everything, implementation, mixed_points(rng, 24, 9, 4), mesh, wrap=wrap)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_two_batch_axes(kind, implementation, rng):
    point = [a.reshape(4, 6, -1) for a in mixed_points(rng, 24, 9, 4)]
    check(
        lambda name, z, w: esoc.project(z, w, implementation=name),
        implementation,
        point,
        cpu_mesh(kind),
        P("b", "a"),
    )


@pytest.mark.sweep
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_rows(kind, implementation, rng):
    point = mixed_points(rng, 24, 100, 72)

    def value_and_gradient(implementation, z, w):
        value, pull = jax.vjp(partial(esoc.project, implementation=implementation), z, w)
        return value, pull(value), esoc.contains_dual(z, w)

    check(value_and_gradient, implementation, point, cpu_mesh(kind), P("a", "b"))


@pytest.mark.costly("pallas")
@pytest.mark.sweep
@pytest.mark.parametrize("style", ["auto", "explicit", "mixed", "manual", "half manual"])
def test_shared_parameters(style, implementation, rng):
    """One z and one set of slopes for a sharded w: their gradients are sums."""

    def loss(z, slopes, w, implementation=implementation):
        return esoc.distance(z, w, slopes=slopes, implementation=implementation)

    z = rng.standard_normal(9)
    slopes = rng.uniform(1, 2, 9)
    w = 9 * rng.standard_normal((24, 4))
    kinds = {
        "explicit": [AxisType.Explicit],
        "mixed": [AxisType.Explicit, AxisType.Auto],
    }
    mesh, sharded = cpu_mesh(*kinds.get(style, [AxisType.Auto])), loss
    if "manual" in style:
        spec, names = (P("a"), {"a"}) if "half" in style else (ROWS, {"a", "b"})
        sharded = jax.shard_map(
            loss, mesh=mesh, in_specs=(P(), P(), spec), out_specs=spec, axis_names=names
        )

    def gradient(loss):
        return jax.jit(jax.grad(lambda *args: loss(*args).sum(), (0, 1, 2)))

    expected = jax.device_get(gradient(partial(loss, implementation=None))(z, slopes, w))
    with jax.set_mesh(mesh):
        assert_close(gradient(sharded)(z, slopes, jax.device_put(w, ROWS)), expected)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_cones(kind, rng):
    monotone = cones.MonotoneExtendedSecondOrder(5, 2)
    cone = cones.Product(monotone.dual, cones.ExtendedSecondOrder(9, 2), monotone)

    def value_and_gradient(_, s):
        value, pull = jax.vjp(cone.project, s)
        return value, pull(s)

    check(value_and_gradient, None, [rng.standard_normal((24, cone.dim))], cpu_mesh(kind))


def test_a_product_that_repeats_two_like_cones_and_another(rng):
    curved = cones.ExtendedSecondOrder(2, 2)
    cone = cones.Product(*[curved, curved, cones.Nonnegative(1)] * 3)

    def both(_, s):
        return cone.project(s, smoothing=0.1), cone.distance(s)

    check(both, None, [rng.standard_normal((24, cone.dim))], cpu_mesh(AxisType.Explicit))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_smoothing_by_row(kind, rng):
    def value_and_gradient(_, z, w):
        value, pull = jax.vjp(lambda z, w: esoc.project(z, w, smoothing=w[:, 0] ** 2), z, w)
        return value, pull(value)

    check(value_and_gradient, None, mixed_points(rng, 24, 9, 4), cpu_mesh(kind))


@pytest.mark.costly
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    script = Path(__file__).with_name("distributed_worker.py")
    # A proxy would take the loopback traffic elsewhere.
    variables = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen([sys.executable, script, port, rank], env=variables)
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
