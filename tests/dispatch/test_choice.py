"""What `implementation=None` means, and the probe that guards the GPU kernel."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from reference import JACOBIAN_AT_B, PROJECTED_B, B, assert_close, packed, run_python

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._backends import pallas, xla
from esoc_jax._dispatch import choice, context, probe
from esoc_jax.solvers import solve_complementarity, solve_conic

pytestmark = pytest.mark.usefixtures("on_cpu")
POINT = tuple(np.float32(a) for a in B)
S, CONE = np.concatenate(B), cones.ExtendedSecondOrder(2, 2)
USES = {
    "functions": lambda s: (
        esoc.distance(s[:2], s[2:]) * esoc.contains(s[:2], s[2:]).astype(float)
    ),
    "cones": lambda s: cones.Product(
        cones.MonotoneExtendedSecondOrder(1, 1), cones.SecondOrder(2)
    ).project(s)[0],
    "conic": lambda s: solve_conic(np.eye(4), -s, -np.eye(4), 0 * s, CONE).x[0],
    "complementarity": lambda s: solve_complementarity(
        lambda x, c: x - c, CONE, 0 * s, s
    ).x[0],
}


def is_native(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return "esoc_jax_kernel" in text or "esoc_jax_conic" in text


@pytest.mark.needs("native")
def test_a_few_narrow_rows_take_no_custom_call():
    def calls(function, *shapes):
        arrays = [np.ones(shape, np.float32) for shape in shapes]
        return "esoc_jax_" in jax.jit(function).lower(*arrays).as_text()

    with_vjp = jax.value_and_grad(lambda z, w: esoc.project(z, w)[1].sum())
    assert not calls(with_vjp, (256, 1), (256, 2))
    assert calls(jax.vmap(with_vjp), (99, 256, 1), (99, 256, 2))
    assert calls(esoc.project, (1, 4), (1, 2)) and calls(esoc.project, (1, 1), (1, 9))
    contacts = [cones.ExtendedSecondOrder(1, 2, slope) for slope in range(1, 11)]
    friction = cones.Product(cones.Zero(2), *contacts)
    assert not calls(friction.project, (32,)) and calls(friction.project, (999, 32))
    assert calls(cones.Product(cones.SecondOrder(4), *contacts).project, (34,))


@pytest.mark.usefixtures("however_tiny")
def test_the_default_is_part_of_the_cache_key():
    assert is_native(esoc.project, *B)
    with esoc.default_implementation("xla"):
        assert not is_native(esoc.project, *B)
        assert is_native(partial(esoc.project, implementation="native"), *B)
        with esoc.default_implementation(None):
            assert is_native(esoc.project, *B)
    assert is_native(esoc.project, *B)
    with pytest.raises(ValueError, match="'cuda' is unknown"):
        esoc.default_implementation("cuda")


@pytest.mark.usefixtures("however_tiny")
@pytest.mark.parametrize("name", USES)
def test_the_default_reaches_rules_that_run_after_its_block(name):
    @jax.jit
    def inside(s):
        with esoc.default_implementation("xla"):
            return USES[name](s)

    assert not is_native(jax.value_and_grad(inside), S)
    assert is_native(USES[name], S)


def test_the_variable():
    code = (
        "import jax, esoc_jax as e; print(jax.jit(e.project).lower([1.0], [2.0]).as_text())"
    )
    status, output = run_python(code, ESOC_IMPLEMENTATION="xla")
    assert status == 0 and "stablehlo.sqrt" in output and "custom_call" not in output
    status, output = run_python(code, ESOC_IMPLEMENTATION="fast")
    assert status and "ESOC_IMPLEMENTATION='fast' is unknown" in output


@pytest.fixture
def gpu_kernel(monkeypatch):
    """Has the CPU chosen for as if it were a GPU, with the kernel that the test gives."""
    best, attached = choice._best, context.attached_devices
    monkeypatch.setattr(
        choice, "_best", lambda op, types, _, ctx: best(op, types, "cuda", ctx)
    )
    monkeypatch.setattr(context, "attached_devices", lambda ctx, _: attached(ctx, "cpu"))
    monkeypatch.setattr(pallas, "obstacle_on_host", lambda gpus: not gpus)
    monkeypatch.setattr(pallas, "serves", lambda *_: True)
    rows_seen = []

    def install(spoil):
        def kernel(operation, platform, operands):
            rows_seen.append(operands.point[0].shape[:-1])
            return spoil(xla.run(operation, None, operands))

        monkeypatch.setattr(pallas, "run", kernel)
        return rows_seen

    jax.clear_caches()
    yield install
    probe.verdicts._verdicts.clear()
    jax.clear_caches()


def slightly_wrong(results):
    return results._replace(primal=(results.primal[0], results.primal[1] * 1.0001))


def out_of_memory(results):
    raise RuntimeError("too much shared memory")


@pytest.mark.parametrize(
    ("spoil", "cause"), [(slightly_wrong, "disagree"), (out_of_memory, "shared memory")]
)
def test_a_bad_kernel_warns_once_and_is_not_used(spoil, cause, gpu_kernel):
    rows_seen = gpu_kernel(spoil)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_close(jax.jit(esoc.project)(*POINT), PROJECTED_B, 1e-6)
        assert_close(
            jax.jit(esoc.project)(POINT[0][None], POINT[1])[1][0], PROJECTED_B[1], 1e-6
        )
    (warning,) = caught
    assert cause in str(warning.message) and len(rows_seen) == 1


def test_a_good_kernel_is_probed_once_and_used(gpu_kernel):
    rows_seen = gpu_kernel(lambda results: results)
    with jax.debug_nans(True):
        jacobian = jax.jit(jax.jacrev(packed(esoc.project, 2)))(np.float32(S))
    assert_close(jacobian, JACOBIAN_AT_B, 1e-6)
    assert [len(rows) and rows[0] > 99 for rows in rows_seen] == [True, False] * 2


def test_what_the_kernel_cannot_take_goes_to_xla_silently(gpu_kernel):
    rows_seen = gpu_kernel(out_of_memory)
    assert_close(esoc.project(*B), PROJECTED_B)
    jax.jit(esoc.project).lower(np.ones(8193, np.float32), POINT[1])
    jax.export.export(jax.jit(esoc.project))(*POINT)
    assert not rows_seen
