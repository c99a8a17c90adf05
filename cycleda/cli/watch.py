"""`cycleda status --watch`."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from cycleda.cli.status import describe_activity
from cycleda.cli.tables import print_table
from cycleda.store.grid import HEADER, build_grid
from cycleda.store.layout import EXPERIMENT, stored_settings
from cycleda.store.status import run_status
from cycleda.store.summary import describe_counts

_COLOURS = {"done": "green", "running": "bold blue", "failed": "bold red", "damaged": "red", "interrupted": "red"}
_COLOURS |= {"late": "bold yellow", "held": "magenta", "stale": "yellow", "skipped": "magenta", "pending": "dim"}
_MAX_ROWS = 20

View = list[tuple[str, list[tuple[str, ...]], list[str]]]
"""For each run: its heading, its grid and the lines below."""


def watch_runs(runs: list[Path]) -> None:
    """Show a grid of cycles by stages for each run, until all have come to their end or Ctrl-C is pressed.

    A terminal is redrawn in place. A pipe gets the grids anew whenever they change.
    """
    console = Console()
    with suppress(KeyboardInterrupt):
        if console.is_terminal:
            with Live(console=console, auto_refresh=False) as live:
                for view in _follow(runs, console):
                    live.update(_draw(view), refresh=True)
            return
        for view in _follow(runs, console):
            for heading, grid, lines in view:
                print(heading)
                print_table(HEADER, grid)
                print(*lines, sep="\n", end="\n\n" if lines else "\n", flush=True)


def _follow(runs: list[Path], console: Console) -> Iterator[View]:
    shown = None
    while True:
        began, rows = time.process_time(), min(max(console.height // len(runs) - 6, 2), _MAX_ROWS)
        statuses = {run: run_status(run) for run in runs if (run / EXPERIMENT).exists()}
        view = [
            (describe_counts(s), build_grid(run, s, rows), describe_activity(run, s)) for run, s in statuses.items()
        ]
        if view != shown:
            yield (shown := view)
        if len(statuses) == len(runs) and all(_has_ended(run, status) for run, status in statuses.items()):
            return
        time.sleep(max(1.0, 10 * (time.process_time() - began)))  # a tenth of a core at most, however long the run


def _has_ended(run: Path, status: dict[str, Any]) -> bool:
    return set(status["counts"]) == {"done"} and not status["writer"] and bool(stored_settings(run)["cycles"])


def _draw(view: View) -> Group:
    parts: list[Text | Table] = []
    for heading, grid, lines in view:
        table = Table(*HEADER, box=None, pad_edge=False)
        for column in table.columns[:-1]:
            column.no_wrap = True
        for cycle, *cells, remarks in grid:
            coloured = (Text(cell, _COLOURS.get(cell.partition(" ")[0], "green")) for cell in cells)
            table.add_row(cycle, *coloured, Text(" ".join(remarks.split())[:200]))
        parts += [Text(heading, "bold"), table, *map(Text, lines)]
    return Group(*parts)
