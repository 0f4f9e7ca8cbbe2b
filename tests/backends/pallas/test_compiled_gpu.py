"""The GPU kernels, compiled by ptxas and executed by the emulator.

They are compiled for an A100, or for the chip that `ESOC_CHIP` names.
"""

import os
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator.compiler import CHIPS, compile_for_gpu
from emulator.hlo import launched
from problems.points import points
from problems.programs import (
    ADAMS_CONES,
    BESIDE_THE_PLAIN_CONE,
    adam_step,
    training_programs,
    with_vjp,
)
from reference import assert_close, exact_distance, hard_rows, mixed_points, worst_error
from sklearn.datasets import load_digits

import esoc_jax as esoc
from esoc_jax import cones

pytestmark = [
    pytest.mark.needs("emulator"),
    pytest.mark.usefixtures("on_cpu"),
]
PALLAS = {"implementation": "pallas"}
# A thread, a part of a warp, a warp and a block for each row.
TEAMS = [(3, 2), (11, 5), (150, 37), (901, 3), (2999, 70)]
SWEEP = [(p, q) for p in (1, 2, 6, 7, 32, 45, 257, 2465, 8192) for q in (0, 1, 8, 99, 8192)]


def compiled(function, *arguments):
    program = compile_for_gpu(function, *arguments)
    assert (program.launches, program.loops) == (1, 0)
    assert program.temporary_bytes <= 32  # a table of pointers, if a result is empty
    assert program.kernels[0].spilled_bytes == 0
    return program


def check_hard_numbers(rng, p, q, dtype, slopes):
    z, w = hard_rows(rng, p, q, dtype)
    shapes = {"shared": p, "by row": z.shape}
    a = np.float32(10 ** rng.uniform(-2, 2, shapes[slopes])) if slopes else None
    both = compiled(lambda z, w, a: esoc.decompose(z, w, slopes=a, **PALLAS), z, w, a)
    bound = 8 if dtype == np.float32 else 0.51
    for skew in (-1, 1):
        (primal, dual), _ = both.run(z, w, a, skew=skew)
        assert worst_error(z, w, primal, slopes=a) <= bound
        assert worst_error(-z, -w, dual, dual=True, slopes=a) <= bound
        assert esoc.contains(*primal, slopes=a).all()
        assert esoc.contains_dual(*dual, slopes=a).all()

    z[0, -1], w[2, -1:] = np.nan, np.inf
    bad = np.isin(np.arange(len(z)), [0, 2] if q else [0])
    for dirty, clean in zip(
        sum(both.run(z, w, a, skew=1)[0], ()), primal + dual, strict=True
    ):
        assert np.isnan(dirty[bad]).all() and dirty[~bad].tobytes() == clean[~bad].tobytes()


@pytest.mark.parametrize(
    ("p", "q", "dtype", "slopes"),
    [
        *((p, q, np.float32, None) for p, q in TEAMS),
        (3, 2, np.float32, "by row"),
        (150, 37, np.float32, "shared"),
        (11, 5, jnp.bfloat16, "by row"),
        (100, 36, jnp.bfloat16, None),
        (6, 0, np.float16, "shared"),
    ],
)
def test_hard_numbers(p, q, dtype, slopes, rng):
    check_hard_numbers(rng, p, q, dtype, slopes)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("p", "q"), SWEEP)
def test_hard_numbers_at_every_width(p, q):
    rng = np.random.default_rng([p, q])
    check_hard_numbers(rng, p, q, np.float32, None)
    check_hard_numbers(rng, p, q, np.float32, "by row")
    check_hard_numbers(rng, p, q, jnp.bfloat16, "shared")


