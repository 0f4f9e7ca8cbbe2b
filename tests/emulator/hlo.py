"""Reads counts from the text of a compiled program, for GPU or TPU."""

import math
import re

_FREE = re.compile(
    r" (parameter|constant|tuple|get-tuple-element|bitcast|while|\w+-(start|done))\("
    r"|ConcatBitcast| = \w+\[[\d,]*\b0\]"
)
_INSTRUCTION = re.compile(r"(%[\w.-]+) = (.*?) [\w-]+\((.*?)\)(?:, |$)")


def _computations(hlo):
    """The lines of each that runs on its own, by name. The entry's name is None."""
    inlined = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", hlo))
    found = re.findall(r"^(ENTRY )?(%[\w.-]+) .*\{\n((?:  .*\n)*)", hlo, re.M)
    return {
        None if is_entry else name: body.splitlines()
        for is_entry, name, body in found
        if name not in inlined
    }


def count_kernels(hlo):
    """A loop's kernels count once."""
    lines = (line for body in _computations(hlo).values() for line in body)
    return sum(not _FREE.search(line) for line in lines)


def _bytes(types):
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", types)
    )


def _moved_by(lines):
    parsed = {line: _INSTRUCTION.search(line).groups() for line in lines}
    sizes = {name: _bytes(types) for name, types, _ in parsed.values()}
    return [
        sizes[name] + sum(sizes[each] for each in set(re.findall(r"%[\w.-]+", operands)))
        for line, (name, _, operands) in parsed.items()
        if not _FREE.search(line)
    ]


def launched(hlo, passes=()):
    """For each kernel that is launched, the bytes of its operands and results.

    `passes` says how often each loop of the entry runs its body, in their order.
    """
    computations = _computations(hlo)
    moved = _moved_by(computations[None])
    loops = re.findall(
        r"condition=(%[\w.-]+), body=(%[\w.-]+)", "\n".join(computations[None])
    )
    for (condition, body), count in zip(loops, passes, strict=True):
        moved += _moved_by(computations[condition]) * (count + 1)
        moved += _moved_by(computations[body]) * count
    return moved


def loops_around(hlo, target):
    """For the loops around the named scope `target`, from the inside out.

    Each pair counts the kernels in its body, and the loops there whose trip count depends
    on the data. An inner loop's kernels count once.
    """
    computations = _computations(hlo)

    def within(name):
        for line in computations[name]:
            yield line
            for inner in re.findall(
                r"(?:condition=|body=|branch_computations={.*)(%[\w.-]+)", line
            ):
                yield from within(inner)

    bodies = [list(within(name)) for name in re.findall(r"body=(%[\w.-]+)", hlo)]
    return sorted(
        (
            sum(not _FREE.search(line) for line in lines),
            sum(" while(" in line and "known_trip_count" not in line for line in lines),
        )
        for lines in bodies
        if any(re.search(f'op_name="[^"]*{target}', line) for line in lines)
    )
