"""The tasks of an analysis that is too large for one. None of them holds more than a member or a tile.

They pass their results through the folder `tiles`, which the last one removes. Members are read whole, and so
checked, before any task reads a part of them.
"""

import shutil
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.base import Observed
from cycleda.analysis.letkf.filter import Columns, Letkf
from cycleda.analysis.letkf.lattice import Tile, tiles
from cycleda.base import netcdf
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import mean_and_spread, stack_members, state_names
from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.background_check import BackgroundComparison
from cycleda.observations.table import COLUMNS
from cycleda.stages.analysis_inputs import AnalysisInputs, candidates, precomputed_hofx
from cycleda.store import provenance
from cycleda.tasks.analysis import analysis_time_limit, moments_of, with_replacements
from cycleda.tasks.base import step


def split(job: AnalysisInputs, count: int) -> list[Tile]:
    coordinates = _coordinates(job)
    axis = grid_of(coordinates).dims[0]
    return tiles(axis, coordinates.sizes[axis], count)


@step
def observe_members(job: AnalysisInputs, members: list[int]) -> None:
    table = candidates(provenance.read_table(job.files.observations))

    def seen(member: int) -> xr.Dataset:
        state = job.read(member)
        drift = job.drift(member, state, table)
        found = xr.Dataset({"equivalents": ("row", observe(state, table))})
        return found if drift is None else found.assign(drift=("row", drift))

    for member in members:
        _make(job, _scratch(job, "before", member), partial(seen, member))


@step
def average_tile(job: AnalysisInputs, tile: Tile) -> None:
    rows = {tile.axis: tile.rows}
    _make(job, _scratch(job, "prior", tile), lambda: mean_and_spread(_slab(job, rows)))


@step
def check_observations(job: AnalysisInputs, every: list[Tile]) -> None:
    """Quality control sees all the observations at once, so that it does not depend on the tiles."""
    with analysis_time_limit(job):
        prior = _joined([provenance.read(_scratch(job, "prior", tile)) for tile in every], every[0].axis)
        job.write(job.files.mean("background"), prior)
        table, equivalents = _comparison(job, provenance.read_table(job.files.observations), prior).accepted()
        accepted = netcdf.table_to_dataset(table[list(COLUMNS)])
        job.write(_scratch(job, "accepted", 0), accepted.assign(equivalents=(("row", "member"), equivalents.T)))


@step
def analyse_tile(job: AnalysisInputs, tile: Tile, threads: int) -> None:
    targets = [_scratch(job, kind, tile) for kind in ("posterior", "members")]
    if all(provenance.is_current(path, job.fingerprint) for path in targets):
        return
    with analysis_time_limit(job):
        coordinates, method = _coordinates(job), Letkf(job.settings)
        axis, whole = tile.axis, Columns.of(grid_of(coordinates), coordinates)
        halo = tile.with_halo(coordinates.sizes[axis], job.settings.weight_stride)
        columns = Columns(whole.positions[halo], whole.radius_km)
        observed, assimilated = _in_reach(job, method, columns)
        background = job.with_inflation(_slab(job, {axis: halo}), {axis: halo})
        updated = method.on_columns(background, observed, columns, threads) if assimilated else background
        own = {axis: slice(tile.first - halo.start, tile.stop - halo.start)}
        background, updated = background.isel(own), updated.isel(own)
        analysis, amounts = job.completed(background, updated, {axis: tile.rows}, assimilated)
        moments = moments_of(analysis, updated).assign_attrs(amounts)
    del background, updated
    job.write(targets[0], moments)
    job.write(targets[1], analysis[state_names(analysis)])


