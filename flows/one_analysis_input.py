"""What the user gives to one analysis, its checks, and its observations."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.analysis.inflation import INFLATION
from cycleda.base.errors import InputError
from cycleda.gridded import member_files
from cycleda.grids import grid_of
from cycleda.grids.fields import state_names
from cycleda.observations import sources
from cycleda.observations.operators.hofx import observe, reachable
from cycleda.observations.operators.precomputed import match_ensemble_size
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.readers.base import join_tables
from cycleda.observations.settings import SourceSettings
from cycleda.observations.table import make_table
from cycleda.settings.offline_analysis import OfflineAnalysisSettings, SingleObservation
from cycleda.stages.method_inputs import require_method_inputs
from cycleda.store import provenance

RECORD = "analysis.yaml"
WINDOW = timedelta(hours=6)  # unless observations.window says otherwise


@dataclass(frozen=True)
class Request:
    members: Sequence[Path]
    out: Path
    settings: OfflineAnalysisSettings
    observations: Sequence[Path] = ()
    single: SingleObservation | None = None
    time: datetime | None = None
    inflation: Path | None = None

    @property
    def fields(self) -> list[Path]:
        """Every gridded input."""
        additive = self.settings.analysis.additive_inflation
        return [*self.members, *filter(None, [self.inflation, Path(additive.path) if additive else None])]


def require_options(request: Request, first: Path, time: datetime) -> None:
    analysis, given = request.settings.analysis, request.observations or request.settings.observations.sources
    if request.single and request.observations:
        raise InputError("--single: it replaces the observation files. Leave out --obs.")
    if not request.single and not given:
        raise InputError("there are no observations. Give --obs FILE, or --single.")
    if analysis.additive_inflation:
        member_files.count_differences(Path(analysis.additive_inflation.path), len(request.members))
    with member_files.open_member(first) as member:
        if analysis.time_slot and member.sizes.get("time", 1) == 1:
            raise InputError(f"analysis.time_slot: {first} holds one time. Give it several, or set this to null.")
        require_method_inputs(analysis, grid_of(member), time, cycling=False)
        sizes = {name: size for name, size in member[state_names(member)[0]].sizes.items() if name != "time"}
    if request.inflation:
        if not analysis.adaptive_inflation_std:
            raise InputError("--inflation: it is not used without analysis.adaptive_inflation_std. Set that to 0.04.")
        with member_files.open_member(request.inflation) as file:
            ours = (
                INFLATION in file and dict(file[INFLATION].sizes) == sizes and provenance.is_intact(request.inflation)
            )
        if not ours:
            raise InputError(f"{request.inflation}: name the inflation.nc of an earlier analysis on the same grid.")


def require_separate(out: Path, request: Request) -> None:
    """Only a directory of our own is written to, and it must hold none of the input."""
    named = [Path(source.path) for source in request.settings.observations.sources]
    for path in (*request.fields, *request.observations, *named):
        if path.resolve().is_relative_to(out) or path.parent.resolve().is_relative_to(out):
            raise InputError(f"{path}: this input lies in --out {request.out}. Choose another directory.")
    if out.exists() and not (out / RECORD).exists():
        if not out.is_dir() or any(not path.name.startswith(".") for path in out.iterdir()):
            raise InputError(f"{request.out} exists and is not an earlier analysis. Choose a new or empty --out.")
    elif out.exists() and not (out / RECORD).read_bytes().startswith(b"time: "):
        raise InputError(f"{request.out}: cycleda did not write its {RECORD}. Choose a new or empty --out.")


def file_observations(request: Request, time: datetime) -> pd.DataFrame:
    settings, tables = request.settings.observations, []
    for source in (*settings.sources, *(SourceSettings(path=str(path)) for path in request.observations)):
        if (path := sources.fetch_source(source, time)) is None:
            raise InputError(
                f"{sources.display_name(source, time)}: this observation file does not exist. Check its name."
            )
        table = sources.read_source(source, path)
        tables.append(match_ensemble_size(table, len(request.members), settings, sources.display_name(source, time)))
    return screen(join_tables(tables), ScreeningContext(settings, time, WINDOW))


def single_observation(given: SingleObservation, members: Sequence[Path], time: datetime) -> pd.DataFrame:
    where = given.model_dump(include={"variable", "latitude", "longitude", "error"})
    table = make_table(time=time, pressure=100 * (given.pressure_hpa or np.nan), station="single", value=[0.0], **where)
    if not reachable(member_files.read_state(members[0], time), table).all():
        raise InputError(
            f"--single: the members have no {given.variable} there. Check the variable, and that the position and "
            "pressure_hpa lie within the domain and above the ground."
        )
    equivalents = [observe(member_files.read_state(path, time), table)[0] for path in members]
    return table.assign(value=np.mean(equivalents) + given.departure)
