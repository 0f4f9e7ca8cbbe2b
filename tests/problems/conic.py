"""Seeded conic problems whose status is known by construction, and CVXPY's view of them."""

from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import lineax as lx
import numpy as np

from esoc_jax import cones
from esoc_jax.solvers import Status

KINDS = ("regular", "badly scaled", "degenerate", "infeasible", "unbounded")
_has_float64 = jax.make_user_context(True)  # JAX keeps the programs of each value apart

# Variables, then the factors of the cone. Few layouts keep compilation short.
LAYOUTS = (
    (10, [cones.Zero(2), cones.Nonnegative(8), cones.ExtendedSecondOrder(6, 4)]),
    (20, [cones.Nonnegative(50)]),
    (
        30,
        [cones.Zero(5), cones.SecondOrder(10), *[cones.ExtendedSecondOrder(12, 6)] * 3],
    ),
    (
        25,
        [
            cones.MonotoneExtendedSecondOrder(15, 8),
            cones.ExtendedSecondOrder(20, 7).dual,
        ],
    ),
)


class Problem(NamedTuple):
    P: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    factors: list[cones.Cone]

    def arguments(self, dtype: str = "float64") -> tuple[Any, ...]:
        return *(a.astype(dtype) for a in self[:4]), cones.Product(*self.factors)


def constraints(cone: cones.Cone, s: Any) -> list[Any]:
    """`s` in one of the library's cones, from its definition."""
    import cvxpy as cp

    if isinstance(cone, cones.Zero):
        return [s == 0]
    if isinstance(cone, cones.Nonnegative):
        return [s >= 0]
    if isinstance(cone.dual, cones.Zero):
        return []
    is_dual = not hasattr(cone, "p")
    base: Any = cone.dual if is_dual else cone
    x, r = s[: base.p], cp.norm(s[base.p :])
    if isinstance(base, cones.MonotoneExtendedSecondOrder):
        if is_dual:
            return [cp.cumsum(x) >= 0, cp.sum(x) >= r]
        return [x[:-1] >= x[1:], x[-1] >= r]
    a = np.broadcast_to(1.0 if base.slopes is None else base.slopes, base.p)
    return [x >= 0, a @ x >= r] if is_dual else [x >= a * r]


def product_constraints(factors: list[cones.Cone], s: Any) -> list[Any]:
    ends = np.cumsum([cone.dim for cone in factors])
    pairs = zip(factors, ends, strict=True)
    return [c for cone, end in pairs for c in constraints(cone, s[end - cone.dim : end])]


def solve_with_clarabel(problem: Problem) -> tuple[str, float]:
    import cvxpy as cp

    P, c, A, b, factors = problem
    x = cp.Variable(len(c))
    cost = c @ x + (cp.quad_form(x, P, assume_PSD=True) / 2 if P.any() else 0)
    model = cp.Problem(cp.Minimize(cost), product_constraints(factors, b - A @ x))
    try:
        model.solve(cp.CLARABEL)
    except cp.SolverError:
        return "failed", np.nan
    return model.status, model.value


def seeded_problem(seed: int) -> tuple[Problem, str, Status, float]:
    """A problem, its kind, its status and its optimum. Half of them are linear."""
    rng = np.random.default_rng(seed)
    kind, (n, factors) = KINDS[seed % 5], LAYOUTS[seed // 5 % 4]
    cone = cones.Product(*factors)
    m, status = cone.dim, Status.SOLVED
    root = rng.standard_normal((n // 2, n)) * (seed // 20 % 2)
    A = rng.standard_normal((m, n))
    x = rng.standard_normal(n)
    v = rng.standard_normal(m)
    s = np.asarray(cone.project(v))
    y = s - v
    if kind == "degenerate":  # repeated rows and columns, and no strict complementarity
        A[1::4], A[:, 1], root[:, 1] = A[:-1:4], A[:, 0], root[:, 0]
        first = factors[0].dim
        s, y = s.copy(), y * (np.arange(m) >= first // 2 if seed // 5 % 4 < 3 else 1)
    if kind == "infeasible":  # y becomes a certificate; another keeps the dual feasible
        A -= np.outer(y, y @ A) / (y @ y)
        s = s - y * rng.uniform(0.05, 1) / np.linalg.norm(y)
        y = np.asarray(cone.dual.project(rng.standard_normal(m)))
        status = Status.INFEASIBLE
    if kind == "unbounded":
        ray = rng.standard_normal(n)
        ray /= np.linalg.norm(ray)
        A -= np.outer(A @ ray + np.asarray(cone.project(rng.standard_normal(m))), ray)
        root -= np.outer(root @ ray, ray)
        status = Status.UNBOUNDED
    P = root.T @ root
    b, c = A @ x + s, -P @ x - A.T @ y
    if kind == "unbounded":
        c -= ray * (c @ ray + rng.uniform(0.05, 1))
    optimum = x @ P @ x / 2 + c @ x
    if kind == "badly scaled" or (status != Status.SOLVED and seed // 40 % 2):
        entrywise = cones.Zero, cones.Nonnegative
        exponents = [
            rng.uniform(-3, 3, k.dim if isinstance(k, entrywise) else 1) * np.ones(k.dim)
            for k in factors
        ]
        rows, columns = 10 ** np.concatenate(exponents), 10 ** rng.uniform(-3, 3, n)
        cost = 10 ** rng.uniform(-3, 3)
        A, b = rows[:, None] * A * columns, rows * b
        P = cost * columns[:, None] * P * columns
        c = cost * columns * c
        optimum = cost * optimum
    optimum = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}.get(status, optimum)
    return Problem(P, c, A, b, factors), kind, status, float(optimum)


def as_operator(matrix: np.ndarray) -> lx.FunctionLinearOperator:
    structure = jax.ShapeDtypeStruct(matrix.shape[1:], matrix.dtype)
    return lx.FunctionLinearOperator(lambda x: matrix @ x, structure)


@contextmanager
def without_float64():
    """Runs the solvers here as they run on a TPU."""
    with mock.patch("esoc_jax.solvers._staging.WITH_FLOAT64", ()), _has_float64(False):
        yield
