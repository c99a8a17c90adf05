"""What the user gives to `cycleda analyse`: its checks, its observations and its output directory."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from cycleda.analysis.inflation import INFLATION
from cycleda.base.errors import InputError, warn
from cycleda.base.files import PARTIAL_SUFFIX, input_stamp, write_atomically
from cycleda.base.times import format_time
from cycleda.gridded import member_files
from cycleda.grids import grid_of
from cycleda.grids.fields import state_names
from cycleda.observations import sources
from cycleda.observations.operators.hofx import observe, reachable
from cycleda.observations.operators.precomputed import match_ensemble_size
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.readers.base import join_tables
from cycleda.observations.satellite.screening import drop_unused
from cycleda.observations.settings import ObservationSettings, SourceSettings
from cycleda.observations.table import make_table
from cycleda.settings.offline_analysis import OfflineAnalysisSettings, SingleObservation
from cycleda.stages.analysis.additive import require_differences
from cycleda.stages.analysis.carried import list_estimates
from cycleda.stages.analysis.inputs import FileInputs
from cycleda.stages.method_inputs import method_input_files, require_method_inputs
from cycleda.stages.observations import count_screened, hash_rows
from cycleda.store import provenance
from cycleda.store.archives import list_samples
from cycleda.store.layout import CycleFolder

RECORD = "analysis.yaml"
_OUTPUTS = (
    "feedback.nc", "increment.nc", "inflation.nc", "bias.nc", "minimization.nc", "*/mean.nc", "analysis/member_*.nc",
    "station_bias.nc", "station_weights.nc",
)  # fmt: skip
DEFAULT_WINDOW = timedelta(hours=6)  # unless observations.window says otherwise


@dataclass(frozen=True)
class AnalysisRequest:
    """The arguments of `cycleda analyse`."""

    members: Sequence[Path]
    out: Path
    settings: OfflineAnalysisSettings
    observations: Sequence[Path] = ()
    single: SingleObservation | None = None
    """One made-up observation, in place of any files."""
    time: datetime | None = None
    """By default, the members' own or the middle of theirs."""
    inflation: Path | None = None
    """The inflation.nc of the previous analysis."""

    @property
    def fields(self) -> list[Path]:
        """Every input but the observations."""
        additive = self.settings.analysis.additive_inflation
        named = [
            one.path for one in (additive, *self.settings.observations.carried_estimates.values()) if one and one.path
        ]
        files = [one for path in map(Path, named) for one in (list_samples([path]) if path.is_dir() else [path])]
        return [*self.members, *filter(None, [self.inflation]), *files]


def check_request(request: AnalysisRequest) -> tuple[FileInputs, pd.DataFrame, int]:
    """Check all that can be checked without reading more than one member's values, and write nothing.

    Returns:
        The inputs of the analysis, its screened observations, and the number of state values in the ensemble.

    Raises:
        InputError: It names the file or key at fault.
    """
    settings, files = request.settings, CycleFolder(request.out.resolve())
    members = [Path(os.path.abspath(path)) for path in request.members]  # noqa: PTH100 (a link keeps its name)
    time, size = member_files.inspect_ensemble(members, request.time, settings.analysis.needs.min_members)
    slots = times if len(times := member_files.read_times(members[0])) > 1 else []
    if settings.analysis.time_slot and not slots:
        raise InputError(f"analysis.time_slot: {members[0]} holds one time. Give it several, or set this to null.")
    if settings.analysis.needs.time_slots and not slots:
        warn(f"{members[0]}: it holds one time, so {settings.analysis.method} cannot follow the members in time.")
    _require_options(request, members[0], time)
    _require_separate(files.path, request)
    member_files.account_for_member(request.members[0], "copied through unchanged")
    if request.single:
        table = _make_single_observation(request.single, members, time)
    else:
        table = _read_observations(request, time, slots if settings.analysis.needs.time_slots else [])

    stamps = [input_stamp(path.resolve()) for path in (*request.fields, *method_input_files(settings.analysis, time))]
    fingerprint = provenance.fingerprint(_scientific_settings(request), format_time(time), hash_rows(table), stamps)
    checks = ObservationSettings(background_check_sigmas=None) if request.single else settings.observations
    common = settings.analysis, checks, time, settings.seed, files, fingerprint, dict(enumerate(members, 1))
    inflation = request.inflation and request.inflation.resolve()
    return FileInputs(*common, [], slots, inflation, settings.executor.timeout), table, size * len(members)


