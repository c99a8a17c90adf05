"""`cycleda export`, and `check` and `run` on a period that is split into streams."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cycleda.base.errors import InputError
from cycleda.cli.options import Set
from cycleda.cli.tables import print_table

if TYPE_CHECKING:
    from cycleda.settings.sets import ExperimentSet


def export(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="A run, a set of streams, or runs of successive periods.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FOLDER", help="By default, RUN/product.")] = None,
    overrides: Set = None,
) -> None:
    """Write the product: analyses and reforecasts on pressure levels, as CF netCDF."""
    from cycleda.store.layout import product_folder
    from cycleda.store.run import experiment_of
    from cycleda.store.sets import list_runs

    if out is None and len(runs) > 1:
        raise InputError("the product of several runs needs a folder of its own. Name one with --out.")
    found = [run for given in runs for run in list_runs(given.resolve())]
    folder = (out or product_folder(runs[0]).path).resolve()
    for run in found:
        if folder == product_folder(run).path and experiment_of(run).product and (overrides or len(found) > 1):
            raise InputError(f"{folder} is written by its run, with the run's own settings. Choose another --out.")
    _export(found, folder, overrides or ())


def show_streams(period: "ExperimentSet") -> None:
    """Check every stream of a period, and print the first one's plan and the span of each."""
    from cycleda.base.times import format_time
    from cycleda.cli.running import show_plan
    from cycleda.stages.preflight import preflight

    first, *others = period.experiments.values()
    for experiment in others:
        preflight(experiment)
    show_plan(first)
    rows = [
        (name, format_time(one.start), one.cycles, format_time(one.times(one.planned_cycles())[-1]))
        for (name, _), one in period.experiments.items()
    ]
    print()
    print_table(("stream", "spin-up from", "cycles", "last cycle"), rows)


def run_and_join(period: "ExperimentSet", folder: Path) -> None:
    """Run or resume the streams of a period, and export their product as one series."""
    from cycleda.flows.streams import run_streams
    from cycleda.store.layout import product_folder

    runs = run_streams(period, folder, lambda line: print(line, file=sys.stderr, flush=True))
    _export(runs, product_folder(folder).path, ())


def _export(runs: Sequence[Path], folder: Path, overrides: Sequence[str]) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from cycleda.base.files import ensure_directory
    from cycleda.base.times import format_time
    from cycleda.store import streams
    from cycleda.store.layout import ProductFolder

    shares = streams.assign_cycles(runs, overrides)
    count = sum(len(share.times) for share in shares)
    ensure_directory(folder)
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Exporting", total=count)
        reforecasts = streams.export(shares, ProductFolder(folder), lambda: bar.advance(task))
    rows = [(format_time(one.times[0]), format_time(one.times[-1]), len(one.times), one.run) for one in shares]
    print_table(("first", "last", "analyses", "run"), rows)
    print(f"{folder}: {count:,} analyses and {reforecasts:,} reforecasts.")
    if not reforecasts:
        print("For reforecasts, run the experiment again with --set verification.forecasts.length=36h.")
