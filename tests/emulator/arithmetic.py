"""The instructions that only compute, after NVIDIA's PTX manual."""

import operator
from functools import reduce

import jax.numpy as jnp
import numpy as np

TYPES = {"pred": bool, "f32": np.float32, "f16": np.float16, "bf16": jnp.bfloat16}
for _bits in (8, 16, 32, 64):
    TYPES |= {
        f"s{_bits}": f"int{_bits}",
        f"u{_bits}": f"uint{_bits}",
        f"b{_bits}": f"uint{_bits}",
    }
TYPES = {name: np.dtype(kind) for name, kind in TYPES.items()}

LOGIC = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
_PLAIN = LOGIC | {
    "mov": lambda a: a,
    "cvta": lambda a: a,
    "not": operator.invert,
    "neg": operator.neg,
    "abs": operator.abs,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mad": lambda a, b, c: a * b + c,
    "rem": np.fmod,
    "fma": lambda a, b, c: (a.astype(np.longdouble) * b + c).astype(a.dtype),
}
# The exact function, and the error that the manual allows an approximate one, in ulps.
_ROUNDED = {"div": (np.divide, 2), "rcp": (np.reciprocal, 1), "sqrt": (np.sqrt, 1)}


def _compare(test, a, b):
    unordered = (a != a) | (b != b)
    if test in ("nan", "num"):
        return unordered == (test == "nan")
    holds = getattr(operator, test[:2])(a, b)
    return holds | unordered if test.endswith("u") else holds & ~unordered


def _skewed(exact, ulps):
    """The float farthest from `exact` within that error. Exact results stay exact."""
    nearest = exact.astype(np.float32)
    limit = exact + ulps * np.spacing(nearest).astype(float)
    result = limit.astype(np.float32)
    result = np.where(
        abs(result - exact) > abs(limit - exact), np.nextafter(result, nearest), result
    )
    return np.where((nearest == exact) | ~np.isfinite(result), nearest, result)


def _wide_product(modifiers, read, kind):
    if kind.itemsize == 8:  # only Python's integers are wider
        product = read(1, kind).astype(object) * read(2, kind).astype(object)
        return (product >> 64).astype(kind)
    double = np.dtype(f"{kind.kind}{2 * kind.itemsize}")
    product = read(1, kind).astype(double) * read(2, kind).astype(double)
    return (product >> 8 * kind.itemsize).astype(kind) if "hi" in modifiers else product


def _convert(modifiers, read):
    target, source = modifiers[-2], TYPES[modifiers[-1]]
    if target.endswith("x2"):  # the first operand goes into the upper half
        halves = [read(i, source).astype(TYPES[target[:-2]]) for i in (2, 1)]
        return np.stack(halves, axis=1).view(np.uint32)[:, 0]
    return read(1, source).astype(TYPES[target])


def compute(instruction, read, skew):
    """`read(i, dtype)` gives operand i. `skew`, -1 to 1, scales approximation errors."""
    _, name, modifiers, operands, text = instruction
    if modifiers[-1] not in TYPES or {"ftz", "sat", "rz", "rm", "rp"} & set(modifiers):
        raise NotImplementedError(text)
    kind = TYPES[modifiers[-1]]
    if name == "cvt":
        return _convert(modifiers, read)
    if name == "selp":
        return np.where(read(3, TYPES["pred"]), read(1, kind), read(2, kind))
    if name == "setp":
        holds = _compare(modifiers[0], read(1, kind), read(2, kind))
        return LOGIC[modifiers[1]](holds, read(3, TYPES["pred"])) if operands[3:] else holds
    if name in ("shl", "shr"):
        shift = np.left_shift if name == "shl" else np.right_shift
        return shift(read(1, kind), read(2, TYPES["u32"]).astype(kind))
    if name in ("mul", "mad") and {"wide", "hi"} & set(modifiers):
        product = _wide_product(modifiers, read, kind)
        return product + read(3, product.dtype) if name == "mad" else product

    values = [read(i, kind) for i in range(1, len(operands))]
    if name in ("min", "max"):
        extreme = getattr(np, f"{name}imum" if "NaN" in modifiers else f"f{name}")
        return reduce(extreme, values)  # from Blackwell on there may be three
    if name == "bfe" and kind.kind == "u":
        return (values[0] >> values[1]) & ((1 << values[2]) - 1)
    if name == "prmt" and len(modifiers) == 1:
        both = values[0].astype(np.uint64) | values[1].astype(np.uint64) << 32
        picked = ((both >> 8 * (values[2] >> 4 * i & 7) & 0xFF) << 8 * i for i in range(4))
        return sum(picked).astype(np.uint32)
    if name in _ROUNDED and kind == np.float32:
        function, ulps = _ROUNDED[name]
        exact = function(*(a.astype(float) for a in values))
        return (
            exact.astype(kind)
            if "rn" in modifiers or not skew
            else _skewed(exact, skew * ulps)
        )
    if name not in _PLAIN:
        raise NotImplementedError(text)
    return _PLAIN[name](*values)
