"""JAX's transformations, dtypes and modes."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import JACOBIAN_AT_B, PROJECTED_B, B, assert_close, mixed_points, packed

import esoc_jax as esoc

S = np.concatenate(B)


@pytest.fixture
def project(implementation):
    return partial(esoc.project, implementation=implementation)


def in_scan(f):
    return lambda s: lax.scan(lambda total, _: (total + f(s) / 2, None), 0 * s, length=2)[0]


WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": in_scan,
    "checkpoint in scan": lambda f: in_scan(jax.checkpoint(f)),
    "cond": lambda f: lambda s: lax.cond(s[0] > 0, f, jnp.zeros_like, s),
}


@pytest.mark.costly("pallas")
@pytest.mark.sweep
@pytest.mark.parametrize("name", WRAPPERS)
def test_control_flow_to_second_order(name, implementation):
    f = WRAPPERS[name](packed(esoc.project, 2, implementation=implementation))
    assert_close(f(S), np.concatenate(PROJECTED_B))
    assert_close(jax.jacrev(f)(S), JACOBIAN_AT_B)
    hessian = jax.jacrev(jax.grad(lambda s: f(s)[0]))(S)
    assert_close(hessian[2:, 2:], np.array([[0.064, -0.048], [-0.048, 0.036]]))


def test_linearize_and_transpose(implementation):
    _, linear = jax.linearize(packed(esoc.project, 2, implementation=implementation), S)
    direction = np.arange(4.0)
    assert_close(linear(direction), JACOBIAN_AT_B @ direction)
    assert_close(jax.linear_transpose(linear, S)(direction), JACOBIAN_AT_B @ direction)


@pytest.mark.sweep
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_one_argument_alone(mode, project):
    assert_close(mode(project, 0)(*B), (JACOBIAN_AT_B[:2, :2], JACOBIAN_AT_B[2:, :2]))
    assert_close(mode(project, 1)(*B), (JACOBIAN_AT_B[:2, 2:], JACOBIAN_AT_B[2:, 2:]))
    integer_z = B[0].astype(np.int32)
    with jax.numpy_dtype_promotion("standard"):
        assert_close(mode(project, 1)(integer_z, B[1])[1], JACOBIAN_AT_B[2:, 2:])


def test_eval_shape(project):
    z = jax.ShapeDtypeStruct((7, 1, 3), "float16")
    w = jax.ShapeDtypeStruct((5, 2), "float16")
    x, u = jax.eval_shape(project, z, w)
    assert (x.shape, u.shape, x.dtype) == ((7, 5, 3), (7, 5, 2), "float16")


def test_donation(project, rng):
    z, w = mixed_points(rng, 1000, 3, 3)
    donated = jax.jit(project, donate_argnums=(0, 1))(jnp.array(z), jnp.array(w))
    assert_close(donated, project(z, w), 0)


def test_disable_jit(implementation):
    with jax.disable_jit():
        f = packed(esoc.project, 2, implementation=implementation)
        assert_close(jax.jacrev(f)(S), JACOBIAN_AT_B)


@pytest.mark.sweep
@pytest.mark.parametrize("p", [3, 9])
@pytest.mark.parametrize("name", ["xla", None])
def test_export_with_a_symbolic_batch(p, name, rng):
    def value_and_gradient(z, w):
        return jax.value_and_grad(lambda z: esoc.distance(z, w, implementation=name).sum())(
            z
        )

    (n,) = jax.export.symbolic_shape("n")
    types = [jax.ShapeDtypeStruct((n, k), "float64") for k in (p, 70)]
    exported = jax.export.export(jax.jit(value_and_gradient))(*types)
    for rows in (1, 9):
        point = mixed_points(rng, rows, p, 70)
        assert_close(exported.call(*point), value_and_gradient(*point))


def test_export_with_a_symbolic_batch_after_the_axis(rng, on_cpu):
    def project(z):
        return esoc.project(z, 5 + 0 * z, axis=0, implementation="native")

    columns = jax.ShapeDtypeStruct(jax.export.symbolic_shape("2, n"), "float64")
    allowed = [jax.export.DisabledSafetyCheck.custom_call("esoc_jax_kernel")]
    exported = jax.export.export(jax.jit(project), disabled_checks=allowed)(columns)
    z = rng.uniform(0, 9, (2, 7))
    assert_close(exported.call(z), [a.T for a in esoc.project(z.T, np.full(2, 5.0))])


def test_a_constant_point_in_an_export_with_a_symbolic_batch():
    def shifted(rows):
        return rows + esoc.project(np.zeros(3), np.zeros(2))[0][None]

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), "float64")
    assert (jax.export.export(jax.jit(shifted))(rows).call(np.ones((2, 3))) == 1).all()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("z_type", "w_type", "expected"),
    [
        ("int32", "int32", "float32"),
        ("int64", "int64", "float64"),
        ("uint8", "float16", "float16"),
        ("float16", "bfloat16", "float32"),
        ("float32", "float64", "float64"),
    ],
)
def test_promotion(z_type, w_type, expected, project, standard_promotion):
    x, u = project(jnp.asarray(B[0], z_type), jnp.asarray(B[1], w_type))
    assert x.dtype == u.dtype == expected
    assert_close((x, u), PROJECTED_B, float(jnp.finfo(expected).eps))


def test_weak_types_and_x64_off(project):
    assert project(jnp.full(2, 1.0), B[1].astype(np.float32))[0].dtype == np.float32
    with jax.enable_x64(False):
        x, u = project([1, 7], [3, 4])
        assert x.dtype == project(*B)[0].dtype == np.float32
        assert_close((x, u), PROJECTED_B, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(("n", "p", "q"), [(0, 3, 2), (0, 19, 2), (2, 19, 0)])
def test_empty_axes(n, p, q, project):
    z, w = np.tile(np.linspace(-1.1, 1, p), (n, 1)), np.ones((n, q))
    value, pull = jax.vjp(project, z, w)
    chex.assert_trees_all_equal_shapes(value, (z, w))
    assert_close(pull((z, w))[0], np.maximum(z, 0))
    for function in (esoc.distance, esoc.contains, esoc.contains_dual):
        chex.assert_shape(function(z, w), (n,))
    chex.assert_shape(esoc.solve_multiplier(z, w).case, (n,))


def test_eager_calls_compile_once(project, rng, compilations):
    def work():
        z, w = mixed_points(rng, 13, 9, 2)
        jax.grad(lambda w: project(z, w, slopes=rng.uniform(1, 2))[0].sum())(w)
        esoc.jacobian(z, w).mv(z, w), esoc.solve_multiplier(z, w), esoc.contains(z, w)
        return compilations()

    first = work()
    assert first > 0 and work() == first


def test_python_threads(project, rng):
    points = [mixed_points(rng, 20_000, 5, 3) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        answers = list(
            pool.map(lambda point: jax.block_until_ready(project(*point)), points)
        )
    assert_close(answers, [project(*point) for point in points], 0)
