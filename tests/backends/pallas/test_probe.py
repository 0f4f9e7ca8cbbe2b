"""The probe's own rows, on the compiled kernels."""

from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from emulator.stand_in import emulated_launches

from esoc_jax._algorithms import Operation
from esoc_jax._algorithms.bounded import BOUNDED
from esoc_jax._algorithms.elliptic import ELLIPTIC, SMOOTHED_ELLIPTIC
from esoc_jax._algorithms.exact import EXACT
from esoc_jax._algorithms.monotone import MONOTONE
from esoc_jax._algorithms.products.table import FactorTable, OnFactors
from esoc_jax._algorithms.smoothed import SMOOTHED
from esoc_jax._backends import xla
from esoc_jax._dispatch.probe import verdicts
from esoc_jax._dispatch.probe.specimen import Specimen
from esoc_jax._functions.factors import FACTORS, WEIGHTED_FACTORS

pytestmark = [
    pytest.mark.needs("emulator"),
    pytest.mark.usefixtures("on_cpu"),
]


@pytest.fixture
def costs():
    """Has the probe execute its kernel in the emulator, and lists what that counted."""
    with emulated_launches() as counted:
        yield counted


def compare(
    kind, part, p, q, dtype="float32", slope_axes=0, residuals=False, inner=1, shared=()
):
    """`kind` is a family and a task."""
    widths, options = (p + q,) if kind[0].is_ordered else (p, q), kind[0].options
    operation = Operation(*kind, part, p, None, residuals, int(inner > 1))
    options = tuple(zip(options, shared, strict=True))
    kernel = Specimen(operation, widths, jax.numpy.dtype(dtype), slope_axes, inner, options)
    verdicts._compare(kernel, jax.devices("cpu")[0])


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("p", "q", "inner"),
    [(11, 5, 1), (2, 3, 7), (70, 9, 7), (150, 1, 1), (901, 3, 1), (2999, 70, 1)],
)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("slope_axes", [0, 1, 2])
@pytest.mark.parametrize(
    ("kind", "part", "residuals"),
    [
        ((EXACT, "solve"), "both", True),
        ((EXACT, "solve"), "dual", False),
        ((EXACT, "distance"), "none", True),
        ((EXACT, "contains"), "primal", False),
        ((EXACT, "contains"), "dual", False),
        ((SMOOTHED, "solve"), "both", True),
        ((EXACT, "product"), "primal", False),
        ((SMOOTHED, "product"), "dual", False),
        ((EXACT, "slope_pullback"), "primal", False),
    ],
)
def test_it_passes_and_takes_every_branch_both_ways(
    kind, part, residuals, p, q, inner, dtype, slope_axes, costs
):
    slope_axes = slope_axes or kind[1] == "slope_pullback"
    tau = (0,) * (kind[0] is SMOOTHED)
    compare(kind, part, p, q, dtype, slope_axes, residuals, inner, tau)
    (cost,) = costs
    assert all(ways == {False, True} for ways in cost.branches.values())
    assert (
        len(cost.branches) >= 3
        or kind not in ((EXACT, "solve"), (EXACT, "distance"))
        or p <= 6
    )


@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q", "inner"), [(1, 0, 1), (5, 3, 7), (12, 70, 1)])
@pytest.mark.parametrize(
    ("kind", "part"),
    [
        ((MONOTONE, "solve"), "primal"),
        ((MONOTONE, "solve"), "dual"),
        ((MONOTONE, "product"), "primal"),
    ],
)
def test_it_passes_for_the_monotone_cone(kind, part, p, q, inner, costs):
    compare(kind, part, p, q, inner=inner)
    assert not costs[0].branches


