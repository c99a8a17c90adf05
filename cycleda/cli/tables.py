"""Plain tables for the terminal. They are never wrapped or cut, so they survive a pipe."""

import math
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    listed = list(rows)
    numeric = [any(isinstance(row[column], Number) for row in listed) for column in range(len(header))]
    lines = [list(header), *([_text(cell) for cell in row] for row in listed)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        print("  ".join(cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells).rstrip())


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:#.3g}"
    if isinstance(cell, int):
        return f"{cell:,}"
    return "".join(sign if sign.isprintable() else " " for sign in str(cell))
