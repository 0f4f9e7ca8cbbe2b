"""Executes a kernel with one NumPy entry for each thread, and counts its work.

The threads that are earliest in the program always go next, so a warp that diverges comes
together again. That is one schedule of many, and there is no clock.
"""

from typing import NamedTuple

import numpy as np

from .arithmetic import TYPES, compute
from .memory import Fault, GlobalMemory, SharedMemory
from .program import parse

_MAX_STEPS = 1_000_000


class Cost(NamedTuple):
    instructions: int  # that warps issue, times their 32 lanes
    sectors: int  # of global memory
    conflicts: float  # passes over shared memory, divided by the fewest possible
    branches: dict[int, set[bool]]  # for each conditional one, which ways threads went
    spilled_bytes: int = 0  # as the assembler reports


def execute(text, inputs, outputs, blocks, shared_bytes=0, skew=0.0):
    """Fills the outputs. Raises `Fault` for anything undefined on a GPU."""
    machine = _Machine(
        parse(text), GlobalMemory(inputs, outputs), blocks, shared_bytes, skew
    )
    with np.errstate(all="ignore"):
        return machine.run()


class _Machine:
    def __init__(self, program, memory, blocks, shared_bytes, skew):
        self.program, self.memory, self.skew = program, memory, skew
        self.shared = SharedMemory(blocks, program.threads, shared_bytes)
        self.threads = np.arange(blocks * program.threads)
        block, thread = np.divmod(self.threads.astype(np.uint64), program.threads)
        self.registers = {"%ctaid.x": block, "%tid.x": thread}
        self.position = np.zeros_like(self.threads)
        self.active = self.position == 0

    def run(self):
        instructions, issued = self.program.instructions, 0
        branches = {
            i: set() for i, a in enumerate(instructions) if a.name == "bra" and a.guard
        }
        for _ in range(_MAX_STEPS):
            if (here := self.position.min()) >= len(instructions):
                self.memory.finish()
                conflicts = max(self.shared.passes, 1) / max(self.shared.fewest_passes, 1)
                return Cost(32 * issued, self.memory.sectors, conflicts, branches)
            instruction, self.active = instructions[here], self.position == here
            issued += np.count_nonzero(self.active.reshape(-1, 32).any(axis=1))
            self.position += self.active
            if instruction.guard:
                holds = self.read(instruction.guard, TYPES["pred"])
                if here in branches:
                    branches[here].update(np.unique(holds[self.active]).tolist())
                self.active = self.active & holds
            if self.active.any():
                try:
                    getattr(self, f"do_{instruction.name}", self.do_arithmetic)(instruction)
                except Fault as fault:
                    raise Fault(f"{fault}, at {instruction.text}") from None
        raise Fault("a loop with no end")

    def bits(self, operand):
        if operand in self.registers:
            return self.registers[operand]
        if operand.startswith("%"):  # never written, so it may hold anything
            number = -1
        elif operand.startswith("0f"):
            number = int(operand[2:], 16)
        else:  # a name is that of the shared memory
            number = int(operand.rstrip("U"), 0) if operand[0] in "-0123456789" else 0
        return np.full(len(self.threads), number % 2**64, np.uint64)

    def read(self, operand, kind):
        if isinstance(operand, list):
            part = np.dtype(f"u{kind.itemsize // len(operand)}")
            return np.stack([self.read(a, part) for a in operand], axis=1).view(kind)[:, 0]
        if kind.kind == "b":
            return (self.bits(operand.lstrip("!")) != 0) ^ operand.startswith("!")
        return self.bits(operand).astype(f"u{kind.itemsize}").view(kind)

    def write(self, operand, value):
        if isinstance(operand, list):
            parts = value.view(f"u{value.itemsize // len(operand)}").reshape(len(value), -1)
            for name, part in zip(operand, parts.T, strict=True):
                self.write(name, part)
        elif operand != "_":
            bits = value.view(f"u{value.itemsize}").astype(np.uint64)
            if not self.active.all():
                bits = np.where(
                    self.active, bits, self.registers.get(operand, ~np.uint64(0))
                )
            self.registers[operand] = bits

    def do_arithmetic(self, instruction):
        def read(i, kind):
            return self.read(instruction.operands[i], kind)

        self.write(instruction.operands[0], compute(instruction, read, self.skew))

    def do_bra(self, instruction):
        self.position[self.active] = self.program.labels[instruction.operands[0]]

    def do_ret(self, _):
        self.position[self.active] = len(self.program.instructions)

    def do_fence(self, _):
        """It orders one thread's accesses, which here are in order anyway."""

    def do_elect(self, instruction):
        """The first lane of each warp wins."""
        targets, lanes = instruction.operands
        if lanes != "-1" or not self.active.all():
            raise NotImplementedError(instruction.text)
        lane, is_leader = targets.split("|")
        self.write(lane, np.zeros_like(self.threads))
        self.write(is_leader, self.threads % 32 == 0)

    def do_bar(self, instruction):
        if instruction.operands != ["0"]:
            raise NotImplementedError(instruction.text)
        waiting = self.active.reshape(-1, self.program.threads)
        if (waiting.any(axis=1) != waiting.all(axis=1)).any():
            raise Fault("a barrier that only a part of a block reaches")
        self.shared.barrier(waiting.all(axis=1))

    def do_shfl(self, instruction):
        target, source, distance, clamp, lanes = instruction.operands
        if not {"bfly", "idx"} & set(instruction.modifiers) or clamp != "31":
            raise NotImplementedError(instruction.text)
        origin = (
            self.threads if "bfly" in instruction.modifiers else self.threads // 32 * 32
        )
        partner, named = origin ^ int(distance), self.read(lanes, TYPES["u32"])
        present = np.packbits(self.active, bitorder="little").view(np.uint32).repeat(32)
        both_named = named >> self.threads % 32 & named >> partner % 32 & 1
        good = (both_named == 1) & (named & ~present == 0) & (named == named[partner])
        if not good[self.active].all():
            raise Fault("a shuffle with a lane that does not take part")
        self.write(target, self.read(source, TYPES["b32"])[partner])

    def _access(self, instruction, place, names):
        base, _, offset = place.strip("[]").partition("+")
        is_shared = instruction.modifiers[0].startswith("shared")
        addresses = self.bits(base).astype(np.int64)[self.active] + int(offset or 0)
        return (
            self.shared if is_shared else self.memory,
            (self.threads[self.active], addresses),
            names if isinstance(names, list) else [names],
            TYPES[instruction.modifiers[-1]],
        )

    def do_ld(self, instruction):
        names, place = instruction.operands
        if instruction.modifiers[0].startswith("param"):
            address = self.memory.address(self.program.parameters.index(place.strip("[]")))
            return self.write(names, np.full_like(self.threads, address))
        memory, where, names, kind = self._access(instruction, place, names)
        values = np.zeros((len(self.threads), len(names)), kind)
        values[self.active] = memory.read(*where, len(names) * kind.itemsize).view(kind)
        for name, value in zip(names, values.T, strict=True):
            self.write(name, value)

    def do_st(self, instruction):
        memory, where, names, kind = self._access(instruction, *instruction.operands)
        values = np.stack([self.read(name, kind)[self.active] for name in names], axis=1)
        memory.write(*where, values.view(np.uint8))
