"""`cycleda covariance`, `archive`, `perturb` and `tune`."""

import shlex
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cycleda.base.errors import InputError
from cycleda.cli.options import Run
from cycleda.cli.stopping import stoppable
from cycleda.cli.tables import print_table

if TYPE_CHECKING:
    import xarray as xr


class Method(StrEnum):
    """Where a covariance's samples come from: forecast differences (the NMC method), or ensemble members."""

    nmc = "nmc"
    ensemble = "ensemble"


class Form(StrEnum):
    """A covariance's control variables for the wind: balanced through the stream function, or u and v."""

    balanced = "balanced"
    univariate = "univariate"


def covariance(
    sources: Annotated[list[Path], typer.Argument(metavar="SOURCE...", help="A run, archives, or member files.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where it goes.")] = Path("covariance.nc"),
    method: Annotated[
        Method, typer.Option(case_sensitive=False, help="For a run: 24 h minus 12 h forecasts, or its members.")
    ] = Method.nmc,
    form: Annotated[Form, typer.Option(case_sensitive=False, help="With stream function, or u and v.")] = Form.balanced,
) -> None:
    """Train a static background error covariance."""
    from cycleda.base import netcdf
    from cycleda.base.files import write_atomically
    from cycleda.stages import covariance_files
    from cycleda.store.archives import list_samples
    from cycleda.store.layout import EXPERIMENT

    covariance_files.require_writable(out)
    for source in sources:
        if not source.exists():
            raise InputError(f"{source}: there is no such file or folder. Check its name.")
        if len(sources) > 1 and ((source / EXPERIMENT).exists() or source.is_dir() != sources[0].is_dir()):
            raise InputError(f"{source}: give one run, or only archives, or only member files.")
    if not (sources[0] / EXPERIMENT).exists():
        train = covariance_files.from_archives if sources[0].is_dir() else covariance_files.from_member_files
        statistics = train(sources, form.value)
    elif method == Method.ensemble:
        statistics = covariance_files.from_run_members(sources[0].resolve(), form.value)
    else:
        folder = _fill_archive(sources[0])
        statistics = covariance_files.from_archives([folder], form.value, skip=len(list_samples([folder])) // 4)
    write_atomically(out, netcdf.encode(statistics))
    print(f"{out}: a {statistics.attrs['form']} covariance from {statistics.attrs['samples']} samples.")
    _print_covariance(statistics)


def archive(
    run: Annotated[Path | None, typer.Argument(metavar="[RUN]", help="Fill this run's RUN/archive.")] = None,
    long: Annotated[Path | None, typer.Option(metavar="DIR", help="Or else your own 24 h forecasts.")] = None,
    short: Annotated[Path | None, typer.Option(metavar="DIR", help="Your 12 h forecasts for those times.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The archive for your own forecasts.")] = None,
) -> None:
    """Make an archive of forecast differences, for historical samples or a covariance."""
    from cycleda.stages.covariance_files import archive_files
    from cycleda.store.archives import list_samples

    if run and not (long or short or out):
        out = _fill_archive(run)
    elif long and short and out and not run:
        archive_files(long, short, out)
    else:
        raise InputError("give either a RUN, or all of --long, --short and --out.")
    print(f"{out}: {len(list_samples([out])):,} forecast differences.")


def perturb(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="One state, laid out as a member file.")],
    covariance: Annotated[Path, typer.Option(metavar="FILE", help="From `cycleda covariance`.")],
    members: Annotated[int, typer.Option(min=2, max=2000, help="How many.")] = 20,
    factor: Annotated[float, typer.Option(min=0, max=100, help="Multiplies the perturbations.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the draws.")] = 1,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where they go.")] = Path("members"),
) -> None:
    """Make an ensemble from one state, by random draws from a static covariance."""
    from cycleda.stages.covariance_files import perturb_file

    perturb_file(state, covariance, members, factor, seed, out)
    print(f"{out}: {members} members.")


def tune(run: Run, iterations: Annotated[int, typer.Option(min=1, max=50, help="Of the error factors.")] = 5) -> None:
    """Estimate length scales and error factors from a run, and write settings that use them."""
    from rich.console import Console
    from rich.progress import Progress

    from cycleda.stages.tuning import tune_run

    console = Console(stderr=True)
    with Progress(console=console, disable=not console.is_terminal, transient=True) as bar:

        def start_counting(total: int) -> Callable[[], object]:
            task = bar.add_task("analysing again", total=total)
            return lambda: bar.advance(task)

        tuning = tune_run(run.resolve(), run.resolve() / "tuning", iterations, start_counting)
    table = tuning.ratios.reindex([*tuning.ratios.index, tuning.factors.columns[-1]])
    rows = table.assign(count=table["count"].fillna(table["count"].sum()).astype(int), factor=tuning.factors.iloc[-1])
    print("Diagnosed over assumed errors (Desroziers), and the tuned factor (Desroziers and Ivanov)")
    header = ("platform", "variable", "values", "observation", "background", "factor")
    print_table(header, [(*kind, *row) for kind, *row in rows.itertuples()])
    print("\nBackground error correlation exp(-d^2 / 2 L^2) (Hollingsworth and Lonnberg)")
    fits = [(name, fit.length_km, fit.share, int(fit.pairs.sum())) for name, fit in tuning.fits.items()]
    print_table(("variable", "L (km)", "share of O-B variance", "pairs"), fits)
    command = shlex.join(["cycleda", "run", str(tuning.folder / "tuned.yaml"), "--out", f"{run.resolve()}-tuned"])
    print(f"\nThe fits are drawn in {tuning.folder / 'fits.png'}. To use them: {command}")


def _fill_archive(run: Path) -> Path:
    from cycleda.flows.archive import fill_archive

    with stoppable():
        return fill_archive(run.resolve())


def _print_covariance(statistics: "xr.Dataset") -> None:
    names = [str(name).removesuffix("_std") for name in statistics.data_vars if str(name).endswith("_std")]
    rows = [
        (name, f"{float((statistics[f'{name}_std'] ** 2).mean()) ** 0.5:.3g}", len(km), float(km[0]), float(km[-1]))
        for name in names
        for km in [statistics[f"{name}_length_km"].values]
    ]
    print_table(("control variable", "std (SI)", "vertical modes", "L of the first (km)", "of the last"), rows)
