"""A status is a claim about the returned point, in the user's own data."""

from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from every_method import IN_JAX, METHODS, on_methods
from jax.experimental.sparse import BCOO, BCSR
from problems.conic import as_operator
from problems.traps import TRAP_CONE, trapped_complementarity, trapped_problem
from reference import assert_close
from stopping_rule import complementarity_error, conic_error

from esoc_jax import cones
from esoc_jax.cones import Nonnegative, Product, Zero
from esoc_jax.solvers import Status, solve_complementarity, solve_conic

I2 = np.eye(2)
BOX = np.vstack([-I2, I2, [[1, 1]]])
RESIDUE = 0.1 + 0.2 - 0.3
# P, c, b for the rows of BOX, and the solution or the status.
IN_A_BOX = [
    *(
        (I2, [1, -2], [0, 0, big, big, big], [0, 2])
        for big in (1e4, 1e6, 1e20, 1e30, np.inf)
    ),
    (I2, [1, 1], [0, 0, 1e10, 1e10, -1], Status.INFEASIBLE),
    (I2, [RESIDUE, 0], [-3, 0, np.inf, np.inf, np.inf], [3, 0]),
    (0 * I2, [-1, -1], [0, np.inf, -1, np.inf, np.inf], Status.INFEASIBLE),
    (0 * I2, [-1, -1], [0, np.inf, 1, np.inf, np.inf], Status.UNBOUNDED),
    (0 * I2, [-1, -2], [0, 0, 1e10, 1e10, 1e30], [1e10, 1e10]),
    *(  # at some of these, splitting's iterates come to rest in the rounding of y
        (0 * I2, [1, 2], [-least, -least, 1e20, 1e20, 1e20], [least, least])
        for least in np.linspace(1e-12, 2e-12, 8)
    ),
    (I2, [1, 1], [0, 0, 1, 1, -np.inf], Status.NON_FINITE_INPUT),
]


@pytest.mark.parametrize(
    ("method", "dtype", "wrap"),
    [
        *((method, "f8", np.asarray) for method in METHODS[:3]),
        *((method, "f4", np.asarray) for method in ("interior_point", "newton")),
        pytest.param("newton", "f8", np.asarray, marks=pytest.mark.exhaustive),
        pytest.param("clarabel", "f4", np.asarray, marks=pytest.mark.exhaustive),
        ("splitting", "f8", as_operator),
    ],
    indirect=["method"],
)
def test_loose_bounds(method, dtype, wrap):
    for *data, expected in IN_A_BOX:
        P, c, b, A = (np.asarray(a, dtype) for a in (*data, BOX))
        with jax.enable_x64(dtype == "f8"):
            solution = solve_conic(P, c, wrap(A), b, Nonnegative(5), method=method)
        if isinstance(expected, Status):
            assert int(solution.status) == expected, (c, b)
        else:
            assert solution.success and (np.isinf(solution.s) == np.isinf(b)).all(), (c, b)
            assert_close(
                np.float64(solution.x) / max(expected),
                np.array(expected) / max(expected),
                1e-4,
            )


@pytest.mark.parametrize(("bound", "dtype"), [(1e6, "f8"), (np.inf, "f8"), (1e30, "f4")])
@on_methods()
def test_the_gradient_beside_a_loose_bound(bound, dtype, method):
    def total(c, b):
        return solve_conic(
            I2.astype(dtype), c, BOX.astype(dtype), b, Nonnegative(5), method=method
        ).x.sum()

    data = np.array([1, -2], dtype), np.array([0, 0, *[bound] * 3], dtype)
    assert_close(jax.grad(total, (0, 1))(*data), (np.array([0, -1]), -np.eye(5)[0]), 1e-4)


@pytest.mark.parametrize(
    ("P", "c", "A", "b", "equations", "dtype", "expected"),
    [
        (I2, [-3, -1], [[1, 1], *I2, *-I2], [1, *[1e10] * 4], 1, "f8", [1.5, -0.5]),
        (I2, [RESIDUE, 0], [[-1, -1], *-I2], [-3, 0, 0], 0, "f8", [1.5, 1.5]),
        (
            None,
            [-1, -2, 1e6, 1e6],
            [[1, 1, -1, 0], [0, 1, 0, -1], *-np.eye(4)],
            [3, 1, 0, 0, 0, 0],
            0,
            "f4",
            [2, 1, 0, 0],
        ),
    ],
)
@on_methods(IN_JAX, but="splitting")  # which runs out of steps under the penalty in float32
def test_small_traps(P, c, A, b, equations, dtype, expected, method):
    cone = Product(Zero(equations), Nonnegative(len(b) - equations))
    solution = solve_conic(P, *(np.array(a, dtype) for a in (c, A, b)), cone, method=method)
    assert solution.success
    assert_close(solution.x, np.array(expected), 1e-5)


