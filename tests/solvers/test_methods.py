"""The methods of solve_conic: the choice among them, and what the kernel's must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from every_method import IN_JAX, on_methods
from jax.experimental.sparse import BCOO
from problems.algebras import algebra
from problems.conic import as_operator, seeded_problem
from problems.layers import Rows, checked_solution, curved_problems
from reference import assert_close
from stopping_rule import conic_error

import esoc_jax as esoc
from esoc_jax._backends import native
from esoc_jax.cones import (
    ExtendedSecondOrder,
    MonotoneExtendedSecondOrder,
    Nonnegative,
    Product,
    SecondOrder,
    Zero,
)
from esoc_jax.solvers import Status, solve_conic
from esoc_jax.solvers._conic.arguments import as_problem
from esoc_jax.solvers._conic.methods.table import as_request, choose
from esoc_jax.solvers._staging import Target

in_cpp = pytest.mark.needs("native", "clarabel")
CPU, ROWS = Target("cpu"), Rows(2, 5, 6, 3)


class OwnOrthant(Nonnegative):
    def project(self, s):
        return jnp.maximum(s, 0)


def chosen(n, cone, wrap=np.asarray, target=CPU, method=None, has_factorize=False):
    A = wrap(scipy.sparse.eye_array(cone.dim, n))
    problem = as_problem(None, np.ones(n), A, np.ones(cone.dim), cone)
    found = choose(
        target, as_request(method, problem, has_factorize=has_factorize), problem
    )
    return IN_JAX if found.name == "interior_point" and not found.is_kernel else found.name


def dense(matrix):
    return matrix.toarray()


def sparse(matrix):
    return matrix


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((10, SecondOrder(20).frozen(), dense), "interior_point"),
        ((10, SecondOrder(20), sparse), "interior_point"),
        ((500, Nonnegative(500), sparse), "interior_point"),
        ((5, Product(*[ExtendedSecondOrder(2, 2)] * 500), dense), "interior_point"),
        ((2049, Nonnegative(1), dense), "interior_point"),
        ((10, Product(Zero(1), OwnOrthant(9)).dual, dense), "newton"),
        ((10, Product(SecondOrder(20, implementation="xla")), dense), IN_JAX),
        ((10, Nonnegative(20), dense, Target("cuda")), IN_JAX),
        ((10, ExtendedSecondOrder(1, 9, scales=2.0), dense), "interior_point"),
        ((5, Product(*[ExtendedSecondOrder(2, 2)] * 500), dense, Target("cuda")), "newton"),
        ((4000, Nonnegative(4000), sparse, Target("tpu")), IN_JAX),
        ((5000, Nonnegative(5000), sparse, Target("cuda"), "interior_point"), IN_JAX),
        ((500, Nonnegative(500), sparse, Target("cpu", is_exporting=True)), IN_JAX),
        ((5000, Nonnegative(5000), sparse, Target("cuda")), "splitting"),
        ((5000, OwnOrthant(5000), sparse), "splitting"),
        ((10, Nonnegative(20), lambda a: as_operator(dense(a))), "splitting"),
        ((10, Nonnegative(20), dense, CPU, None, True), "splitting"),
    ],
)
@in_cpp
def test_the_choice(arguments, expected):
    assert chosen(*arguments) == expected


@in_cpp
def test_the_choice_for_a_large_sparse_problem_with_no_kernel(monkeypatch):
    monkeypatch.setattr(native, "obstacle", lambda: "it was not built")
    problem = 5000, Nonnegative(5000), sparse
    assert chosen(*problem) == "splitting"
    with pytest.raises(ValueError, match="cannot run: it was not built"):
        chosen(*problem, CPU, "clarabel")


@in_cpp
def test_the_choice_with_no_kernel_or_another_default(monkeypatch):
    with esoc.default_implementation("xla"):
        assert chosen(10, Nonnegative(20), dense) == IN_JAX
    monkeypatch.setattr(native, "obstacle", lambda: "it was not built")
    assert chosen(10, Nonnegative(20), dense) == IN_JAX
    assert chosen(10, Nonnegative(20), dense, CPU, "interior_point") == IN_JAX


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10**6, Nonnegative(10**6), sparse, CPU, "newton"), "up to 16,384 variables"),
        ((3, OwnOrthant(3), dense, CPU, "clarabel"), "only the library's cones"),
        ((3, Zero(3), lambda a: as_operator(dense(a)), CPU, "newton"), "an operator hides"),
        ((3, Zero(3), dense, CPU, "interior_point", True), "does not use factorize"),
        (
            (3, Zero(3), dense, Target("cpu", is_exporting=True), "clarabel"),
            "exported program",
        ),
    ],
)
@in_cpp
def test_a_name_insists(arguments, message):
    with pytest.raises(ValueError, match=message):
        chosen(*arguments)


@in_cpp
def test_a_name_is_checked_against_the_platform_lowered_for():
    def solve(c):
        return solve_conic(None, c, np.eye(2), np.ones(2), Zero(2), method="clarabel").x

    with pytest.raises(TypeError, match="a TPU only emulates"):
        jax.jit(solve).trace(np.ones(2)).lower(lowering_platforms=("tpu",))
    with jax.enable_x64(False), pytest.raises(ValueError, match="runs only on a CPU"):
        jax.jit(solve).trace(np.ones(2, "f4")).lower(lowering_platforms=("tpu",))


def every_kind(slopes):
    pairs = [
        ExtendedSecondOrder(3, 2, slopes[:3]),
        MonotoneExtendedSecondOrder(4, 2),
        ExtendedSecondOrder(1, 2, slopes[3]),
        ExtendedSecondOrder(2, 0),
        MonotoneExtendedSecondOrder(1, 1),
    ]
    nested = Product(Nonnegative(2), ExtendedSecondOrder(3, 2, slopes[1:]), Zero(1))
    return Product(*pairs, *(each.dual for each in pairs), nested, nested.dual)


@on_methods(but="splitting")
def test_every_kind_of_cone_with_slopes_and_masks(method, rng):
    """The x nearest to a target with b + Qx in the cone, for an orthogonal Q."""
    slopes, count = np.array([0.1, 1, 7, 2]), 40
    dim = every_kind(slopes).dim
    Q = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    targets, weights = rng.standard_normal((2, count, dim))
    b = np.zeros((count, dim))
    for entry in (1, 5, 11, 14, 18, 24, 29):  # the first of each kind's x, or so
        b[rng.random(count) < 0.2, entry] = np.inf

    def solved(target, b, slopes):
        solution = solve_conic(
            np.eye(dim), -target, -Q, b, every_kind(slopes), method=method
        )
        return solution.x, solution.y

    def projected(target, b, slopes):
        y = every_kind(slopes).dual.project(-b - Q @ target)
        return target + y @ Q, y

    def with_derivatives(function):
        def one(target, b, weight):
            values, push = jax.linearize(lambda t, a: function(t, b, a), target, slopes)
            pull = jax.linear_transpose(push, target, slopes)
            return values, push(weight, 0 * slopes), pull((weight, weight[::-1]))

        return jax.jit(jax.vmap(one))(targets, b, weights)

    assert_close(with_derivatives(solved), with_derivatives(projected), 1e-6)


@on_methods(IN_JAX, but="splitting")
@pytest.mark.parametrize("quadratic", [False, True])
def test_gradients_in_all_the_data_on_the_curve(method, quadratic):
    def total(data):
        x = solve_conic(*data[:4], ROWS.cone(data[4]), method=method, tolerance=1e-10).x
        return x.sum(), x

    data = curved_problems(64, 7, ROWS, quadratic)
    gradients, x = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(data)
    *expected, is_curved = jax.jit(jax.vmap(lambda *a: checked_solution(ROWS, *a)))(data, x)
    assert is_curved.mean() > 0.9
    assert_close((x, gradients), tuple(expected), 1e-8)


@pytest.mark.parametrize(
    ("way", "dtype"), [("chosen", "f8"), ("chosen", "f4"), ("sparse", "f8")]
)
@in_cpp
def test_the_whole_suite_natively(way, dtype):
    tolerance = 1e-6 if dtype == "f8" else 1e-4
    for problem, _, status, optimum in map(seeded_problem, range(200)):
        *data, cone = problem.arguments(dtype)
        with algebra(way):
            solution = jax.device_get(solve_conic(*data, cone, method="interior_point"))
        assert solution.status == status
        assert solution.objective == pytest.approx(optimum, rel=10 * tolerance)
        if status == Status.SOLVED:
            point = solution.x, solution.y, solution.s
            assert conic_error(*map(np.float64, (*data, *point))) <= tolerance


@in_cpp
def test_a_result_does_not_depend_on_its_neighbours(rng):
    P, c, A, b, slopes = curved_problems(300, 7, ROWS, True)
    solve = jax.jit(jax.vmap(lambda *a: solve_conic(*a[:4], ROWS.cone(a[4]))))
    before = jax.tree.leaves(solve(P, c, A, b, slopes))
    A[0::5, 0, 0], c[1::5], slopes[2::5, 0] = np.nan, 1e300, -1
    A[3::5] *= 10 ** rng.uniform(-300, 300, A[3::5].shape)
    order = rng.permutation(300)
    after = solve(*(a[order] for a in (P, c, A, b, slopes)))
    assert (after.status[np.isin(order % 5, (0, 2))] == int(Status.NON_FINITE_INPUT)).all()
    for old, new in zip(before, jax.tree.leaves(after), strict=True):
        np.testing.assert_array_equal(old[order][order % 5 == 4], new[order % 5 == 4])


def test_nested_maps_with_some_arguments_shared():
    P, c, A, b, slopes = curved_problems(3, 7, ROWS, True)

    def x(P, c, A, b, slopes):
        return solve_conic(P, c, A, b, ROWS.cone(slopes)).x

    inner = jax.vmap(x, (None, 0, None, None, None))
    grid = jax.vmap(inner, (0, None, 0, 0, 0))(P + np.eye(7)[None], c, A, b, slopes)
    for i, j in np.ndindex(3, 3):
        assert (grid[i, j] == x(P[i] + np.eye(7), c[j], A[i], b[i], slopes[i])).all()


@in_cpp
def test_shared_matrices_are_not_copied_for_each_problem():
    batch, n, m = 512, 200, 400

    def loss(P, A, targets):
        return jax.vmap(lambda c: solve_conic(P, c, A, np.ones(m), Nonnegative(m)).x)(
            targets
        ).sum()

    types = (jax.ShapeDtypeStruct(a, float) for a in [(n, n), (m, n), (batch, n)])
    program = jax.jit(jax.grad(loss, (0, 1, 2))).lower(*types).compile()
    assert program.memory_analysis().temp_size_in_bytes < batch * n * n * 8 / 4


@in_cpp
def test_a_warm_start_follows_a_drifting_problem():
    """The active set changes on the way. Short runs also add up."""
    P, c, A, b, slopes = (a[0] for a in curved_problems(1, 7, ROWS, True))
    cone, warm, steps = ROWS.cone(slopes), None, []
    for angle in np.linspace(0, 3, 60):
        turned = np.cos(angle) * c + np.sin(angle) * c[::-1]
        cold, warm = (
            solve_conic(P, turned, A, b, cone, warm_start=a) for a in (None, warm)
        )
        assert_close(warm.x, cold.x, 1e-10)
        steps.append((warm.steps, cold.steps))
    assert np.less(*np.sum(steps, 0) * [2, 1])
    short = None
    for _ in range(10):
        short = solve_conic(P, c, A, b, cone, warm_start=short, max_steps=4)
    assert short.success


@pytest.mark.usefixtures("standard_promotion")
def test_a_degenerate_sparse_problem_with_64_bit_types_off(rng):
    """A chain of repeated equations x_i = x_(i+1), so that x is the mean of the target."""
    n = 3000
    chain = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    target = rng.standard_normal(n).astype("f4") + 1
    with jax.enable_x64(False):
        A = BCOO.from_scipy_sparse(scipy.sparse.vstack([chain, chain]))
        P = scipy.sparse.eye_array(n)

        def first(target):
            return solve_conic(P, -target, A, np.zeros(2 * n - 2), Zero(2 * n - 2)).x[0]

        value, gradient = jax.value_and_grad(first)(target)
    assert_close((value, n * gradient), (target.mean(), np.ones(n, "f4")), 1e-4)


def test_a_solve_with_jit_disabled():
    with jax.disable_jit():
        found = solve_conic(np.eye(2), [-1.0, 1], -np.eye(2), np.zeros(2), Nonnegative(2))
    assert_close(found.x, np.array([1, 0]), 1e-9)
