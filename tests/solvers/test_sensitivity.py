"""A status of SOLVED is a claim about the derivatives too."""

import itertools
from contextlib import nullcontext
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from every_method import on_methods
from problems.algebras import algebra
from problems.conic import as_operator, without_float64
from reference import assert_close
from thin_wedges import CONE, exact_jvp, thin_problem

from esoc_jax.cones import ExtendedSecondOrder, Nonnegative, Product, SecondOrder, Zero
from esoc_jax.solvers import solve_complementarity, solve_conic

# The defaults, of solve_conic and of solve_complementarity.
TOLERANCES = {"float32": 1e-4, "float64": 1e-6}, {"float32": 1e-5, "float64": 1e-10}


def conic(P, c, A, b, cone, **options):
    solution = solve_conic(P, c, A, b, cone, **options)
    return solution.x, solution.success


def splitting(P, c, A, b, cone):
    return conic(P, c, as_operator(A), b, cone)


def newton(*problem):
    return conic(*problem, method="newton")


def clarabel(*problem):
    return conic(*problem, method="clarabel")


def sparse(*problem):
    """It runs with sparse algebra, under `arithmetic_of`."""
    return conic(*problem)


def tall(P, c, A, b, cone, method=None):
    """So many rows that never bind, that the derivative is solved for in x alone."""
    loose = np.random.default_rng(0).standard_normal((300, len(c))).astype(c.dtype)
    b = jnp.concatenate([b, jnp.full(300, 1e3, b.dtype)])
    return conic(
        P, c, jnp.concatenate([A, loose]), b, Product(cone, Nonnegative(300)), method=method
    )


def tall_by_newton(*problem):
    return tall(*problem, method="newton")


def complementarity(P, c, A, b, cone):
    """The optimality conditions, in x and y."""

    def conditions(unknowns, _):
        x, y = jnp.split(unknowns, [len(c)])
        return jnp.concatenate([(P + P.T) @ x / 2 + c + y @ A, b - A @ x])

    both = Product(Zero(len(c)).dual, cone.dual)
    solution = solve_complementarity(conditions, both, jnp.zeros(both.dim, c.dtype))
    return solution.x[: len(c)], solution.success


def as_on_a_tpu(*problem):
    return conic(*problem, max_steps=2000)


def arithmetic_of(solver):
    if solver is sparse:
        return algebra("sparse")
    return without_float64() if solver is as_on_a_tpu else nullcontext()


def on_every_solver(*always):
    """Most compile for seconds, so the default run takes the native and the named ones."""
    always += tuple(
        itertools.product((conic, tall, sparse, clarabel), ("float32", "float64"))
    )
    solvers = (
        conic,
        tall,
        sparse,
        newton,
        tall_by_newton,
        clarabel,
        splitting,
        complementarity,
    )
    cases = [*itertools.product(solvers, ("float32", "float64")), (as_on_a_tpu, "float32")]
    needs = {sparse: ["native"], clarabel: ["native", "clarabel"]}

    def marked(case):
        rarely = [] if case in always else [pytest.mark.exhaustive]
        return pytest.param(
            *case, marks=[*rarely, pytest.mark.needs(*needs.get(case[0], []))]
        )

    return pytest.mark.parametrize(("solver", "dtype"), list(map(marked, cases)))


@cache
def wedges(dtype):
    """Stacked problems, tangents, the exact dx, and the widths."""
    widths = np.geomspace(1, 1e-4 if dtype == "float32" else 1e-10, 24)
    cases = []
    for seed, width in enumerate(widths):
        data, guess = thin_problem(seed, width, dtype)
        rng = np.random.default_rng(seed)
        tangents = [rng.standard_normal(a.shape).astype(dtype) for a in data]
        cases.append((data, tangents, exact_jvp(data, guess, tangents)))
    return *jax.tree.map(lambda *each: np.stack(each), *cases), widths