@pytest.mark.costly("clarabel")
@pytest.mark.usefixtures("optimized")
@on_methods(but="splitting")
def test_no_wrong_status_in_a_thousand_conic_problems(dtype, method):
    *data, statuses, minimizers = map(
        np.array, zip(*map(trapped_problem, range(1000)), strict=True)
    )
    data = [a.astype(dtype) for a in data]
    with jax.enable_x64(dtype == np.float64):
        solution = jax.device_get(
            jax.vmap(lambda *a: solve_conic(*a, TRAP_CONE, max_steps=500, method=method))(
                *data
            )
        )
    undecided = solution.status == Status.OUT_OF_STEPS
    assert (solution.status == statuses)[~undecided].all() and undecided.mean() < 0.01
    tolerance = 1e-6 if dtype == np.float64 else 1e-4
    solved = np.flatnonzero(solution.success)
    for i in solved:
        point = (np.float64(a[i]) for a in (*data, solution.x, solution.y, solution.s))
        assert conic_error(*point, np.finfo(dtype).eps) <= tolerance
    assert TRAP_CONE.contains(solution.s[solved]).all()
    assert TRAP_CONE.dual.contains(solution.y[solved]).all()
    assert np.abs(solution.x - minimizers)[solved].max() <= 100 * tolerance


def test_no_wrong_status_in_a_thousand_complementarity_problems(dtype):
    J, q, answers = map(
        np.array, zip(*map(trapped_complementarity, range(1000)), strict=True)
    )
    J, q, x0 = (a.astype(dtype) for a in (J, q, np.zeros(6)))
    solution = jax.vmap(
        lambda *args: solve_complementarity(
            lambda x, a: a[0] @ x + a[1], Nonnegative(6), x0, args
        )
    )(J, q)
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    solved = np.flatnonzero(solution.success)
    F, terms = (
        np.einsum("kij,kj->ki", J, x) + q,
        np.einsum("kij,kj->ki", abs(J), x) + abs(q),
    )
    assert (abs(y - F) <= 4 * np.finfo(dtype).eps * terms).all()
    tolerance = 1e-10 if dtype == np.float64 else 1e-5
    assert len(solved) >= 990 and np.abs(x - answers)[solved].max() <= 200 * tolerance
    for i in solved:
        assert complementarity_error(y[i], J[i], x[i]) <= tolerance


@pytest.mark.parametrize(
    ("fn", "x0", "expected"),
    [
        (
            lambda x, _: np.float32([1, 2]) - 1e4 / x.sum() + 1e4 * x / x.sum() ** 2,
            np.ones(2, "f4"),
            [2e4 / 9, 1e4 / 9],
        ),
        (
            lambda x, _: np.float32([1e6, 1]) * (x - np.float32([1, 2])),
            np.zeros(2, "f4"),
            [1, 2],
        ),
        (lambda x, _: x + np.float32([1e7, -2]), np.zeros(2, "f4"), [0, 2]),
        (
            lambda x, _: (np.eye(8) + 2 * np.tri(8, k=-1).T) @ x - 1,
            np.ones(8),
            np.eye(8)[7],
        ),
    ],
)
def test_small_complementarity_traps(fn, x0, expected):
    solution = solve_complementarity(fn, Nonnegative(len(x0)), x0)
    assert solution.success
    assert_close(solution.x, np.array(expected), 1e-4)


def test_a_closure_is_read_again_and_not_compiled_again(compilations):
    target, scale = np.array([1.0, 2.0]), 1.0

    def fn(x, _):
        return scale * jax.nn.relu(x + 1) - 1 - target

    assert_close(solve_complementarity(fn, Nonnegative(2), np.zeros(2)).x, target, 1e-8)
    before, target = compilations(), np.array([3.0, 4.0])
    assert_close(solve_complementarity(fn, Nonnegative(2), np.zeros(2)).x, target, 1e-8)
    assert compilations() == before
    scale = 2.0
    assert_close(
        solve_complementarity(fn, Nonnegative(2), np.zeros(2)).x, np.array([1, 1.5]), 1e-8
    )


def test_a_key_in_a_closure_is_read_again():
    for key in map(jax.random.key, (0, 1)):
        draw = jax.jit(lambda key=key: jax.random.uniform(key, (2,)))
        found = solve_complementarity(
            lambda x, _, f=draw: x - f(), Nonnegative(2), np.zeros(2)
        )
        assert_close(found.x, draw(), 1e-8)


def test_new_closures_for_factorize_and_operators_compile_once(compilations):
    def solve(d):
        def factorize(weights, shift):
            return lambda rhs: rhs / (1 + shift + d * d * weights)

        A = lx.FunctionLinearOperator(lambda x: d * x, jax.ShapeDtypeStruct((2,), float))
        return solve_conic(
            I2, [-9.0, -9], A, [1.0, 1], Nonnegative(2), factorize=factorize
        ).x

    assert_close(solve(np.array([1.0, 2])), np.array([1, 0.5]), 1e-5)
    before = compilations()
    assert_close(solve(np.array([4.0, 5])), np.array([0.25, 0.2]), 1e-5)
    assert compilations() == before


