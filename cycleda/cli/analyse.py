"""`cycleda analyse`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cycleda.base.errors import InputError, warn
from cycleda.cli.options import Set
from cycleda.cli.stopping import stoppable

if TYPE_CHECKING:
    from cycleda.store.layout import CycleFolder

_SINGLE = "Instead of files, one observation: variable=t,latitude=45,longitude=10,pressure_hpa=500,departure=1,error=1"


def analyse(
    members: Annotated[list[Path], typer.Argument(metavar="MEMBER...", help="A netCDF file for each member.")],
    obs: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="An observation file; repeatable.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the analysis goes.")] = Path("analysis"),
    single: Annotated[str | None, typer.Option(metavar="KEY=VALUE,...", help=_SINGLE)] = None,
    time: Annotated[str | None, typer.Option("--time", metavar="TIME", help="By default, the members' own.")] = None,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="YAML with `analysis`, `observations` and `executor`.")
    ] = None,
    overrides: Set = None,
    inflation: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The previous analysis's adaptive inflation.nc.")
    ] = None,
) -> None:
    """Make one analysis from your own model's members, with no cycling."""
    from cycleda.base.times import parse_time
    from cycleda.settings.offline_analysis import load_offline_analysis, parse_single_observation

    chosen, one = (
        load_offline_analysis(settings, overrides or ()),
        None if single is None else parse_single_observation(single),
    )
    try:
        when = None if time is None else parse_time(time)
    except ValueError as error:
        raise InputError(f"--time: {error}.") from None
    with stoppable():
        from cycleda.cli.progress import StageProgress
        from cycleda.flows.offline_analysis import run_analysis
        from cycleda.stages.analysis.request import AnalysisRequest

        with StageProgress():
            files = run_analysis(AnalysisRequest(members, out, chosen, obs or (), one, when, inflation))
    _summarise(files, len(members))
    if one:
        _show_increments(files)


def _summarise(files: "CycleFolder", members: int) -> None:
    from cycleda.observations.qc.background_check import ASSIMILATED
    from cycleda.store import provenance

    table = provenance.read_table(files.feedback)
    flags = ", ".join(f"{count:,} {flag}" for flag, count in table["flag"].value_counts().items())
    print(f"{files.path}: {members} analysis members. Observed values: {flags or 'none'}.")
    used = table[table["flag"] == ASSIMILATED]
    for variable, rows in used.groupby("variable"):
        before, after = ((rows[name] ** 2).mean() ** 0.5 for name in ("o_minus_b", "o_minus_a"))
        print(f"  {variable:6} {len(rows):9,}   RMS O-B {before:<10.4g} O-A {after:.4g}")
    if files.log.exists():
        print(files.log.read_text(encoding="utf-8"), end="")
    if used.empty:
        warn(f"nothing was assimilated, so the analysis is the background. See the flags in {files.feedback}.")


def _show_increments(files: "CycleFolder") -> None:
    from cycleda.store import provenance

    print(f"Increments, in {files.path / 'increment.nc'}:")
    for name, field in provenance.read(files.path / "increment.nc").data_vars.items():
        print(f"  {name:6} {field.values.min():.4g} to {field.values.max():.4g} {field.attrs['units']}")
