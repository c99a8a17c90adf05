"""One analysis of the user's own files, with no cycling."""

import hashlib
import os
from pathlib import Path

import xarray as xr
import yaml
from prefect import flow

from cycleda.base import netcdf
from cycleda.base.files import PARTIAL_SUFFIX, ensure_directory, write_atomically
from cycleda.base.times import format_time
from cycleda.flows.analysis import submit_tiles, tile_count
from cycleda.flows.one_analysis_input import (
    RECORD,
    Request,
    file_observations,
    require_options,
    require_separate,
    single_observation,
)
from cycleda.flows.runtime.executors import Executor
from cycleda.flows.runtime.launch import launch, require_workers
from cycleda.gridded import member_files
from cycleda.grids.fields import state_names
from cycleda.observations.settings import ObservationSettings
from cycleda.settings.operations import ExecutorSettings
from cycleda.stages.analysis_inputs import AnalysisInputs, stamp
from cycleda.stages.method_inputs import method_input_files
from cycleda.store import provenance
from cycleda.store.layout import CycleFolder
from cycleda.store.lock import write_lock
from cycleda.tasks.analysis import analyse_files


def run_analysis(request: Request) -> CycleFolder:
    """Check the input, and bring the output directory up to date with it."""
    settings, files = request.settings, CycleFolder(request.out.resolve())
    members = [Path(os.path.abspath(path)) for path in request.members]  # noqa: PTH100 (a link keeps its name)
    time, size = member_files.inspect_ensemble(members, request.time, settings.analysis.fewest_members)
    require_options(request, members[0], time)
    require_separate(files.path, request)
    table = single_observation(request.single, members, time) if request.single else file_observations(request, time)

    gridded = [*request.fields, *method_input_files(settings.analysis, time)]
    rows = hashlib.sha256(netcdf.encode(netcdf.table_to_dataset(table))).hexdigest()
    science = settings.model_dump(mode="json", exclude={"executor": True, "observations": {"sources"}})
    fingerprint = provenance.fingerprint(science, format_time(time), rows, [stamp(path.resolve()) for path in gridded])
    checks = ObservationSettings(background_check_sigmas=None) if request.single else settings.observations
    backgrounds, inflation = dict(enumerate(members, 1)), request.inflation and request.inflation.resolve()
    common = settings.analysis, checks, time, settings.seed, files, fingerprint, backgrounds
    job = AnalysisInputs(*common, inflation=inflation, timeout=settings.executor.timeout)

    with write_lock(ensure_directory(files.path)):
        record = {"time": format_time(time), "members": dict(enumerate(map(str, members), 1))} | science
        write_atomically(files.path / RECORD, yaml.safe_dump(record, sort_keys=False).encode())
        _remove_stale(job)
        job.write(files.observations, table)
        if not job.is_done():
            require_workers(options := settings.executor)
            name = f"analysis {format_time(time)}"
            launch(analysis_flow, name, options, files.path, size * len(members), job=job, options=options)
        if request.single:
            job.write(files.path / "increment.nc", increment(files))
    return files


def increment(files: CycleFolder) -> xr.Dataset:
    before, after = (provenance.read(files.mean(stage)) for stage in ("background", "analysis"))
    units = {name: {"units": after[f"{name}_spread"].attrs["units"]} for name in state_names(after)}
    return xr.Dataset(
        {name: (after[name] - before[name]).drop_attrs(deep=False).assign_attrs(units[name]) for name in units}
    )


@flow(name="cycleda-analysis", persist_result=False, validate_parameters=False)
def analysis_flow(out: Path, values: int, job: AnalysisInputs, options: ExecutorSettings, executor: Executor) -> None:
    """One analysis from member files."""
    if (count := tile_count(values, job.settings, options, executor)) == 1:
        executor.result(executor.submit(analyse_files, job, pool="analysis"))
    else:
        executor.result(submit_tiles(job, count, executor))


def _remove_stale(job: AnalysisInputs) -> None:
    """What an earlier analysis left must not pass for a part of this one. Files without a seal are not ours."""
    folder = job.files.path
    if not provenance.is_current(job.files.feedback, job.fingerprint):
        job.files.log.unlink(missing_ok=True)
        ours = ("feedback.nc", "increment.nc", "inflation.nc", "minimization.nc", "*/mean.nc", "analysis/member_*.nc")
        for path in [path for pattern in ours for path in folder.glob(pattern)]:
            if provenance.size(path) > 0 and not provenance.is_current(path, job.fingerprint):
                path.unlink()
    for path in folder.rglob(f".*{PARTIAL_SUFFIX}"):
        path.unlink()