@step
def assemble_members(job: AnalysisInputs, members: list[int], every: list[Tile]) -> None:
    table, first = candidates(provenance.read_table(job.files.observations)), job.members[0]
    for member in members:
        target, after = job.files.member("analysis", member), _scratch(job, "after", member)
        if provenance.is_current(after, job.fingerprint) and provenance.is_current(target, job.fingerprint):
            continue
        with analysis_time_limit(job):
            index = {"member": job.members.index(member)}
            joined = _joined(
                [provenance.read_part(_scratch(job, "members", tile), index) for tile in every], every[0].axis
            )
            state = {name: joined.variables[name].values for name in state_names(joined)}
            analysis = job.as_member(member, state, job.read(member if member in job.backgrounds else first))
            equivalents = observe(analysis, table)
        job.write(target, analysis)
        job.write(after, xr.Dataset({"equivalents": ("row", equivalents)}))


@step
def conclude_analysis(job: AnalysisInputs, every: list[Tile]) -> Path:
    if not job.is_done():
        with analysis_time_limit(job):
            table = provenance.read_table(job.files.observations)
            comparison = _comparison(job, table, provenance.read(job.files.mean("background")))
            after = precomputed_hofx(candidates(table), _equivalents(job, "after", job.members))
            parts, amounts = [provenance.read(_scratch(job, "posterior", tile)) for tile in every], Counter[str]()
            for part in parts:
                amounts.update({name: value for name, value in part.attrs.items() if not isinstance(value, str)})
            job.conclude(_joined(parts, every[0].axis), comparison.feedback(after, used=True), dict(amounts))
    shutil.rmtree(job.files.tiles, ignore_errors=True)
    return job.files.feedback


def _scratch(job: AnalysisInputs, kind: str, part: Tile | int) -> Path:
    return job.files.tiles / (f"{kind}_{part.first}-{part.stop}.nc" if isinstance(part, Tile) else f"{kind}_{part}.nc")


def _make(job: AnalysisInputs, path: Path, content: Callable[[], xr.Dataset]) -> None:
    if not provenance.is_current(path, job.fingerprint):
        with analysis_time_limit(job):
            made = content()
        job.write(path, made)


def _coordinates(job: AnalysisInputs) -> xr.Dataset:
    """The first member without its levels, which tells the grid."""
    return job.read_rows(job.members[0], {"level": slice(0, 1)})


def _slab(job: AnalysisInputs, rows: dict[str, slice]) -> xr.Dataset:
    return stack_members([job.read_rows(member, rows) for member in job.backgrounds])


def _joined(parts: list[xr.Dataset], axis: str) -> xr.Dataset:
    first = parts[0]
    variables = {
        name: xr.Variable.concat([part.variables[name] for part in parts], axis) if axis in variable.dims else variable
        for name, variable in first.variables.items()
    }
    return xr.Dataset({name: variables[name] for name in first.data_vars}, {n: variables[n] for n in first.coords})


def _equivalents(job: AnalysisInputs, kind: str, members: list[int]) -> Floats:
    before = [provenance.read(_scratch(job, "before", member)) for member in job.backgrounds]
    own = before if kind == "before" else [provenance.read(_scratch(job, kind, member)) for member in members]
    now = np.stack([found.variables["equivalents"].values for found in own])
    if "drift" not in before[0].variables:
        return now
    return now + with_replacements(job, np.stack([found.variables["drift"].values for found in before]))[: len(now)]


def _comparison(job: AnalysisInputs, table: pd.DataFrame, prior: xr.Dataset) -> BackgroundComparison:
    return job.compare(
        table, precomputed_hofx(candidates(table), _equivalents(job, "before", list(job.backgrounds))), prior
    )


def _in_reach(job: AnalysisInputs, method: Letkf, columns: Columns) -> tuple[Observed, bool]:
    """The tile's observations, and whether the whole analysis has any."""
    path = _scratch(job, "accepted", 0)
    sites = provenance.read_part(path, {}, names=("latitude", "longitude"))
    reached = method.in_reach(sites.variables["latitude"].values, sites.variables["longitude"].values, columns)
    near = provenance.read_part(path, {"row": np.flatnonzero(reached)})
    return Observed(netcdf.dataset_to_table(near), near.variables["equivalents"].values.T), len(reached) > 0