@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q", "inner"), [(11, 5, 1), (2, 3, 7), (901, 3, 1)])
@pytest.mark.parametrize("kind", [(BOUNDED, "solve"), (BOUNDED, "product")])
@pytest.mark.parametrize("shared", [("p", 0, 1), (0, 1, 0)])
@pytest.mark.parametrize(("dtype", "slope_axes"), [("float32", 0), ("bfloat16", 1)])
def test_it_passes_with_bounds(kind, p, q, inner, shared, dtype, slope_axes, costs):
    shared = tuple(p if each == "p" else each for each in shared)
    compare(kind, "primal", p, q, dtype, slope_axes, kind[1] == "solve", inner, shared)
    assert all(ways == {False, True} for ways in costs[0].branches.values())


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("p", "q", "inner"), [(1, 2, 1), (11, 5, 7), (3, 0, 1), (901, 70, 1)]
)
@pytest.mark.parametrize(
    ("task", "part"), [("solve", "both"), ("solve", "dual"), ("product", "primal")]
)
@pytest.mark.parametrize("shared", [("q",), (0,), ("q", 0)])
@pytest.mark.parametrize(("dtype", "slope_axes"), [("float32", 0), ("bfloat16", 2)])
def test_it_passes_with_scales(task, part, p, q, inner, shared, dtype, slope_axes, costs):
    shared = tuple(q if each == "q" else each for each in shared)
    kind = ELLIPTIC if len(shared) == 1 else SMOOTHED_ELLIPTIC, task
    compare(kind, part, p, q, dtype, slope_axes, part == "both", inner, shared)
    # With no w, the first pass is the last.
    assert q == 0 or all(ways == {False, True} for ways in costs[0].branches.values())


# The kind, p and q of each factor, and whether it has slopes.
TABLES = {
    "rows": [(0, 2, 0, 0), (2, 1, 2, 1), (3, 9, 6, 0), (6, 11, 0, 0), (2, 3, 0, 1)],
    "sections": [(2 + i % 2, 1 + i % 23, i % 17, i % 3 == 0) for i in range(400)],
    "wide": [(1, 3, 0, 0), (3, 5000, 70, 1), (2, 2000, 3, 0), (2, 1, 2, 0)],
}


def compare_product(kind, name, dtype="float32", slope_axes=1, shares_weights=False):
    table = FactorTable(np.array(TABLES[name]))
    operation = OnFactors(*kind, "primal", table.dim, None, table=table)
    shared = (("weights", table.dim * shares_weights),) * (kind[0] is WEIGHTED_FACTORS)
    kernel = Specimen(
        operation, (table.dim,), jax.numpy.dtype(dtype), slope_axes, 1, shared
    )
    verdicts._compare(kernel, jax.devices("cpu")[0])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "kind", [(FACTORS, "solve"), (FACTORS, "product"), (WEIGHTED_FACTORS, "solve")]
)
@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("slope_axes", [1, 2])
def test_it_passes_for_a_product(kind, name, dtype, slope_axes, costs):
    compare_product(kind, name, dtype, slope_axes, shares_weights=slope_axes == 1)
    assert len(costs) == 1


def test_it_notices_a_factor_that_is_left_out(costs, monkeypatch):
    from esoc_jax._backends.pallas.gpu.families import FamilyCode

    items = FamilyCode.items
    monkeypatch.setattr(FamilyCode, "items", lambda *a: items(*a).at_least(1) - 1)
    with pytest.raises(ArithmeticError, match="disagree"):
        compare_product((FACTORS, "solve"), "rows")


def test_it_reaches_the_code_for_each_row_of_a_thread(costs):
    compare((EXACT, "solve"), "primal", 7, 1)
    assert all(ways == {False, True} for ways in costs[0].branches.values())


def test_it_notices_a_broken_fallback(costs, monkeypatch):
    from esoc_jax._backends.pallas.gpu import team

    def garbage(evaluate, r, largest):
        return (team.Piece(r * np.float32(0.9), *evaluate(r), r < 0, r),)

    monkeypatch.setattr(team, "hybrid", garbage)
    with pytest.raises(ArithmeticError, match="disagree"):
        compare((EXACT, "solve"), "primal", 21, 11)


@pytest.mark.parametrize("skew", [1 - 2.0**-23, 1 + 2.0**-23])
def test_an_approximate_square_root_rejects_no_kernel(skew, monkeypatch):
    """In half precision with q = 1, many rows lie exactly on a kink."""

    def with_skew(operation, operands):
        with mock.patch.object(
            jax.numpy, "sqrt", lambda a: jax.lax.sqrt(a) * np.float32(skew)
        ):
            return jax.jit(partial(xla.run_with_loops, operation))(operands)

    monkeypatch.setattr(verdicts, "_fused", with_skew)
    compare((EXACT, "solve"), "primal", 3, 1, "bfloat16", residuals=True)
