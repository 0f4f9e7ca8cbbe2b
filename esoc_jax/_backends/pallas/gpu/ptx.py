"""One thread's integers, and the few instructions that the kernel spells out in PTX.

Mosaic GPU's arrays are spread over 128 threads in fixed layouts, and its loops are the
same for all of them. Here each thread has its own addresses, and each team its own loop.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith, memref
from jaxlib.mlir.dialects import llvm

from .plan import WARP

Space = Literal["global", "shared"]


def constant(kind: ir.Type, number: float) -> ir.Value:
    return arith.constant(kind, number)  # type: ignore[call-arg, arg-type]  # stale stub


def integer_type(bits: int) -> ir.Type:
    return ir.IntegerType.get_signless(bits)


@dataclass(frozen=True)
class Integer:
    """A number that is never negative, of 32 or 64 bits."""

    value: ir.Value

    @classmethod
    def of(cls, number: int, bits: int = 32) -> "Integer":
        return cls(constant(integer_type(bits), number))

    @classmethod
    def special(cls, register: str) -> "Integer":
        return cls(_assemble(f"mov.u32 $0, %{register};", [integer_type(32)], [])[0])

    @classmethod
    def address_of(cls, ref: ir.Value, space: Space) -> "Integer":
        index = memref.extract_aligned_pointer_as_index(ref)
        if space == "shared":
            return cls(arith.index_cast(integer_type(32), index))
        generic = arith.index_cast(integer_type(64), index)
        return cls(_assemble("cvta.to.global.u64 $0, $1;", [generic.type], [generic])[0])

    def _like(self, other: "Integer | int") -> ir.Value:
        return (
            other.value if isinstance(other, Integer) else constant(self.value.type, other)
        )

    def __add__(self, other: "Integer | int") -> "Integer":
        return Integer(arith.addi(self.value, self._like(other)))

    def __sub__(self, other: "Integer | int") -> "Integer":
        return Integer(arith.subi(self.value, self._like(other)))

    def __mul__(self, other: "Integer | int") -> "Integer":
        return Integer(arith.muli(self.value, self._like(other)))

    def __floordiv__(self, other: int) -> "Integer":
        return Integer(arith.divui(self.value, self._like(other)))

    def __mod__(self, other: int) -> "Integer":
        return Integer(arith.remui(self.value, self._like(other)))

    def __lshift__(self, other: "Integer") -> "Integer":
        return Integer(arith.shli(self.value, other.value))

    def __rshift__(self, other: int) -> "Integer":
        return Integer(arith.shrui(self.value, self._like(other)))

    def __and__(self, other: int) -> "Integer":
        return Integer(arith.andi(self.value, self._like(other)))

    def __xor__(self, other: "Integer") -> "Integer":
        return Integer(arith.xori(self.value, other.value))

    def __lt__(self, other: "Integer | int") -> ir.Value:
        return arith.cmpi(arith.CmpIPredicate.ult, self.value, self._like(other))

    def at_most(self, other: "Integer | int") -> "Integer":
        return Integer(arith.minui(self.value, self._like(other)))

    def at_least(self, other: "Integer | int") -> "Integer":
        return Integer(arith.maxui(self.value, self._like(other)))

    def narrow(self) -> "Integer":
        return Integer(arith.trunci(integer_type(32), self.value))

    def wide(self) -> "Integer":
        return Integer(arith.extui(integer_type(64), self.value))


def _assemble(
    text: str,
    results: Sequence[ir.Type],
    operands: Sequence[ir.Value],
    initial: Sequence[ir.Value] = (),
    ordered: bool = False,
) -> list[ir.Value]:
    """`initial` is what the results hold if the instruction is skipped."""
    letters = {"i1": "b", "i16": "h", "i32": "r", "i64": "l", "f32": "f"}
    constraints = [f"={letters[str(kind)]}" for kind in results]
    constraints += [letters[str(each.type)] for each in operands]
    constraints += map(str, range(len(initial)))
    constraints += ["~{memory}"] * ordered
    fields = ", ".join(map(str, results))
    kind = {0: "!llvm.void", 1: fields}.get(len(results), f"!llvm.struct<({fields})>")
    result = llvm.inline_asm(
        ir.Type.parse(kind),
        [*operands, *initial],
        text,
        ",".join(constraints),
        has_side_effects=ordered,
    )
    if len(results) < 2:
        return [result] * len(results)
    return [llvm.extractvalue(kind, result, [i]) for i, kind in enumerate(results)]


def _intrinsic(name: str, result: ir.Type | None, *operands: ir.Value) -> ir.Value:
    """For what threads do together. LLVM puts none of these under a new condition."""
    return llvm.call_intrinsic(result, f"llvm.nvvm.{name}", operands, [], [])


def words(size: int) -> tuple[int, int]:
    """An access of `size` bytes moves this many registers of this many bits."""
    return (1, 8 * size) if size < 4 else (size // 4, 32)


def _access(space: Space, size: int, first: int) -> tuple[str, str]:
    count, bits = words(size)
    names = ", ".join(f"${first + i}" for i in range(count))
    if count == 1:
        return f"{space}.b{bits}", names
    return f"{space}.v{count}.b{bits}", f"{{{names}}}"


def load(
    space: Space,
    address: Integer,
    offset: int,
    size: int,
    only_if: ir.Value | None = None,
    otherwise: int | None = None,
) -> list[ir.Value]:
    """Reads `size` bytes, from an address that is a multiple of `size`."""
    count, bits = words(size)
    suffix, names = _access(space, size, 0)
    text, operands = f"ld.{suffix} {names}, [${count}+{offset}];", [address.value]
    initial = []
    if only_if is not None:
        text, operands = f"@${count + 1} {text}", [*operands, only_if]
        initial = [] if otherwise is None else [Integer.of(otherwise, bits).value] * count
    return _assemble(text, [integer_type(bits)] * count, operands, initial, ordered=True)


def store(
    space: Space,
    address: Integer,
    offset: int,
    size: int,
    values: Sequence[ir.Value],
    only_if: ir.Value | None = None,
) -> None:
    suffix, names = _access(space, size, 1)
    text, operands = f"st.{suffix} [$0+{offset}], {names};", [address.value, *values]
    if only_if is not None:
        text, operands = f"@${len(operands)} {text}", [*operands, only_if]
    _assemble(text, [], operands, ordered=True)


def barrier() -> None:
    """Waits for the whole block, and orders its accesses to shared memory."""
    _intrinsic("barrier.cta.sync.aligned.all", None, Integer.of(0).value)


def exchange(value: ir.Value, distance: int, lanes: Integer) -> ir.Value:
    """The value of the lane `distance` away. `lanes` has a bit for each that takes part."""
    steering = Integer.of(distance).value, Integer.of(WARP - 1).value
    return _intrinsic("shfl.sync.bfly.f32", value.type, lanes.value, value, *steering)


def add_if(only_if: ir.Value, total: ir.Value, *factors: ir.Value) -> ir.Value:
    """Adds one number or a product of two. The compiler would select and then add."""
    text = "add.rn.f32 $0, $0, $2;" if len(factors) == 1 else "fma.rn.f32 $0, $2, $3, $0;"
    return _assemble(f"@$1 {text}", [total.type], [only_if, *factors], [total])[0]


def sqrt(value: ir.Value) -> ir.Value:
    """Correctly rounded, so that a point on the cone's boundary is seen to be on it."""
    return _assemble("sqrt.rn.f32 $0, $1;", [value.type], [value])[0]
