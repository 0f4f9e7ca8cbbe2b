"""`FeasibleSet`, judged by `solve_conic` in float64 and by closed forms."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from problems.sets import HOSTILE_CONE, TROUBLES, curved, hostile, polyhedron, trajectory
from reference import assert_close

from esoc_jax import cones
from esoc_jax.cones import Nonnegative, Product, Zero
from esoc_jax.solvers import FeasibleSet, solve_conic

SIMPLEX_ROWS = np.vstack([np.ones(3), -np.eye(3)])
SIMPLEX, TOTAL = FeasibleSet(SIMPLEX_ROWS, Product(Zero(1), Nonnegative(3))), np.eye(4)[0]
Y, NEAREST = np.array([1, 0.5, -1]), np.array([0.75, 0.25, 0])
JACOBIAN = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]) / 2


def exactly(A, cone, y, b):
    return solve_conic(np.eye(len(y)), -y, A, b, cone).x


def errors(found, expected):
    return np.linalg.norm(
        np.asarray(found) - np.asarray(expected), axis=-1
    ) / np.linalg.norm(expected, axis=-1)


@pytest.mark.costly("float64")
@pytest.mark.parametrize("count", [300, pytest.param(6000, marks=pytest.mark.exhaustive)])
def test_hostile_sets(count, dtype, rng):
    A, y, b = map(np.stack, zip(*map(hostile, range(count)), strict=True))
    cotangents = rng.standard_normal(y.shape)

    def ours(A, y, b, cotangent):
        def project(y, b):
            found = FeasibleSet(A, HOSTILE_CONE).project(y, b)
            return found.x, found

        _, pull, found = jax.vjp(project, y, b, has_aux=True)
        return found, pull(cotangent)

    def judge(A, y, b, cotangent):
        x, pull = jax.vjp(lambda y: exactly(A, HOSTILE_CONE, y, b), y)
        return x, pull(cotangent)[0]

    data = A, y, b, cotangents
    found, pulled = jax.device_get(
        jax.jit(jax.vmap(ours))(*(a.astype(dtype) for a in data))
    )
    is_empty = np.resize(TROUBLES, count) == "empty"
    assert all(np.isfinite(a).all() for a in jax.tree.leaves((found, pulled)))
    assert (found.success == ~is_empty).all()
    x, gradient = jax.jit(jax.vmap(judge))(*(a[~is_empty] for a in data))
    assert errors(found.x[~is_empty], x).max() < (5e-3 if dtype == "float32" else 5e-6)
    misses = np.abs(pulled[0][~is_empty] - np.asarray(gradient)).max(axis=1)
    # In float32 a few points lie within the tolerance of a kink.
    assert np.mean(misses > 1e-2) <= (0.01 if dtype == "float32" else 0)


@pytest.mark.costly(curved, trajectory)
@pytest.mark.parametrize("family", [polyhedron, curved, trajectory])
def test_a_batch_and_both_derivatives(family, rng):
    A, cone, y, b = family(rng, 90, 6)
    safe, tangents = (
        FeasibleSet(sp.csr_array(A), cone),
        [rng.random(a.shape) for a in (y, b)],
    )
    judge = jax.vmap(lambda y, b: exactly(A, cone, y, b))

    def both(function):
        x, push = jax.linearize(function, y, b)
        return x, push(*tangents), jax.linear_transpose(push, y, b)(tangents[0])

    found = jax.jit(lambda: both(lambda y, b: safe.project(y, b).x))()
    assert_close(found, jax.jit(lambda: both(judge))(), 1e-4)


@pytest.mark.costly("float32")
def test_the_derivative_where_active_rows_meet_at_a_small_angle(dtype, rng):
    """Half are thin wedges, and half nearly parallel. In a tenth the rows are the same."""
    count, n, m = 200, 6, 10
    A, (x, cotangents) = (
        rng.standard_normal((count, m, n)),
        rng.standard_normal((2, count, n)),
    )
    angles = 10 ** rng.uniform(-4 if dtype == "float64" else -2, -1, (count, 1))
    angles[::10] = 0
    A[:, 1] = np.resize([1, -1], (count, 1)) * A[:, 0] + angles * A[:, 1]
    y = x + np.einsum("km,kmn->kn", rng.uniform(0.5, 2, (count, 3)), A[:, :3])
    b = np.einsum("kmn,kn->km", A, x) + (np.arange(m) >= 3)

    def derivatives(A, y, b, cotangent):
        def project(y, b):
            found = FeasibleSet(A, Nonnegative(m)).project(y, b)
            return found.x, found.success

        _, push, success = jax.linearize(project, y, b, has_aux=True)
        gradient, _ = jax.linear_transpose(push, y, b)(cotangent)
        return success, gradient, push(0 * y, jnp.eye(m, dtype=dtype)[0])

    data = [a.astype(dtype) for a in (A, y, b, cotangents)]
    success, gradients, changes = jax.device_get(jax.jit(jax.vmap(derivatives))(*data))
    inverses = np.linalg.pinv(A[:, :3], 1e-9)
    expected = cotangents - np.einsum("knm,kmj,kj->kn", inverses, A[:, :3], cotangents)
    assert success.mean() > 0.9
    tolerance = 1e-7 if dtype == "float64" else 1e-4
    allowed = 20 * tolerance / np.where(angles, angles, 0.1)[:, 0]
    assert (errors(gradients, expected) < allowed)[success].all()
    assert (errors(changes, inverses[..., 0]) < allowed)[success].all()


@pytest.mark.costly
def test_a_warm_start_does_not_cut_the_derivative_short(rng, monkeypatch):
    A, cone, y, b = trajectory(rng, 45, 8)
    safe = FeasibleSet(A, cone)

    def pulled(project):
        x, pull = jax.vjp(project, y)
        return x, pull(y)

    start = safe.project(y, b)
    found = pulled(lambda y: safe.project(y, b, max_steps=16, warm_start=start).x)
    judge = jax.vmap(lambda y, b: exactly(A, cone, y, b))
    assert_close(found, pulled(lambda y: judge(y, b)), 1e-5)
    monkeypatch.setattr("esoc_jax.solvers._feasible.derivative._LEAST_ALLOWED", 0)
    x, (gradient,) = pulled(lambda y: safe.project(y, b, max_steps=8, warm_start=start).x)
    assert np.isfinite(x).all() and np.isnan(gradient).all()  # and never just wrong


@pytest.mark.costly
def test_second_derivatives_on_a_curved_cone():
    cone, y = cones.ExtendedSecondOrder(2, 2), np.array([0, 7, 3, 4.0])
    safe = FeasibleSet(-np.eye(4), cone)
    found = jax.jit(jax.hessian(lambda y: safe.project(y, np.zeros(4)).x[2]))(y)
    assert_close(found, jax.hessian(lambda y: cone.project(y)[2])(y), 1e-5)


class Halfspace(cones.Cone):
    dim = 2

    def project(self, s):
        return s - jnp.minimum(s.mean(), 0)


@pytest.mark.parametrize(
    ("A", "cone", "b", "expected"),
    [
        ([[1, 1], [2, 2], [0, 0]], Zero(3), [1, 2, 0], [1.5, -0.5]),
        ([[1, 0], [0, 1], [1, 1], [0, 0]], Nonnegative(4), [1, np.inf, 9, 0], [1, 1]),
        (np.zeros((0, 2)), Zero(0), [], [3, 1]),
        (np.eye(2), Halfspace(), [0, 0], [1, -1]),
        (np.eye(2), Product(Zero(1).dual, Product(Zero(1))).frozen(), [0, 0], [3, 0]),
        ([[1, 0], [0, 1], [1, 1]], Product(Zero(2), Nonnegative(1)), [1, 1, 2], [1, 1]),
    ],
)
def test_sets_that_lack_a_part(A, cone, b, expected):
    found = FeasibleSet(np.float64(A), cone).project(np.array([3.0, 1]), np.float64(b))
    assert found.success
    assert_close(found.x, np.array(expected), 1e-6)


def test_bad_members_harm_no_other():
    y, b = np.tile(Y, (5, 1)), np.tile(TOTAL, (5, 1))
    project = jax.jit(
        jax.value_and_grad(lambda y, b: SIMPLEX.project(y, b).x[:, 0].sum(), (0, 1))
    )
    clean, (_, clean_gradient) = jax.device_get((SIMPLEX.project(y, b), project(y, b)))
    y[1, 0], b[2, 0], b[3, 1], b[4, 0] = np.nan, -1, -np.inf, np.inf
    found, (_, gradient) = SIMPLEX.project(y, b), project(y, b)
    assert (
        found.success.tolist() == [True] + [False] * 4 and (found.violation[1:] > 0.1).all()
    )
    assert all(np.isfinite(a).all() for a in jax.tree.leaves((found, gradient)))
    assert (found.x[0] == clean.x[0]).all() and (
        gradient[0][0] == clean_gradient[0][0]
    ).all()
    assert found.steps.max() < 400


def test_equations_that_contradict_each_other():
    found = FeasibleSet(np.ones((2, 1)), Zero(2)).project([7.0], [[0.0, 2], [1, 1]])
    assert found.success.tolist() == [False, True]
    assert_close((found.x, found.violation), (np.ones((2, 1)), np.array([1, 0])), 1e-12)


@pytest.mark.parametrize("steps", [3, 45])
def test_a_fixed_budget(steps, rng):
    A, cone, y, b = polyhedron(rng, 20, 16)
    safe, cotangent = FeasibleSet(A, cone), rng.standard_normal(y.shape)

    def both(steps, y):
        found = safe.project(y, b, steps)
        return found, jax.grad(lambda y: (safe.project(y, b, steps).x * cotangent).sum())(y)

    program = jax.jit(both, static_argnums=0).lower(steps, y).compile()
    (found, gradient), (_, true) = program(y), both(None, y)
    assert program.as_text().count(" while(") == program.as_text().count("known_trip_count")
    assert (found.steps == steps).all() and found.success.any() == (steps > 3)
    assert_close(found.x @ A[:10].T, b[:, :10], 1e-13)
    assert np.median(errors(gradient, true)) < (0.3 if steps == 3 else 1e-3)


def test_a_warm_start_within_a_scan(rng):
    A, cone, y, b = trajectory(rng, 45, 4)
    safe = FeasibleSet(A, cone)

    def step(last, drift):
        found = safe.project(y + drift, b, warm_start=last)
        return found, (found.steps.mean(), found.success.all())

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(safe.project, y, b))
    _, (steps, success) = jax.lax.scan(step, none, np.array([0, 1e-5, 1e-5]))
    assert success.all() and steps[1] < 0.7 * steps[0] and steps[2] == 8


def test_batch_axes_broadcast_and_half_precision_is_widened():
    totals = np.arange(1.0, 3)[:, None, None] * TOTAL
    found = SIMPLEX.project(np.tile(Y, (3, 1)), totals)
    assert found.x.shape == (2, 3, 3) and found.success.shape == (2, 3)
    assert_close(found.x[:, 0], np.array([NEAREST, [1.25, 0.75, 0]]), 1e-6)
    assert SIMPLEX.project(np.zeros((0, 3)), TOTAL).x.shape == (0, 3)
    narrow = FeasibleSet(
        BCOO.fromdense(np.float16(SIMPLEX_ROWS)), Product(Zero(1), Nonnegative(3))
    )
    assert narrow.project(np.float16(Y), np.float16(TOTAL)).x.dtype == np.float32


@pytest.mark.usefixtures("standard_promotion")
def test_an_optimizer_leaves_it_alone():
    class Model(eqx.Module):
        y: jax.Array
        safe: FeasibleSet

    def make():
        return Model(
            jnp.asarray(Y),
            FeasibleSet(jnp.asarray(SIMPLEX_ROWS) * 1, Product(Zero(1), Nonnegative(3))),
        )

    model, optimizer = make(), optax.adamw(0.1, weight_decay=1)
    gradient = jax.grad(lambda model: model.safe.project(model.y, TOTAL).x[0])(model)
    assert_close(gradient.y, JACOBIAN[0], 1e-6)
    updates, _ = optimizer.update(gradient, optimizer.init(model), model)
    assert len(jax.tree.leaves(optax.apply_updates(model, updates))) == 1
    assert jax.tree.structure(jax.eval_shape(make)) == jax.tree.structure(model)


@pytest.mark.usefixtures("on_cpu")
def test_one_set_on_a_mesh_and_then_off_it():
    safe, y = FeasibleSet(-np.eye(2), Nonnegative(2)), np.tile([-1.0, 2], (4, 1))
    with jax.set_mesh(jax.make_mesh((4,), ("a",), devices=jax.devices("cpu"))):
        spread = safe.project(jax.device_put(y, jax.P("a")), np.zeros(2)).x
    assert spread.sharding.spec[0] == "a"
    assert_close((spread, safe.project(y, np.zeros(2)).x), (np.maximum(y, 0),) * 2, 1e-6)


def test_it_is_stored_and_exported_as_an_argument():
    project = jax.jit(lambda safe, y: safe.project(y, TOTAL))
    stored = jax.export.export(project)(SIMPLEX, Y).serialize()
    found = jax.export.deserialize(stored).call(pickle.loads(pickle.dumps(SIMPLEX)), Y)
    assert_close(found.x, NEAREST, 1e-6)


def test_a_derivative_in_the_set_is_refused():
    def first(A, slope):
        cone = cones.ExtendedSecondOrder(1, 1, slope)
        return FeasibleSet(A, cone).project(np.ones(2), np.zeros(2)).x[0]

    for argument in 0, 1:
        with pytest.raises(TypeError, match="no derivative in A.*stop_gradient"):
            jax.eval_shape(jax.grad(first, argument), np.eye(2), 2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FeasibleSet(sp.eye_array(10**6), Zero(10**6)), "use solve_conic"),
        (lambda: FeasibleSet(np.eye(2), Zero(3)), "cone has dim 3"),
        (lambda: FeasibleSet(np.ones(2), Zero(2)), r"Pass an \(m, n\) matrix"),
        (lambda: FeasibleSet([[np.nan]], Zero(1)), "A holds a NaN"),
        (lambda: SIMPLEX.project(TOTAL, TOTAL), r"y has shape \(4,\)"),
        (lambda: SIMPLEX.project(np.eye(3), np.eye(4)), "do not broadcast"),
        (lambda: SIMPLEX.project(Y, TOTAL, steps=0), "steps"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