@pytest.mark.parametrize(
    ("p", "q"), [(1, 2), (5, 3), (8, 8), (32, 4), (256, 64), (4099, 1001)]
)
def test_the_budget(p, q):
    """The last block is ragged."""
    z, w = points(60_000 // (p + q) | 31, p, q)
    program = compiled(partial(esoc.project, **PALLAS), z, w)
    answer, cost = program.run(z, w)
    assert_close(answer, esoc.project(z, w, implementation="xla"), 1e-5)
    assert cost.instructions / (z.size + w.size) <= (40 if p + q >= 256 else 60)
    assert cost.conflicts < 1.5
    assert 32 * cost.sectors <= 1.1 * 2 * (z.nbytes + w.nbytes)


@pytest.mark.parametrize(("p", "q"), TEAMS[::2])
def test_distance_writes_only_its_result(p, q, rng):
    z, w = hard_rows(rng, p, q, np.float32)
    z[1, 0] = -1e38
    distance, _ = compiled(partial(esoc.distance, **PALLAS), z, w).run(z, w, skew=-1)
    expected = exact_distance(z, w)
    finite, r = np.isfinite(expected), np.linalg.norm(np.float64(w), axis=1)
    assert (distance[~finite] == np.inf).all()
    assert (
        abs(distance[finite] - expected[finite])
        <= 8 * 2.0**-23 * np.maximum(r, expected)[finite]
    ).all()


@pytest.mark.parametrize(
    ("p", "q", "sloped"), [(3, 2, True), (150, 37, False), (2999, 70, True)]
)
def test_the_jacobian_and_its_product(p, q, sloped, rng):
    z, w = mixed_points(rng, 21, p, q, np.float32)
    a = np.float32(rng.uniform(0.5, 2, p)) if sloped else None
    dz, dw = (rng.standard_normal(each.shape, np.float32) for each in (z, w))

    def active_set(z, w, a):
        return esoc.jacobian(z, w, slopes=a, **PALLAS)._at.active_set

    J = jax.eval_shape(partial(esoc.jacobian, **PALLAS), z, w, slopes=a)
    found, _ = compiled(active_set, z, w, a).run(z, w, a, skew=1)
    J = replace(J, _at=J._at._replace(point=(z, w), slopes=a, active_set=found))
    change, _ = compiled(lambda J, *d: J.mv(*d), J, dz, dw).run(J, dz, dw, skew=-1)
    ahead, behind = (
        esoc.project(z + h * np.float64(dz), w + h * np.float64(dw), slopes=a)
        for h in (1e-7, -1e-7)
    )
    assert_close(change, [(a - b) / 2e-7 for a, b in zip(ahead, behind, strict=True)], 2e-5)


def test_a_packed_dual_cone(rng):
    z, w = hard_rows(rng, 37, 6, np.float32)
    s, cone = np.hstack([-z, w]), cones.ExtendedSecondOrder(37, 6, **PALLAS).dual
    answer, _ = compiled(cone.project, s).run(s)
    assert worst_error(-z, w, np.split(answer, [37], axis=1), dual=True) <= 8


def test_rows_made_from_the_digits():
    """The data is the UCI set by Alpaydin and Kaynak that scikit-learn ships."""
    pixels = load_digits().data.astype(np.float32)[::3]
    z, w = pixels[:, :37] * np.float32(2.7) + pixels[:, 36:37] - 2, pixels[:, 37:] / 3
    assert {2, 3} <= set(esoc.solve_multiplier(z, w).case.tolist())
    program = compiled(partial(esoc.project, **PALLAS), z, w)
    for skew in (-1, 1):
        assert worst_error(z, w, program.run(z, w, skew=skew)[0]) <= 8


@pytest.mark.exhaustive
@pytest.mark.parametrize("chip", [chip for chip in CHIPS if chip != "T4"])
def test_every_generation_of_chip(chip):
    """Each needs a process of its own."""
    tests = [f"{__file__}::{name}" for name in ("test_the_budget", "test_hard_numbers")]
    command = [sys.executable, "-m", "pytest", "-q", "-n0", *tests]
    subprocess.run(command, env=os.environ | {"ESOC_CHIP": chip}, check=True)


def test_barriers_and_shuffles_are_convergent():
    """LLVM knows that of its intrinsics, but not of inline assembly."""
    from jaxlib.mlir.dialects import llvm

    with mock.patch.object(llvm, "inline_asm", wraps=llvm.inline_asm) as assemble:
        (kernel,) = compiled(partial(esoc.project, **PALLAS), *points(3, 2999, 70)).kernels
    assert "bar.sync" in kernel.ptx and "shfl.sync.bfly" in kernel.ptx
    assert not any(re.search("bar|shfl", a.args[2]) for a in assemble.call_args_list)


@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q"), [(3, 3), (21, 11), (32, 32), (256, 64)])
@pytest.mark.parametrize("variant", ["slopes", "bfloat16", "packed"])
def test_the_budget_of_the_variants(variant, p, q):
    z, w = points(
        60_000 // (p + q) | 31, p, q, jnp.bfloat16 if variant == "bfloat16" else "f4"
    )
    slopes = np.linspace(0.8, 1.2, p, dtype="f4") if variant == "slopes" else None

    def function(z, w, slopes):
        return esoc.project(z, w, slopes=slopes, **PALLAS)

    arguments = z, w, slopes
    if variant == "packed":
        function = cones.ExtendedSecondOrder(p, q, **PALLAS).project
        arguments = [np.hstack([z, w])]
    _, cost = compiled(function, *arguments).run(*arguments)
    assert cost.instructions / (z.size + w.size) <= (40 if p + q >= 256 else 60)
    assert cost.conflicts < 1.5


MOST_KERNELS = {
    "project, with its VJP": 2,
    "axis=0, with its VJP": 2,
    "smoothed, with its VJP": 3,  # one spreads τ
    "gradient of a loss in distance": 3,
    "contains": 1,
    "project, with its VJP in slopes": 4,  # XLA sums over rows in two
    "bounded, with its VJP": 2,
    "monotone, with its VJP": 2,
}


@pytest.mark.parametrize("name", MOST_KERNELS)
def test_the_kernels_of_a_training_step(name):
    function, *arguments = training_programs(21, 11)[name]
    with esoc.default_implementation("pallas"):
        program = compile_for_gpu(function, *arguments)
    assert program.launches <= MOST_KERNELS[name] and not program.loops
    assert program.temporary_bytes <= 0.15 * 4 * (21 + 11) * 2**16
    assert not any(kernel.spilled_bytes for kernel in program.kernels)


@pytest.mark.costly("10 at random", "200 cones, 60 sizes", "one vector, 10⁵ cones")
@pytest.mark.parametrize("name", BESIDE_THE_PLAIN_CONE)
def test_no_cliff_beside_the_plain_cone(name):
    function, *arguments = BESIDE_THE_PLAIN_CONE[name]()
    cotangent = tuple(arguments) if len(arguments) > 1 else arguments[0]
    with jax.enable_x64(False), esoc.default_implementation("pallas"):
        value = compile_for_gpu(function, *arguments)
        both = compile_for_gpu(with_vjp(function), arguments, cotangent)
    gathers = name == "40 at random"  # slopes of several shapes, in one small kernel
    assert (value.launches, both.launches) == (1 + gathers, 2 + gathers)
    assert sum(launched(value.hlo)) <= 1.25 * 2 * sum(a.nbytes for a in arguments)
    assert not both.loops and not any(kernel.spilled_bytes for kernel in both.kernels)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("name", ADAMS_CONES)
def test_a_step_of_adam_never_waits_on_the_host(name):
    function, *arguments = adam_step(ADAMS_CONES[name], rows=512)
    with jax.enable_x64(False), esoc.default_implementation("pallas"):
        step = compile_for_gpu(function, *arguments)
    assert not step.loops and step.launches <= 8  # two bring the weights into range
    assert len(step.kernels) == 2  # the projection, and another that mends its rounding


def test_an_older_gpu_is_refused():
    with pytest.raises(ValueError, match="8.0 or more, and this is a .*T4"):
        compile_for_gpu(partial(esoc.project, **PALLAS), *points(8, 3, 2), chip="T4")
