"""Both solvers on every mesh, lowered for every platform, and exported."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from problems.conic import seeded_problem, without_float64
from problems.meshes import COLLECTIVE, MESHES, SOLVERS, Spread
from reference import assert_close, mixed_points

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.solvers import Status, solve_complementarity, solve_conic
from esoc_jax.solvers._conic.methods.in_jax import widened
from esoc_jax.solvers._conic.methods.newton.search import Centre, newton_step, search_from
from esoc_jax.solvers._conic.problem import Iterate, Problem
from esoc_jax.solvers._staging import Target

pytestmark = pytest.mark.usefixtures("on_cpu")
POINT = mixed_points(np.random.default_rng(0), 8, 3, 2, np.float32)


def projection(z, w):
    return jnp.concatenate(esoc.project(z, w), -1)


def with_gradient(function):
    def both(z, w):
        value, pull = jax.vjp(function, z, w)
        return value, pull(jnp.cos(value))

    return both


# But for the native method each case compiles for seconds, so only the meshes that have
# types of their own always run.
_ALWAYS = {
    *(("solve_conic", style) for style in MESHES),
    *itertools.product(["solve_conic, relaxed", "CvxpyLayer"], ["shard_map"]),
    ("solve_conic, newton", "explicit"),
    *itertools.product(["FeasibleSet"], ["automatic", "explicit", "shard_map"]),
    *itertools.product(["solve_conic, operators"], ["shard_map", "explicit"]),
    ("solve_complementarity", "explicit and automatic"),
}


@pytest.mark.costly("solve_conic, newton", "solve_conic, operators", "FeasibleSet")
@pytest.mark.parametrize(
    ("name", "style"),
    [
        pytest.param(*case, marks=() if case in _ALWAYS else pytest.mark.exhaustive)
        for case in itertools.product(SOLVERS, MESHES)
    ],
)
def test_on_cpu(name, style):
    spread = Spread(style, jax.devices("cpu"))
    with spread.current():
        step = jax.jit(with_gradient(spread.over_rows(SOLVERS[name])))
        program = step.lower(*spread.types(*POINT)).compile()
        results = program(*jax.device_put(POINT, spread.rows))
    assert_close(results, jax.jit(with_gradient(projection))(*POINT), 1e-4)
    has_own_problems = {"solve_conic": ("explicit", "automatic", "automatic, current")}
    has_own_problems["solve_conic, newton"] = has_own_problems["solve_conic, clarabel"] = (
        "explicit",
    )
    if style in ("shard_map", "pmap", *has_own_problems.get(name, ())):
        assert not re.findall(COLLECTIVE, program.as_text())


@pytest.mark.costly("cuda")
@pytest.mark.sweep
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("style", ["automatic", "shard_map"])
def test_the_arithmetic_follows_the_platform_lowered_for(platform, style):
    spread = Spread(style, jax.devices("cpu"))
    with jax.enable_x64(False), spread.current():
        traced = spread.trace(SOLVERS["solve_conic"], True, *POINT)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("f64" in text) == (platform == "cuda")
    assert platform == "cuda" or "CustomSPMDPartitioning" not in text


def test_a_cone_that_names_pallas_is_not_widened_on_a_gpu():
    def dtype_for(cone):
        problem = Problem(None, np.ones(1, "f4"), np.ones((3, 1), "f4"), None, cone, None)
        return widened(Target("cuda"), problem, problem.c).dtype

    named = cones.Product(cones.SecondOrder(3, implementation="pallas").dual).frozen()
    assert (dtype_for(named), dtype_for(cones.SecondOrder(3))) == (np.float32, np.float64)
    with esoc.default_implementation("pallas"):
        assert dtype_for(cones.SecondOrder(3)) == np.float32


@pytest.mark.parametrize("name", ["solve_conic", "solve_complementarity"])
def test_an_explicit_mesh_that_is_not_current(name):
    rows = jax.NamedSharding(jax.make_mesh((4,), ("a",)), PartitionSpec("a"))
    solved = SOLVERS[name](*jax.device_put(POINT, rows))
    assert solved.sharding.is_equivalent_to(rows, 2)
    assert_close(solved, projection(*POINT), 1e-5)


def _scaled_by_fn(a, target):
    return solve_complementarity(
        lambda x, _: a * x - target, cones.Nonnegative(2), np.zeros(2)
    ).x


def _scaled_by_p(a, target):
    return solve_conic(
        a * np.eye(2), -target, -np.eye(2), np.zeros(2), cones.Nonnegative(2)
    ).x


@pytest.mark.parametrize("solve", [_scaled_by_fn, _scaled_by_p])
def test_a_shared_parameter_under_shard_map(solve, rng):
    """x is the positive part of target / a."""
    targets, rows = rng.standard_normal((8, 2)), PartitionSpec("a")
    mesh = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Auto,))
    batch = jax.shard_map(
        jax.vmap(solve, (None, 0)),
        mesh=mesh,
        in_specs=(PartitionSpec(), rows),
        out_specs=rows,
    )
    gradient = jax.jit(jax.grad(lambda a: batch(a, targets).sum()))(2.0)
    assert_close(gradient, -np.maximum(targets, 0).sum() / 4, 1e-9)


@pytest.mark.costly
@pytest.mark.parametrize("name", ["solve_conic", "solve_complementarity", "FeasibleSet"])
def test_export_with_a_symbolic_batch(name):
    (rows,) = jax.export.symbolic_shape("rows")
    types = [jax.ShapeDtypeStruct((rows, a.shape[1]), a.dtype) for a in POINT]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(with_gradient(SOLVERS[name])))(*types)
        results = jax.export.deserialize(exported.serialize()).call(*POINT)
    assert_close(results, jax.jit(with_gradient(projection))(*POINT), 1e-4)


@pytest.mark.costly
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    "layout", [2, *(pytest.param(i, marks=pytest.mark.exhaustive) for i in (0, 1, 3))]
)
def test_the_suite_in_the_arithmetic_of_a_tpu(layout):
    """The last layout's rays are thin, and float32 may leave one undecided."""
    cases = [seeded_problem(seed) for seed in range(200) if seed // 5 % 4 == layout]
    undecided = []
    with without_float64(), jax.enable_x64(False):
        for problem, kind, status, optimum in cases:
            solution = solve_conic(*problem.arguments("float32"), max_steps=2000)
            if solution.status == Status.OUT_OF_STEPS:
                undecided.append((layout, kind))
                continue
            assert int(solution.status) == status
            assert float(solution.objective) == pytest.approx(optimum, rel=1e-3)
    assert undecided in ([], [(3, "unbounded")])


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(("p", "loops"), [(6, 1), (40, 3)])
def test_a_newton_step_projects_only_in_its_line_search(p, loops):
    """A wide projection has a check, and within that a search that few rows enter."""
    cone, one = cones.ExtendedSecondOrder(p, 2), np.float64(1)
    problem = Problem(None, np.ones(3), np.ones((p + 2, 3)), np.ones(p + 2), cone, None)
    centre = Centre(Iterate.zeros(problem), one, one, one, one)
    search = jax.eval_shape(search_from, problem, centre)
    text = jax.jit(newton_step).lower(problem, centre, search).compile().as_text()
    assert text.count(" while(") - text.count("known_trip_count") == loops


@pytest.mark.costly
def test_every_rewriting_on_an_explicit_mesh(rng):
    """A scatter that is mapped over such an axis needs care."""
    import cvxpy as cp

    from esoc_jax.cvxpy import CvxpyLayer

    x, theta = cp.Variable(2), cp.Parameter(3)
    rules = [cp.norm(x) <= 1, x[0] + theta[0] * x[1] >= theta.sum()]
    cost = cp.sum_squares(x) + (rng.standard_normal((2, 3)) @ theta) @ x
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), rules), [theta], [x])

    def solve(z, w):
        curved = cones.ExtendedSecondOrder(1, 2, 1 + z[0] ** 2, scales=1 + w**2)
        A, b = -jnp.eye(6, 3) * (2 + z[1] ** 2), jnp.tile(z, 2)
        data = jnp.eye(3), z, A, b, cones.Product(curved, curved.dual)
        options = {"smoothing": 0.1, "penalty": 5 + w[0] ** 2}
        start = jax.tree.map(jnp.ones_like, jax.eval_shape(lambda: solve_conic(*data)))
        found = solve_conic(*data, warm_start=start, **options)
        return jnp.append(found.x, layer(z, penalty={rules[1]: options["penalty"]})[0])

    step = with_gradient(jax.vmap(solve))
    spread, point = Spread("explicit", jax.devices("cpu")), jax.tree.map(np.float64, POINT)
    with spread.current():
        results = jax.jit(step)(*jax.device_put(point, spread.rows))
    assert_close(results, jax.jit(step)(*point), 1e-9)
