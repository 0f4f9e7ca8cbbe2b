"""The probe's own rows, on the compiled kernels."""

from functools import partial

import jax
import numpy as np
import pytest
from emulator.compiler import IS_AVAILABLE, compile_for_gpu

from esoc_jax._algorithms import Operation
from esoc_jax._backends import pallas
from esoc_jax._dispatch import probe

pytestmark = [
    pytest.mark.skipif(not IS_AVAILABLE, reason='needs `pip install ".[emulator]"`'),
    pytest.mark.usefixtures("on_cpu"),
]
QUICK_COMPILE = False  # it would reach the GPU compiler too


@pytest.fixture
def costs(monkeypatch):
    """Has the probe execute its kernel in the emulator, and lists what that counted."""
    counted = []

    def in_the_emulator(operation, operands):
        program = compile_for_gpu(partial(pallas.run, operation, "cuda"), operands)
        results, cost = program.run(operands)
        counted.append(cost)
        return results

    monkeypatch.setattr(probe, "_fused", in_the_emulator)
    return counted


def compare(kind, part, p, q, dtype="float32", slope_axes=0, residuals=False):
    operation = Operation(kind, part, p, None, residuals)
    kernel = probe._Kernel(operation, (p, q), jax.numpy.dtype(dtype), slope_axes)
    probe._compare(kernel, jax.devices("cpu")[0])


@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q"), [(11, 5), (150, 1), (901, 3), (2999, 70)])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("slope_axes", [0, 1, 2])
@pytest.mark.parametrize(
    ("kind", "part", "residuals"),
    [
        ("project", "both", True),
        ("project", "dual", False),
        ("distance", "none", False),
        ("jacobian_product", "primal", False),
    ],
)
def test_it_passes_and_takes_every_branch_both_ways(
    kind, part, residuals, p, q, dtype, slope_axes, costs
):
    compare(kind, part, p, q, dtype, slope_axes, residuals)
    (cost,) = costs
    assert all(ways == {False, True} for ways in cost.branches.values())
    assert len(cost.branches) >= 3 or kind == "jacobian_product"


def test_it_notices_a_broken_fallback(costs, monkeypatch):
    from esoc_jax._backends.pallas.gpu import team

    def garbage(evaluate, r, largest):
        return (team.Piece(r * np.float32(0.9), *evaluate(r), r < 0),)

    monkeypatch.setattr(team, "hybrid", garbage)
    with pytest.raises(ArithmeticError, match="disagree"):
        compare("project", "primal", 21, 11)
