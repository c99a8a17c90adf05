"""`cycleda precip`, and what `check` and `run` do with its files."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cycleda.cli.options import Set, run_directory
from cycleda.cli.stopping import stoppable

if TYPE_CHECKING:
    from cycleda.report.precipitation import Results
    from cycleda.settings.precipitation import Precipitation

_LINE_SECONDS = 5


def precip(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Its settings; `cycleda init gauges` writes some.")],
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Where the maps go. By default, runs/ and the file's name.")
    ] = None,
    overrides: Set = None,
) -> None:
    """Map daily precipitation from rain gauges, or resume doing so."""
    with stoppable():
        from cycleda.settings.precipitation import load_precipitation

        run_and_summarise(load_precipitation(file, overrides or ()), run_directory(out, file))


def run_and_summarise(settings: "Precipitation", folder: Path) -> None:
    from cycleda.flows.precipitation import bring_up_to_date, claimed
    from cycleda.flows.precipitation_plan import plan
    from cycleda.report.precipitation import write_results
    from cycleda.store.precipitation import PrecipitationRun

    run = PrecipitationRun(folder, settings)
    run.require_compatible()
    planned = plan(run.settings, run.settings.days())
    with claimed(run):
        outcome = bring_up_to_date(run, planned, _progress_lines())
        results = write_results(run, outcome.days) if outcome.days else None
    work = f"did {outcome.worked:,} of its {len(outcome.days):,} days" if outcome.worked else "already up to date"
    print(f"{run.path}: {work}.")
    if results:
        _summarise(results)


def show_plan(settings: "Precipitation") -> None:
    from cycleda.flows.precipitation_plan import plan, planned_gauges, require_gauges
    from cycleda.precipitation.inputs import extent

    planned = plan(settings, settings.days())
    counts = {
        day: count for day, table in planned_gauges(settings, planned) if (count := (table["flag"] == "ok").sum())
    }
    require_gauges(settings, planned.days, list(counts))
    sizes, (rows, columns) = planned.members, planned.cells.mesh.shape
    lines = {
        "days": f"{len(planned.days):,}, {planned.days[0]} to {planned.days[-1]}",
        "grid": f"{rows} x {columns}, {extent(planned.cells)}",
        "background": f"{min(sizes)} to {max(sizes)} members from the archive" if sizes else "a forecast ensemble",
        "gauges": f"{min(counts.values(), default=0):,} to {max(counts.values(), default=0):,} a day",
        "analysis": settings.analysis.method,
        "executor": settings.executor.kind,
    }
    print(f"{settings.name}: the settings and inputs are valid.")
    for label, text in lines.items():
        print(f"  {label:13} {text}")


def _progress_lines() -> Callable[[int, int], None]:
    printed = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal printed
        if time.monotonic() - printed > _LINE_SECONDS:
            printed = time.monotonic()
            print(f"[{done}/{total}] days", file=sys.stderr, flush=True)

    return show


def _summarise(results: "Results") -> None:
    from cycleda.cli.maps import print_scores

    print(f"Gauge totals: {', '.join(f'{count:,} {flag}' for flag, count in results.fates.items())}.")
    if len(results.scores):
        print_scores(results.scores)
    print(f"Report: {results.page}")


COMMANDS: tuple[Callable[..., None], ...] = (precip,)
