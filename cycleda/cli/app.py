"""The commands and their options."""

from pathlib import Path
from typing import Annotated

import typer

import cycleda
from cycleda.base.errors import InputError
from cycleda.cli.analyse import analyse
from cycleda.cli.fields import fields
from cycleda.cli.options import Commands, Csv, Run, Set, run_directory
from cycleda.cli.precip import precip
from cycleda.cli.product import export
from cycleda.cli.statistics import archive, covariance, perturb, tune
from cycleda.cli.steering import hold, logs, release, skip
from cycleda.cli.stopping import stoppable
from cycleda.cli.verifying import compare, verify

app = typer.Typer(
    cls=Commands,
    help="Cycling ensemble data assimilation for weather.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="An experiment file.")]
Out = Annotated[
    Path | None, typer.Option(metavar="RUN", help="The run directory. By default, runs/ and the file's name.")
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cycleda {cycleda.__version__}")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", is_eager=True, callback=_print_version, help="Show it.")]


@app.callback()
def _options(version: Version = False) -> None:
    pass


@app.command()
def demo(out: Out = None, overrides: Set = None) -> None:
    """Run the embedded global experiment, and write its report."""
    from cycleda.settings.templates import template_path

    file = template_path("global-twin")
    note = "The demo takes 5 to 7 minutes on 2 cores. Half of that goes on compiling the model and spinning it up."
    print(note, flush=True)
    run(file, out, overrides)
    with stoppable():
        report(run_directory(out, file))


@app.command()
def init(
    template: Annotated[str | None, typer.Argument(metavar="[TEMPLATE]", help="Leave out to list them.")] = None,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="By default, TEMPLATE.yaml.")] = None,
) -> None:
    """Write a commented experiment file to start from."""
    from cycleda.cli.preparing import list_templates, write_template

    if template is None:
        list_templates()
    else:
        write_template(template, file or Path(f"{template}.yaml"))


@app.command()
def check(file: File, overrides: Set = None) -> None:
    """Validate the settings and inputs, and show the plan."""
    from cycleda.cli import files

    files.check(file, overrides)


@app.command()
def run(file: File, out: Out = None, overrides: Set = None) -> None:
    """Run an experiment or a set of them, or resume it."""
    with stoppable():
        from cycleda.cli import files

        files.run(file, overrides, run_directory(out, file))


@app.command()
def rerun(
    run: Run,
    cycle: Annotated[str, typer.Option(metavar="TIME", help="The cycle, such as 1991081912.")],
    stage: Annotated[
        str, typer.Option("--from", metavar="STAGE", help="all, observations, forecast, analysis or verification.")
    ] = "all",
    member: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Forecast only this member again, from 1; repeatable.")
    ] = None,
    later: Annotated[bool, typer.Option("--later", help="Also redo the later cycles, which become stale.")] = False,
) -> None:
    """Redo part of one cycle, and what depends on it in that cycle."""
    from cycleda.cli.directories import holds_maps, require_run

    if holds_maps(require_run(run)):
        raise InputError(f"{run}: it holds daily maps, not cycles. To redo a day, delete its map and run again.")
    from cycleda.cli.running import rerun_and_summarise

    rerun_and_summarise(run.resolve(), {"cycle": cycle, "stage": stage, "members": member or [], "later": later})


@app.command()
def serve(
    file: File,
    out: Out = None,
    overrides: Set = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="For its own Prefect server and UI.")] = 4200,
) -> None:
    """Run cycles on schedule, and take reruns from Prefect's UI, until stopped."""
    with stoppable("Serve it again, and it catches up."):
        from cycleda.cli import scheduling

        scheduling.serve(file, overrides, run_directory(out, file), port)


@app.command()
def deploy(
    file: File,
    out: Out = None,
    overrides: Set = None,
    pool: Annotated[str, typer.Option(metavar="NAME", help="The work pool. It is made if absent.")] = "cycleda",
) -> None:
    """Put the schedule and the rerun form on your Prefect server, for a work pool."""
    from cycleda.cli import scheduling

    scheduling.deploy(file, overrides, run_directory(out, file), pool)


@app.command()
def status(
    run: Run,
    json: Annotated[bool, typer.Option("--json", help="Every cycle, as JSON.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if anything is late or failed.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="A live grid of cycles by stages.")] = False,
) -> None:
    """Show which cycles are done, late, failed or stale."""
    from cycleda.cli.directories import holds_maps, require_run
    from cycleda.cli.status import require_well, show_status
    from cycleda.store.sets import list_runs

    require_run(run, or_set=True)
    if watch:
        if json or check or holds_maps(run):
            raise InputError("--watch: it shows only cycles, and goes with neither --json nor --check. Leave it out.")
        from cycleda.cli.watch import watch_runs

        watch_runs(list_runs(run))
        return
    if holds_maps(run):
        from cycleda.cli import maps

        statuses = {run: maps.show_status(run, json)}
    else:
        statuses = {one: show_status(one, json) for one in list_runs(run)}
    if check:
        require_well(statuses)


@app.command()
def scores(run: Run, csv: Csv = False) -> None:
    """Show the errors of the analysis, the background and the free run."""
    from cycleda.cli.directories import holds_maps, require_run

    if holds_maps(require_run(run)):
        from cycleda.cli import maps

        maps.show_scores(run, csv)
        return
    from cycleda.cli.scores import show_scores, write_scores

    (write_scores if csv else show_scores)(run)


@app.command()
def report(run: Run) -> None:
    """Write RUN/report/index.html."""
    from cycleda.cli.directories import holds_maps, require_run

    if holds_maps(require_run(run)):
        from cycleda.cli import maps

        page = maps.write_report(run.resolve())
    else:
        from cycleda.report.page import write_report

        page = write_report(run.resolve())
    print(f"Report: {page}")


@app.command()
def obs(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Observation files in any known format.")],
    csv: Annotated[bool, typer.Option("--csv", help="Every row, as CSV.")] = False,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A reading option, such as strict=true.")
    ] = None,
    map_path: Annotated[Path | None, typer.Option("--map", metavar="FILE", help="Draw where they are.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Convert them into this file.")] = None,
    format: Annotated[str | None, typer.Option(metavar="NAME", help="csv, netcdf, little_r or obs_seq.")] = None,
) -> None:
    """Decode observation files, and summarise or convert them."""
    from cycleda.cli.observations import show_observations

    show_observations(files, overrides or (), csv, map_path, out, format)


for control in (hold, release, skip, logs):
    app.command()(control)
for command in (analyse, covariance, archive, perturb, tune, fields, verify, compare, precip, export):
    app.command()(command)