@on_methods(jax_in_ci=False)
def test_sparse_matrices(method):
    P, c, b = np.array([[1, 1], [-1, 1.0]]), [1.0, -2], [0, 0, 9, 9, 1.0]
    of_jax = BCOO.fromdense, BCSR.fromdense, partial(BCOO.fromdense, n_batch=1)
    for wrap in (scipy.sparse.csr_array, scipy.sparse.csc_matrix, *of_jax):
        assert_close(
            solve_conic(wrap(P), c, wrap(BOX), b, Nonnegative(5), method=method).x,
            np.array([0, 1]),
            1e-6,
        )


@on_methods()
def test_negative_indices_and_padding_in_a_bcoo_matrix(method):
    rows, columns = np.nonzero(BOX)
    indices = np.vstack([np.column_stack([rows - 5, columns - 2]), [[5, 2], [1, 2]]])
    A = BCOO((np.append(BOX[rows, columns], [np.nan, 7]), indices), shape=BOX.shape)

    def second(A):
        b = [0, 0, 9, 9, 1.0]
        return solve_conic(I2, [1.0, -2], A, b, Nonnegative(5), method=method).x[1]

    value, gradient = jax.value_and_grad(second, allow_int=True)(A)
    assert_close((value, gradient.data), (1, -np.eye(8)[5]), 1e-9)


@pytest.mark.costly("splitting")
@pytest.mark.parametrize("method", [None, "splitting"])
def test_a_sparse_matrix_too_large_to_be_dense(method, rng):
    n = 100_000
    target, identity = rng.standard_normal(n), scipy.sparse.eye_array(n)
    solution = solve_conic(
        identity, -target, -identity, np.zeros(n), Nonnegative(n), method=method
    )
    assert solution.success
    assert_close(solution.x, np.maximum(target, 0), 1e-5)


@on_methods()
def test_an_indefinite_p(method):
    def solve(P):
        return solve_conic(P, [0.0, 0], BOX, np.ones(5), Nonnegative(5), method=method)

    bad = np.array([[[1, 2], [2, 1]], [[1e6, 0], [0, -1e-3]], [[0, 1], [1, 0]]])
    for P in bad:
        with pytest.raises(ValueError, match="P has a negative eigenvalue"):
            solve(P)
    statuses = jax.vmap(solve)(
        jnp.concatenate([bad, np.ones((1, 2, 2)), np.zeros((1, 2, 2))])
    ).status
    assert statuses.tolist() == [Status.NOT_CONVEX] * 3 + [Status.SOLVED] * 2


def test_a_large_constant_p_that_is_plainly_indefinite():
    n = 1001
    P = scipy.sparse.eye_array(n, format="lil")
    P[0, 1] = P[1, 0] = 2
    box = scipy.sparse.vstack([scipy.sparse.eye_array(n), -scipy.sparse.eye_array(n)])
    with pytest.raises(ValueError, match="P has a negative eigenvalue"):
        solve_conic(P, np.zeros(n), box, np.ones(2 * n), Nonnegative(2 * n))


@pytest.mark.costly("splitting")
@pytest.mark.parametrize(
    ("method", "is_operator"), [(None, False), ("splitting", False), ("splitting", True)]
)
def test_a_large_p_with_slight_negative_eigenvalues(method, is_operator, dtype):
    """The square of a ring's Laplacian is singular, and no two rows show the shift."""
    n = 1200
    ring = 2 * scipy.sparse.eye_array(n) - sum(
        scipy.sparse.eye_array(n, k=k) for k in (1, -1, n - 1, 1 - n)
    )
    for shift, status in (0, Status.SOLVED), (0.01, Status.NOT_CONVEX):
        P = (ring @ ring - shift * scipy.sparse.eye_array(n)).astype(dtype)
        P = as_operator(jnp.asarray(P.toarray())) if is_operator else P
        A, zeros = scipy.sparse.eye_array(n, dtype=dtype), np.zeros(n, dtype)
        found = solve_conic(P, zeros, A, zeros + 1, Nonnegative(n), method=method)
        assert found.status == status


@on_methods()
def test_masks_in_b(method):
    cone, identity = cones.ExtendedSecondOrder(2, 2), np.eye(4)
    solution = solve_conic(
        identity, [-1.0, 9, -3, -4], -identity, [0, np.inf, 0, 0], cone, method=method
    )
    assert_close(solution.x, np.array([3, -9, 1.8, 2.4]), 1e-6)
    refused = solve_conic(
        identity, np.ones(4), -identity, [0, 0, np.inf, 0], cone, method=method
    )
    assert int(refused.status) == Status.NON_FINITE_INPUT


@on_methods(but="splitting")
def test_a_huge_penalty_makes_no_ray(method):
    """Here a slack of -1e-5 would pay for a whole unit of the other variables."""
    *data, _, x = trapped_problem(1132)
    solution = solve_conic(*map(np.float32, data), TRAP_CONE, method=method)
    assert solution.success
    assert_close(solution.x, np.float32(x), 1e-3)