_UNCERTAIN = 5  # one rounding of this wedge's data moves its exact dx past the bound
_SHORTFALLS = {
    as_on_a_tpu: "float32 throughout rounds the uncertain wedge's data once more",
    (splitting, "float32"): "a wedge thinner than the tolerance gets the wrong active set",
    complementarity: "a wedge thinner than the tolerance gets the wrong active set",
    (sparse, "float64"): "factors without pivots do not resolve every thin wedge",
    (clarabel, "float64"): "Clarabel stops short of the thinnest wedges",
}


@pytest.mark.costly.with_args(as_on_a_tpu)
@on_every_solver((complementarity, "float32"), (as_on_a_tpu, "float32"))
def test_both_modes_against_high_precision(solver, dtype, in_full):
    data, tangents, expected, widths = wedges(dtype)

    def products(data, tangents, cotangent):
        _, push, solved = jax.linearize(lambda d: solver(*d, CONE), data, has_aux=True)
        (pulled,) = jax.linear_transpose(push, data)(cotangent)
        along = sum(jnp.sum(a * b) for a, b in zip(pulled, tangents, strict=True))
        return push(tangents), along, solved

    sizes = np.linalg.norm(expected, axis=1)
    directions = (expected / sizes[:, None]).astype(dtype)
    with arithmetic_of(solver):
        dx, along, solved = jax.device_get(
            jax.jit(jax.vmap(products))(data, tangents, directions)
        )
    errors = np.maximum(np.linalg.norm(dx - expected, axis=1), abs(along - sizes)) / sizes
    is_right = errors <= 30 * np.finfo(dtype).eps / widths  # an LU's bound, with a margin
    is_resolved = widths >= 100 * TOLERANCES[solver is complementarity][dtype]
    is_resolved[_UNCERTAIN] = False
    assert is_right[solved & is_resolved].all() and solved[widths > 1e-2].all()
    if solver not in (complementarity, clarabel):  # most thinner ones are right too
        assert np.sum(solved & is_right) >= len(widths) - 2
    in_full(solved & is_right, _SHORTFALLS.get(solver) or _SHORTFALLS.get((solver, dtype)))


def _equations(A, b):
    return np.eye(3, dtype=A.dtype), np.zeros(3, A.dtype), A, b, Zero(len(A))


@pytest.mark.costly(complementarity, splitting)
@on_every_solver(
    *itertools.product((splitting, complementarity, tall_by_newton), ["float64"])
)
def test_nearly_dependent_and_repeated_equations(solver, dtype):
    """The least-norm solution of A x = b, whose derivative is the pseudoinverse."""
    thin = [1.002, 1.004, 1.008] if dtype == "float32" else [1, 1.0003, 0.9997]
    rows = np.array([[1, 1, 1], thin, [1, 2, 4]], dtype)
    b = np.array([1, 1.006, 2], dtype)

    @jax.jit
    def jacobians(mix):
        def solve(b):
            mixed = (jnp.matmul(mix, a, precision="highest") for a in (rows, b))
            return solver(*_equations(*mixed))[0]

        return jax.jacfwd(solve)(b), jax.jacrev(solve)(b)

    with arithmetic_of(solver):
        for used, mix in [
            ([0, 1], [[1, 0, 0], [0, 1, 0], [0, 0, 0]]),
            ([0, 2], [[1, 0, 0], [0, 0, 1], [1, 0, 0]]),
            ([0, 2], [[1, 0, 0], [0, 0, 1], [0.1, 0, 0.7]]),
            ([0, 1], [[1, 0, 0], [0, 1, 0], [1, 0, 0]]),
        ]:
            expected = np.zeros((3, 3))
            expected[:, used] = np.linalg.pinv(np.float64(rows[used]))
            bound = (
                30 * np.finfo(dtype).eps * np.linalg.cond(rows[used]) * abs(expected).max()
            )
            for jacobian in jacobians(np.array(mix, dtype)):
                assert np.abs(jacobian - expected.astype(dtype)).max() <= bound, mix


