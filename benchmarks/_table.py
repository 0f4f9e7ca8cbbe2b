"""Prints rows of figures as a Markdown table."""

from collections.abc import Iterable
from typing import Any

from _setup import cases

Row = dict[str, Any]


def cell(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if not isinstance(value, float):
        return str(value)
    return (
        f"{value:.2f}" if value < 3 else f"{value:.1f}" if value < 30 else f"{value:,.0f}"
    )


def print_table(rows: Iterable[Row]) -> list[Row]:
    """Prints each row as soon as it comes, and returns them all."""
    seen: list[Row] = []
    for row in cases(rows):
        if not seen:
            print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
        print("|", " | ".join(map(cell, row.values())), "|", flush=True)
        seen.append(row)
    return seen
