"""The emulator itself, on small kernels whose answers and faults are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from emulator.machine import execute
from emulator.memory import Fault

PROLOGUE = """
.visible .entry kernel(.param .u64 source, .param .u64 target)
.maxntid 64, 1, 1
{
    ld.param.b64 %in, [source];
    ld.param.b64 %out, [target];
    mov.u32 %t, %tid.x;
    mad.lo.s32 %i, %ctaid.x, 64, %t;
    mad.wide.u32 %in, %i, 4, %in;
    mad.wide.u32 %out, %i, 4, %out;
    shl.b32 %mine, %t, 2;
    ld.global.b32 %x, [%in+0];
"""
X = np.linspace(0.3, 9, 128, dtype=np.float32)
REVERSE = """
    st.shared.b32 [%mine], %x;
    {barrier}
    sub.s32 %theirs, 252, %mine;
    ld.shared.b32 %y, [%theirs];
"""


def run(body, x=X, skew=0.0):
    y = np.empty_like(x)
    text = f"{PROLOGUE} {body} st.global.b32 [%out], %y; ret; }}"
    return y, execute(text, [x], [y], 2, 256, skew)


def test_arithmetic_and_its_cost():
    y, cost = run("fma.rn.f32 %y, %x, 0f40000000, 0f3F800000;")
    assert (y == np.float32(2 * np.float64(X) + 1)).all()
    assert (cost.instructions, cost.sectors) == (128 * 11, 2 * 128 * 4 // 32)


def test_a_warp_pays_for_its_slowest_thread():
    y, cost = run(
        "mov.b32 %y, 0;\nagain:\nadd.s32 %y, %y, 1; setp.le.u32 %p, %y, %t; @%p bra again;",
        np.zeros(128, np.int32),
    )
    assert y.tolist() == 2 * list(range(1, 65))
    assert cost.instructions == 128 * 11 + 2 * 32 * 3 * (32 + 64)


def test_shuffles_and_shared_memory():
    y, _ = run("shfl.sync.bfly.b32 %y, %x, 2, 31, -1;")
    assert (y == X[np.arange(128) ^ 2]).all()
    y, _ = run(REVERSE.format(barrier="bar.sync 0;"))
    assert (y == X.reshape(2, 64)[:, ::-1].ravel()).all()


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("max.f32 %y, %x, 0f3F800000;", [1, 1, 2, 1]),
        ("max.NaN.f32 %y, %x, 0f3F800000;", [np.nan, 1, 2, 1]),
        (
            "setp.ne.f32 %p, %x, 0f00000000; selp.f32 %y, 0f3F800000, 0f00000000, %p;",
            [0, 0, 1, 1],
        ),
        (
            "setp.leu.f32 %p, %x, 0f00000000; selp.f32 %y, 0f3F800000, 0f00000000, %p;",
            [1, 1, 0, 1],
        ),
    ],
)
def test_nans(body, expected):
    y, _ = run(body, np.tile(np.float32([np.nan, 0, 2, -1]), 32))
    np.testing.assert_array_equal(y[:4], expected)


def test_pairs_of_bfloat16():
    y, _ = run("cvt.rn.bf16x2.f32 %y, %x, 0f3F818000;")  # a tie, which goes to even
    low, high = y.view(jnp.bfloat16).reshape(-1, 2).T
    assert (low == 1 + 2**-6).all() and (high == X.astype(jnp.bfloat16)).all()


@pytest.mark.parametrize("skew", [-1, 1])
def test_only_approximate_instructions_are_skewed(skew):
    exact = np.float64(X) / 3
    y, _ = run("div.full.f32 %y, %x, 0f40400000;", skew=skew)
    ulps = (skew * (y - exact) / np.spacing(np.float32(exact)))[np.float32(exact) != exact]
    assert (ulps > 0.9).all() and (ulps <= 2).all()
    assert (run("div.rn.f32 %y, %x, 0f40400000;", skew=skew)[0] == np.float32(exact)).all()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("ld.global.b32 %y, [%in+4];", "out of bounds"),
        ("ld.global.b32 %y, [%in+-4];", "out of bounds"),
        ("ld.global.v2.b32 {%y, %z}, [%in];", "misaligned"),
        ("ld.shared.b32 %y, [%mine+4];", "out of bounds"),
        (REVERSE.format(barrier=""), "a race"),
        (REVERSE.format(barrier="bar.sync 0;") + "st.shared.b32 [%mine], %y;", "a race"),
        ("mov.b32 %z, 0; st.shared.b32 [%z], %x;", "a race"),
        ("setp.lt.u32 %p, %t, 9; @%p bar.sync 0;", "a part of a block"),
        ("setp.lt.u32 %p, %t, 9; @%p shfl.sync.bfly.b32 %y, %x, 1, 31, -1;", "a shuffle"),
        ("setp.lt.u32 %p, %t, 9; @%p ret;", "left unwritten"),
        ("st.global.b32 [%out], %x;", "a second write"),
        ("st.global.b32 [%in], %x;", "a write to an input"),
    ],
)
def test_faults(body, message):
    with pytest.raises(Fault, match=message):
        run(body)


def test_an_unknown_instruction_is_not_skipped():
    with pytest.raises(NotImplementedError, match="sin.approx"):
        run("sin.approx.f32 %y, %x;")
