"""`cycleda precip`, and what `check`, `serve` and `deploy` do with its files."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cycleda.cli.options import Set

if TYPE_CHECKING:
    from cycleda.report.precipitation import Results
    from cycleda.store.precipitation import RainRun

_LINE_SECONDS = 5


def precip(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Its settings; `cycleda init gauges` writes some.")],
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Where the maps go. By default, runs/ and the file's name.")
    ] = None,
    overrides: Set = None,
) -> None:
    """Map daily precipitation from rain gauges, or resume doing so."""
    run = _run(file, out, overrides)
    from cycleda.cli.running import stoppable
    from cycleda.flows.precipitation import bring_up_to_date, claimed, plan
    from cycleda.report.precipitation import write_results

    with stoppable("Run the same command again to resume."):
        run.require_compatible()
        planned = plan(run.settings, run.settings.days())
        with claimed(run):
            outcome = bring_up_to_date(run, planned, _progress_lines())
            results = write_results(run, outcome.days) if outcome.days else None
    work = f"did {outcome.worked:,} of its {len(outcome.days):,} days" if outcome.worked else "already up to date"
    print(f"{run.path}: {work}.")
    if results:
        _summarise(results)


def handles(file: Path) -> bool:
    from cycleda.settings.precipitation import is_precipitation

    return is_precipitation(file)


def check(file: Path, overrides: list[str] | None) -> None:
    settings = _run(file, None, overrides).settings
    from cycleda.flows.precipitation import plan, planned_gauges, require_gauges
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


def serve(file: Path, out: Path | None, overrides: list[str] | None, port: int) -> None:
    run = _run(file, out, overrides)
    from cycleda.cli.scheduling import serve_announced
    from cycleda.flows import precipitation_schedule

    serve_announced(partial(precipitation_schedule.serve, run, port), run.path, _schedule(run))


def deploy(file: Path, out: Path | None, overrides: list[str] | None, pool: str) -> None:
    run = _run(file, out, overrides)
    from cycleda.cli.scheduling import announce_deployed
    from cycleda.flows import precipitation_schedule

    announce_deployed(precipitation_schedule.deploy(run, pool), run.path, _schedule(run), pool)


def _run(file: Path, out: Path | None, overrides: list[str] | None) -> "RainRun":
    from cycleda.settings.precipitation import load_precipitation

    settings = load_precipitation(file, overrides or ())
    from cycleda.store.precipitation import RainRun

    return RainRun((out or Path("runs") / file.stem).resolve(), settings)


def _schedule(run: "RainRun") -> str:
    from cycleda.base.times import format_duration

    return f"daily, {format_duration(run.settings.schedule.delay)} after each day's end"


def _progress_lines() -> Callable[[int, int], None]:
    printed = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal printed
        if time.monotonic() - printed > _LINE_SECONDS:
            printed = time.monotonic()
            print(f"[{done}/{total}] days", file=sys.stderr, flush=True)

    return show


def _summarise(results: "Results") -> None:
    from cycleda.cli.tables import print_table

    print(f"Gauge totals: {', '.join(f'{count:,} {flag}' for flag, count in results.fates.items())}.")
    if len(results.scores):
        print("At withheld gauges, in mm:")
        print_table(list(results.scores.columns), results.scores.itertuples(index=False))
    print(f"Report: {results.page}")


COMMANDS: tuple[Callable[..., None], ...] = (precip,)
