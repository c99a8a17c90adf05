"""`cycleda precip`, and what `check` and `run` do with its files."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cycleda.base.accounting import Ledger
from cycleda.cli.options import Set, run_directory
from cycleda.cli.stopping import stoppable
from cycleda.cli.tables import print_plan

if TYPE_CHECKING:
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
    """Map the days that are not done, write the report, and print the gauges' flags and the scores."""
    from cycleda.cli.maps import print_scores
    from cycleda.flows.precipitation import locked_maps, update_maps
    from cycleda.report.precipitation import write_gauge_report
    from cycleda.stages.precipitation_plan import plan_maps
    from cycleda.store.precipitation import PrecipitationRun

    run = PrecipitationRun(folder, settings)
    run.require_compatible()
    plan = plan_maps(run.settings, run.settings.days())
    with locked_maps(run):
        days, mapped = update_maps(run, plan, _make_progress_printer())
        results = write_gauge_report(run, days) if days else None
    work = f"did {mapped:,} of its {len(days):,} days" if mapped else "already up to date"
    print(f"{run.path}: {work}.")
    if results:
        ledger = Ledger(run.path, "totals of the days that are scored", sum(results.fates.values()))
        for flag in (flag for flag in results.fates if flag != "ok"):
            ledger.leave_out(f"flagged {flag}", results.fates[flag])
        ledger.close(results.fates.get("ok", 0))
        print(f"Gauge totals: {', '.join(f'{count:,} {flag}' for flag, count in results.fates.items())}.")
        if len(results.scores):
            print_scores(results.scores)
        print(f"Report: {results.page}")


def show_plan(settings: "Precipitation") -> None:
    """Check the background, the gauges and the executor, and print what would be mapped."""
    from cycleda.flows.runtime.launch import require_workers
    from cycleda.precipitation.inputs import format_extent
    from cycleda.stages.precipitation_plan import plan_maps, read_gauges, require_gauges

    plan = plan_maps(settings, settings.days())
    require_workers(settings.executor)
    counts = {day: count for day, table in read_gauges(settings, plan) if (count := (table["flag"] == "ok").sum())}
    require_gauges(settings, plan.days, list(counts))
    sizes, (rows, columns) = plan.members, plan.cells.mesh.shape
    lines = {
        "days": f"{len(plan.days):,}, {plan.days[0]} to {plan.days[-1]}",
        "grid": f"{rows} x {columns}, {format_extent(plan.cells)}",
        "background": f"{min(sizes)} to {max(sizes)} members from the archive" if sizes else "a forecast ensemble",
        "gauges": f"{min(counts.values(), default=0):,} to {max(counts.values(), default=0):,} a day",
        "analysis": settings.analysis.method,
        "executor": settings.executor.kind,
    }
    print_plan(settings.name, lines.items())


def _make_progress_printer() -> Callable[[int, int], None]:
    printed = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal printed
        if time.monotonic() - printed > _LINE_SECONDS:
            printed = time.monotonic()
            print(f"[{done}/{total}] days", file=sys.stderr, flush=True)

    return show
