"""Reads the text of one PTX kernel."""

import re
from typing import NamedTuple


class Instruction(NamedTuple):
    guard: str | None  # a predicate register, perhaps with "!" before it
    name: str
    modifiers: tuple[str, ...]
    operands: list  # names and literals; a vector is a list of them
    text: str


class Program(NamedTuple):
    parameters: list[str]
    threads: int
    instructions: list[Instruction]
    labels: dict[str, int]


def parse(text):
    kernel = text[text.index(".entry") :].partition("$L__func_end")[0]
    signature, _, body = re.sub(r"//.*", "", kernel).partition("{")
    body = re.sub(r"^\s*\.loc\b.*", "", body, flags=re.M)
    instructions, labels = [], {}
    for label, statement in re.findall(r"([$\w]+):(?=\s)|([^\s;{}][^;]*);", body):
        if label:
            labels[label] = len(instructions)
        elif not statement.startswith("."):
            instructions.append(_instruction(statement))
    return Program(
        re.findall(r"\.param\b[^,)]*\s(\w+)", signature),
        int(re.search(r"ntid\s+(\d+)", signature)[1]),
        instructions,
        labels,
    )


def _instruction(statement):
    words = statement.split()
    guard = words.pop(0)[1:] if words[0].startswith("@") else None
    name, *modifiers = words[0].split(".")
    operands = [
        vector.split(",") if vector else scalar
        for vector, scalar in re.findall(r"\{([^}]+)\}|([^,]+)", "".join(words[1:]))
    ]
    return Instruction(guard, name, tuple(modifiers), operands, statement)
