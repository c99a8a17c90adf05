"""Plain tables for the terminal. They are never wrapped or cut, so they survive a pipe."""

import math
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print rows under a header in aligned columns. Numbers go to the right, and NaN is left blank."""
    listed = list(rows)
    numeric = [any(isinstance(row[column], Number) for row in listed) for column in range(len(header))]
    lines = [list(header), *([_format_cell(cell) for cell in row] for row in listed)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        print("  ".join(cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells).rstrip())


def print_plan(name: str, lines: Iterable[tuple[str, str]]) -> None:
    """Print that the settings called `name` passed `cycleda check`, and then each label with its text."""
    print(f"{name}: the settings and inputs are valid.")
    for label, text in lines:
        print(f"  {label:13} {text}")


def _format_cell(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:#.3g}"
    if isinstance(cell, int):
        return f"{cell:,}"
    return "".join(character if character.isprintable() else " " for character in str(cell))
