"""What "xla" does on a GPU or TPU: run on the CPU, and compiled for described GPUs."""

from functools import partial

import jax
import numpy as np
import pytest
from combinations import test_hostile_rows as hostile
from emulator.compiler import compile_for_gpu
from emulator.hlo import launched
from problems.points import points
from reference import assert_close, assert_contract, exact_distance, hard_rows

import esoc_jax as esoc
from esoc_jax._algorithms import Operands, Operation
from esoc_jax._algorithms.exact import EXACT
from esoc_jax._backends.xla.accelerator import Straight

pytestmark = pytest.mark.usefixtures("on_cpu")


@pytest.mark.costly(2100)
@pytest.mark.sweep
@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("sloped", [False, True])
@pytest.mark.parametrize(("p", "q"), [(11, 9), (13, 0), (33, 5), (40, 70), (2100, 3)])
def test_hard_rows(p, q, sloped, dtype, rng):
    z, w = hard_rows(rng, p, q, dtype)
    assert_contract(
        z, w, None, (10 ** rng.uniform(-2, 2, p)).astype(dtype) if sloped else None
    )


@pytest.mark.costly(33, 300)
@pytest.mark.usefixtures("as_on_a_gpu", "optimized")
@pytest.mark.parametrize(
    ("kind", "p"), [("slopes", 10), ("slopes", 33), ("ties", 12), ("ties", 300)]
)
def test_hostile_rows(kind, p, rng):
    hostile.assert_searches_hold(
        hostile.hostile_problem(rng, kind, p, np.float32), np.float32, None
    )


@pytest.mark.costly
@pytest.mark.usefixtures("as_on_a_gpu", "optimized")
@pytest.mark.parametrize("p", [12, 40])
def test_a_steep_entry_within_rounding_of_the_root(p, rng):
    hostile.test_a_steep_entry_within_rounding_of_the_root(p, None, rng)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_smoothing(rng):
    hostile.test_the_smoothed_search("slopes", 3, None, rng, None)


@pytest.mark.costly(40)
@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("p", [10, 40])
def test_the_distance_and_a_gradient(p):
    z, w = points(40, p, 3, "float64")
    assert_close(esoc.distance(z, w), exact_distance(z, w))
    value, pull = jax.vjp(esoc.project, z, w)
    assert_close(pull((z, w)), value)  # as the projection is homogeneous


@pytest.mark.usefixtures("as_on_a_gpu")
def test_one_lower_bound_and_a_row_with_no_w():
    z, w = np.array([[0, 7], [-1, 7.0]]), np.array([[3, 4], [0, 0.0]])
    x, u = esoc.project_bounded(z, w, lower=3.0)
    assert_close((x, u), (np.array([[3, 7], [3, 7]]), np.array([[1.8, 2.4], [0, 0]])))


def open_rows(z, w, slopes=None):
    layout = Straight(8)
    operation = Operation(EXACT, "solve", "primal", z.shape[1], None)
    EXACT.solve.formula(layout, operation, Operands((z, w), slopes))
    return layout.open_rows[0]


@pytest.mark.costly
@pytest.mark.usefixtures("as_on_a_gpu", "optimized")
def test_a_row_keeps_its_bits_when_a_neighbour_needs_the_loop():
    z, w = points(64, 40, 1)
    before = esoc.project(z, w)
    z[0], w[0], z[0, 0], z[1, 3] = 2 - 2.0**-22, 4, 0, np.nan
    assert jax.jit(open_rows)(z, w).ravel().tolist() == [True] + [False] * 63
    for after, expected in zip(esoc.project(z, w), before, strict=True):
        assert (after[2:] == expected[2:]).all() and np.isnan(after[1]).all()


@pytest.mark.costly
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(("p", "sloped"), [(33, True), (256, False), (900, True)])
def test_ordinary_rows_need_no_loop(p, sloped, rng):
    slopes = np.float32(rng.uniform(0.5, 2, p)) if sloped else None
    assert not jax.jit(open_rows)(*points(2**22 // p, p, 5), slopes).any()


@pytest.mark.needs("emulator")
@pytest.mark.parametrize(
    ("chip", "p", "q", "most"),
    [("T4", 13, 5, 2.25), ("A100", 100, 50, 2.5), ("T4", 100, 50, 4.5)],
)
def test_traffic(chip, p, q, most):
    """On an A100 this relies on a heuristic of XLA's, and notices if that changes."""
    z, w = points(2**14, p, q)
    program = compile_for_gpu(partial(esoc.project, implementation="xla"), z, w, chip=chip)
    assert bool(program.loops) == (p > 32)
    assert sum(launched(program.hlo, [0] * (p > 32))) <= most * 2 * (z.nbytes + w.nbytes)