@pytest.mark.costly.with_args(as_on_a_tpu)
@pytest.mark.parametrize(
    "solver",
    [
        conic,
        pytest.param(sparse, marks=pytest.mark.needs("native")),
        as_on_a_tpu,
        *(pytest.param(a, marks=pytest.mark.exhaustive) for a in (newton, clarabel)),
    ],
)
def test_nearly_active_rows_at_a_loose_tolerance(solver, rng):
    """The slacks of some rows and the multipliers of others are below the tolerance."""
    count, n, cone = 64, 12, ExtendedSecondOrder(24, 5)
    A, x, u = (rng.standard_normal((count, *a)) for a in [(cone.dim, n), (n,), (5,)])
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    sizes = 10 ** rng.uniform(-4.5, 0, (count, 24))
    weights, gaps = sizes * (np.arange(24) < 6), sizes * (np.arange(24) >= 6)
    s, y = np.hstack([1 + gaps, u]), np.hstack([weights, -weights.sum(1)[:, None] * u])
    c, b = -x - np.einsum("km,kmn->kn", y, A), np.einsum("kmn,kn->km", A, x) + s

    def gradient(c, A, b):
        return jax.grad(lambda c: solver(np.eye(n, dtype="f4"), c, A, b, cone)[0][0])(c)

    with arithmetic_of(solver):
        gradients = np.asarray(jax.jit(jax.vmap(gradient))(*map(np.float32, (c, A, b))))
    for i, actual in enumerate(np.asarray(gradients)):
        normals, across = A[i, :6] - u[i] @ A[i, 24:], np.eye(5) - np.outer(u[i], u[i])
        hessian = np.eye(n) + weights[i].sum() * A[i, 24:].T @ across @ A[i, 24:]
        kkt = np.block([[hessian, normals.T], [normals, np.zeros((6, 6))]])
        assert_close(actual, -np.linalg.inv(kkt)[0, :n], 2e-4)


@pytest.mark.costly("newton")
@pytest.mark.parametrize(
    ("method", "tau"),
    [
        ("interior_point", None),
        ("interior_point", 1e-3),
        ("newton", 1e-3),
        pytest.param("newton", None, marks=pytest.mark.exhaustive),
    ],
)
def test_a_corner_that_one_more_row_nearly_touches(method, tau, rng):
    """Within the tolerance that row looks active, and the polish must drop it alone."""
    count, n, m = 100, 16, 48
    A, x = rng.standard_normal((count, m, n)), rng.standard_normal((count, n))
    y, s = rng.uniform(0.05, 2, (2, count, m))
    y[:, n:], s[:, :n] = 0, 0
    s[:, n] = 10 ** rng.uniform(-7, -3, count)
    c, b = -np.einsum("km,kmn->kn", y, A), np.einsum("kmn,kn->km", A, x) + s

    def first(b, c, A):
        found = solve_conic(None, c, A, b, Nonnegative(m), method=method, smoothing=tau)
        return found.x[0], found

    gradients, found = jax.device_get(
        jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(b, c, A)
    )
    assert_close(np.einsum("kmn,kn->km", A, found.x) + found.s, b, 1e-10)
    assert_close(np.einsum("km,kmn->kn", found.y, A), -c, 1e-10)
    # The change of x fits that of b by least squares, with the weights y / s.
    roots = np.sqrt(found.y / found.s) if tau else np.sign(y)
    expected = np.linalg.pinv(roots[..., None] * A)[:, 0] * roots
    assert (abs(gradients - expected) <= 1e-6 * abs(expected).max(1, keepdims=True)).all()


