"""The interior point method in JAX, beside the one in C++."""

import pickle
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import IN_JAX, on_methods
from problems.algebras import in_jax
from problems.conic import LAYOUTS, seeded_problem
from problems.descent import FEASIBLE, INFEASIBLE, descent
from problems.programs import SOLVERS_CONES, step_and_verdict
from reference import assert_close

from esoc_jax import cones
from esoc_jax.solvers import Reason, Status, solve_complementarity, solve_conic


def by_both(function, *data):
    found = jax.device_get(jax.jit(function)(*data))
    with in_jax():
        return found, jax.device_get(jax.jit(function)(*data))


@pytest.mark.needs("native")
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    "layout", [0, *(pytest.param(i, marks=pytest.mark.exhaustive) for i in (1, 2, 3))]
)
def test_both_decide_the_planted_problems_alike(layout):
    cases = [seeded_problem(seed) for seed in range(400) if seed // 5 % 4 == layout]
    data = map(np.stack, zip(*(each[0][:4] for each in cases), strict=True))
    cone = cones.Product(*LAYOUTS[layout][1])
    in_cpp, found = by_both(jax.vmap(lambda *a: solve_conic(*a, cone)), *data)
    assert found.status.tolist() == in_cpp.status.tolist() == [each[2] for each in cases]
    np.testing.assert_allclose(found.objective, [each[3] for each in cases], rtol=1e-6)
    has_no_ray = found.status != Status.UNBOUNDED
    assert found.steps[has_no_ray].mean() <= 1.5 * in_cpp.steps[has_no_ray].mean()


@pytest.mark.needs("native")
@pytest.mark.usefixtures("optimized")
@pytest.mark.exhaustive
@pytest.mark.parametrize("case", [FEASIBLE, INFEASIBLE])
def test_both_take_about_as_many_steps_on_a_descent(case):
    P, c, A, b, cone = descent(*case)
    in_cpp, found = by_both(lambda b: solve_conic(P, c, A, b, cone), b)
    assert found.status == in_cpp.status and found.steps <= 1.5 * in_cpp.steps
    assert found.objective == pytest.approx(in_cpp.objective, rel=1e-8)


@on_methods(IN_JAX, but="clarabel")
def test_scales_with_a_mask_and_a_warm_start(method, rng):
    """The nearest point of a cone is its projection, which takes scales in another way."""

    def cone_of(d):
        scaled = cones.ExtendedSecondOrder(2, 3, [0.5, 2.0], scales=d)
        return cones.Product(scaled, scaled.dual, cones.MonotoneExtendedSecondOrder(2, 1))

    def solved(d, target, start):
        data = np.eye(13), -target, -np.eye(13), b, cone_of(d)
        found = solve_conic(*data, method=method, warm_start=start)
        return found.x[1:] @ weights, found

    def projected(d, target):
        return cone_of(d).project(target + b)[1:] @ weights

    b, weights = np.append(np.inf, np.zeros(12)), rng.standard_normal(12)
    arguments = np.array([0.3, 1, 4]), rng.standard_normal(13)
    cold = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, *arguments, None)[1])
    both = jax.jit(jax.value_and_grad(solved, (0, 1), has_aux=True))
    (value, found), gradients = both(*arguments, cold)
    assert_close(
        (value, gradients), jax.value_and_grad(projected, (0, 1))(*arguments), 1e-7
    )
    assert found.s[0] == np.inf and cone_of(arguments[0]).contains(found.s, atol=1e-9)
    assert_close(found.x - arguments[1], found.y, 1e-7)
    (again, warm), _ = both(*arguments, found)
    assert again == pytest.approx(value) and warm.steps < found.steps


@pytest.mark.parametrize(
    "way",
    [
        pytest.param(nullcontext, marks=pytest.mark.needs("native")),
        pytest.param(in_jax, marks=pytest.mark.costly),
    ],
)
def test_a_solution_says_why_it_is_out_of_steps(way):
    def solve(tolerance, max_steps):
        problem = seeded_problem(5)[0].arguments()
        return solve_conic(*problem, tolerance=tolerance, max_steps=max_steps)

    with way():
        found = jax.vmap(lambda a: solve(a, 500))(np.array([1e-6, 1e-40]))
        assert found.status.tolist() == [Status.SOLVED, Status.OUT_OF_STEPS]
        assert found.reason.tolist() == [Reason.NONE, Reason.STALLED]
        assert (found.steps < 500).all()
    stored = pickle.loads(pickle.dumps(jax.device_get(found)))
    assert (stored.reason == found.reason).all() and (stored.steps == found.steps).all()


def test_a_complementarity_problem_has_a_reason_too():
    found = solve_complementarity(
        lambda x, _: x - 1,
        cones.Nonnegative(1),
        [9.0],
        method="picard",
        step_size=0.1,
        max_steps=3,
    )
    assert (found.reason, found.steps) == (Reason.STEP_LIMIT, 3)


@pytest.mark.needs("emulator")
@pytest.mark.costly
def test_on_a_gpu_a_step_holds_no_loop():
    (kernels, loops), _ = step_and_verdict(SOLVERS_CONES["800 contacts"])
    assert loops == 0 and kernels <= 150