def prepare_directory(request: AnalysisRequest, inputs: FileInputs, table: pd.DataFrame) -> None:
    """Record the request, store its observations, and remove what an earlier analysis left. The caller has the lock.

    Files without a provenance header are not ours, and stay.
    """
    folder, members = inputs.files.path, {number: str(path) for number, path in inputs.backgrounds.items()}
    record = {"time": format_time(inputs.time), "members": members} | _scientific_settings(request)
    write_atomically(folder / RECORD, yaml.safe_dump(record, sort_keys=False).encode())
    if not inputs.is_current(inputs.files.feedback):
        inputs.files.log.unlink(missing_ok=True)
        for path in [path for pattern in _OUTPUTS for path in folder.glob(pattern)]:
            if provenance.size(path) > 0 and not inputs.is_current(path):
                path.unlink()
    for path in folder.rglob(f".*{PARTIAL_SUFFIX}"):
        path.unlink()
    inputs.write(inputs.files.observations, table)


def write_increment(inputs: FileInputs) -> None:
    """Store the analysis mean minus the background mean as increment.nc."""
    before, after = (provenance.read(inputs.files.mean(stage)) for stage in ("background", "analysis"))
    units = {name: {"units": after[f"{name}_spread"].attrs["units"]} for name in state_names(after)}
    increments = {name: (after[name] - before[name]).drop_attrs(deep=False).assign_attrs(units[name]) for name in units}
    inputs.write(inputs.files.path / "increment.nc", xr.Dataset(increments))


def _scientific_settings(request: AnalysisRequest) -> dict[str, Any]:
    return request.settings.model_dump(mode="json", exclude={"executor": True, "observations": {"sources"}})


def _require_options(request: AnalysisRequest, first: Path, time: datetime) -> None:
    analysis, given = request.settings.analysis, request.observations or request.settings.observations.sources
    if request.single and request.observations:
        raise InputError("--single: it replaces the observation files. Leave out --obs.")
    if not request.single and not given:
        raise InputError("there are no observations. Give --obs FILE, or --single.")
    for estimate in list_estimates(request.settings.observations):
        estimate.read_first(request.settings.observations)
    with member_files.open_layout(first) as layout:
        sizes, is_bottom_up = layout.sizes(layout.names[0]), layout.is_bottom_up
        geometry = xr.Dataset({"point": range(sizes["point"])} if "point" in sizes else layout.coordinates)
    if analysis.additive_inflation:
        require_differences(analysis.additive_inflation, grid_of(geometry), len(request.members), is_bottom_up)
    require_method_inputs(analysis, grid_of(geometry), time, cycling=False)
    if request.inflation:
        if not analysis.adaptive_inflation_std:
            raise InputError("--inflation: it is not used without analysis.adaptive_inflation_std. Set that to 0.04.")
        with member_files.open_member(request.inflation) as file:
            ours = (
                INFLATION in file and dict(file[INFLATION].sizes) == sizes and provenance.is_intact(request.inflation)
            )
        if not ours:
            raise InputError(f"{request.inflation}: name the inflation.nc of an earlier analysis on the same grid.")


def _require_separate(out: Path, request: AnalysisRequest) -> None:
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


def _read_observations(request: AnalysisRequest, time: datetime, slots: list[datetime]) -> pd.DataFrame:
    settings, tables = request.settings.observations, []
    for source in (*settings.sources, *(SourceSettings(path=str(path)) for path in request.observations)):
        if (path := sources.fetch_source(source, time)) is None:
            raise InputError(
                f"{sources.display_name(source, time)}: this observation file does not exist. Check its name."
            )
        table = sources.read_source(source, path)
        tables.append(match_ensemble_size(table, len(request.members), settings, sources.display_name(source, time)))
    model = member_files.read_state(request.members[0], time)
    screened = screen(join_tables(tables), ScreeningContext(settings, time, DEFAULT_WINDOW, slots=slots, model=model))
    count_screened(screened, "observations")
    return drop_unused(screened, settings)


def _make_single_observation(given: SingleObservation, members: Sequence[Path], time: datetime) -> pd.DataFrame:
    where = given.model_dump(include={"variable", "latitude", "longitude", "error"})
    table = make_table(time=time, pressure=100 * (given.pressure_hpa or np.nan), station="single", value=[0.0], **where)
    if not reachable(member_files.read_state(members[0], time), table).all():
        raise InputError(
            f"--single: the members have no {given.variable} there. Check the variable, and that the position and "
            "pressure_hpa lie within the domain and above the ground."
        )
    equivalents = [observe(member_files.read_state(path, time), table)[0] for path in members]
    return table.assign(value=np.mean(equivalents) + given.departure)