@on_methods(but="splitting")
def test_more_active_rows_than_the_formed_matrix_holds(method, rng):
    """Least squares, as the shortest t with t >= ‖b - A x‖."""
    A, b = rng.standard_normal((300, 3)), rng.standard_normal(300)
    lifted = np.block([[np.zeros((1, 3)), -np.ones((1, 1))], [A, np.zeros((300, 1))]])

    def solve(b):
        return solve_conic(
            None, np.eye(4)[3], lifted, jnp.pad(b, (1, 0)), SecondOrder(301), method=method
        ).x[:3]

    for jacobian in jax.jit(lambda b: (jax.jacfwd(solve)(b), jax.jacrev(solve)(b)))(b):
        assert_close(jacobian, np.linalg.pinv(A), 1e-10)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("solver", "dtype"), [(newton, "float64"), (as_on_a_tpu, "float32")]
)
def test_the_memory_of_a_tall_problem_and_its_gradient(solver, dtype):
    n, m = 8, 2**20 + 1
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape in [(n,), (m, n), (m,)]]
    gradient = jax.grad(lambda *a: solver(None, *a, Nonnegative(m))[0].sum(), (0, 1, 2))
    with arithmetic_of(solver):
        memory = jax.jit(gradient).lower(*types).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 16 * memory.argument_size_in_bytes


@pytest.mark.costly
@pytest.mark.parametrize(
    ("active", "idle", "roundings"),  # which grow with the rows that a sum takes in
    [
        (2, 5000, 100),
        (400, 4000, 1000),
        pytest.param(5000, 5000, 5000, marks=pytest.mark.exhaustive),
    ],
)
def test_a_tall_problems_gradient_in_the_arithmetic_of_a_tpu(active, idle, roundings, rng):
    """x is the nearest point to -c on two planes, which may each be stated many times."""
    planes, c = rng.standard_normal((2, 4)), rng.standard_normal(4)
    A = np.vstack([np.tile(planes, (active // 2, 1)), rng.standard_normal((idle, 4))])
    b, cone = np.repeat([0, 100], [active, idle]), Product(Zero(active), Nonnegative(idle))
    data = [np.float32(a) for a in (np.eye(4), A, b)]
    jacobian = jax.jacrev(lambda c, P, A, b: as_on_a_tpu(P, c, A, b, cone)[0])
    with without_float64():
        jacobian = jax.jit(jacobian)(np.float32(c), *data)
    expected = np.linalg.pinv(planes) @ planes - np.eye(4)
    assert_close(jacobian, expected, roundings * float(np.finfo("f4").eps))


@on_methods(but="splitting")  # which stays in float32, and runs out of steps
def test_a_slack_that_overflows_in_equilibrated_units(method):
    def first(c):
        A, b = np.float32([[1], [-1]]), np.float32([1e-12, 1e38])
        return conic(np.eye(1, dtype="f4"), c, A, b, Nonnegative(2), method=method)[0][0]

    assert_close(jax.grad(first)(np.float32([1e-12])), -1, 1e-6)


@on_methods("splitting", jax_in_ci=False)
def test_a_large_sparse_problem_is_polished_for_its_derivative(method, rng):
    n = 1500
    target = rng.choice([-1, 1], n) * 10 ** rng.uniform(-7, 0, n)
    identity = scipy.sparse.eye_array(n)

    def total(target):
        return solve_conic(
            identity, -target, -identity, np.zeros(n), Nonnegative(n), method=method
        ).x.sum()

    assert_close(jax.grad(total)(target), np.float64(target > 0), 1e-9)


@pytest.mark.costly.with_args(complementarity)
@pytest.mark.parametrize(
    "solver",
    [
        conic,
        complementarity,
        *(pytest.param(a, marks=pytest.mark.exhaustive) for a in (newton, clarabel)),
    ],
)
def test_refused_problems_spoil_no_second_derivative(solver):
    """Minimize k x² / 2 + c x with a x <= b. Where that binds, x = b / a."""
    nan, inf = np.nan, np.inf
    rows = np.array([[1, -9, 2], [1, -9, -inf], [1, nan, 2], [1, inf, 2], [nan, -9, 2]])

    def loss(a):
        def solve(row):
            k, c, b = row[:, None]
            return solver(k[None], c, jnp.full((1, 1), a), b, Nonnegative(1))

        x, solved = jax.vmap(solve)(rows)
        return jnp.sum(x[:, 0], where=solved)

    both = jax.jit(lambda a: (jax.grad(jax.grad(loss))(a), jax.hessian(loss)(a)))
    assert_close(both(1.0), (4, 4), 1e-8)
