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
from cycleda.analysis.ensemble_filter import Columns, Letkf
from cycleda.analysis.lattice import Tile, tiles
from cycleda.base import netcdf
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import mean_and_spread, stack, state_names
from cycleda.observations.feedback import Comparison
from cycleda.observations.operators import observe
from cycleda.observations.table import COLUMNS
from cycleda.store import sealed
from cycleda.tasks.analysis import moments_of, with_replacements
from cycleda.tasks.analysis_job import Job, candidates, looked_up
from cycleda.tasks.base import step


def split(job: Job, count: int) -> list[Tile]:
    coordinates = _coordinates(job)
    axis = grid_of(coordinates).dims[0]
    return tiles(axis, coordinates.sizes[axis], count)


@step
def observe_members(job: Job, members: list[int]) -> None:
    table = candidates(sealed.read_table(job.files.observations))

    def seen(member: int) -> xr.Dataset:
        state = job.read(member)
        drift = job.drift(member, state, table)
        found = xr.Dataset({"equivalents": ("row", observe(state, table))})
        return found if drift is None else found.assign(drift=("row", drift))

    for member in members:
        _make(job, _scratch(job, "before", member), partial(seen, member))


@step
def average_tile(job: Job, tile: Tile) -> None:
    rows = {tile.axis: tile.rows}
    _make(job, _scratch(job, "prior", tile), lambda: mean_and_spread(_slab(job, rows)))


@step
def check_observations(job: Job, every: list[Tile]) -> None:
    """Quality control sees all the observations at once, so that it does not depend on the tiles."""
    with job.time_limit():
        prior = _joined([sealed.read(_scratch(job, "prior", tile)) for tile in every], every[0].axis)
        job.write(job.files.mean("background"), prior)
        table, equivalents = _comparison(job, sealed.read_table(job.files.observations), prior).accepted()
        accepted = netcdf.table_to_dataset(table[list(COLUMNS)])
        job.write(_scratch(job, "accepted", 0), accepted.assign(equivalents=(("row", "member"), equivalents.T)))


@step
def analyse_tile(job: Job, tile: Tile, threads: int) -> None:
    targets = [_scratch(job, kind, tile) for kind in ("posterior", "members")]
    if all(sealed.is_current(path, job.made_from) for path in targets):
        return
    with job.time_limit():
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
def assemble_members(job: Job, members: list[int], every: list[Tile]) -> None:
    table, first = candidates(sealed.read_table(job.files.observations)), job.members[0]
    for member in members:
        target, after = job.files.member("analysis", member), _scratch(job, "after", member)
        if sealed.is_current(after, job.made_from) and sealed.is_current(target, job.made_from):
            continue
        with job.time_limit():
            index = {"member": job.members.index(member)}
            joined = _joined([sealed.read_part(_scratch(job, "members", tile), index) for tile in every], every[0].axis)
            state = {name: joined.variables[name].values for name in state_names(joined)}
            analysis = job.as_member(member, state, job.read(member if member in job.backgrounds else first))
            equivalents = observe(analysis, table)
        job.write(target, analysis)
        job.write(after, xr.Dataset({"equivalents": ("row", equivalents)}))


@step
def conclude_analysis(job: Job, every: list[Tile]) -> Path:
    if not job.is_done():
        with job.time_limit():
            table = sealed.read_table(job.files.observations)
            comparison = _comparison(job, table, sealed.read(job.files.mean("background")))
            after = looked_up(candidates(table), _equivalents(job, "after", job.members))
            parts, amounts = [sealed.read(_scratch(job, "posterior", tile)) for tile in every], Counter[str]()
            for part in parts:
                amounts.update({name: value for name, value in part.attrs.items() if not isinstance(value, str)})
            job.conclude(_joined(parts, every[0].axis), comparison.feedback(after, used=True), dict(amounts))
    shutil.rmtree(job.files.tiles, ignore_errors=True)
    return job.files.feedback


def _scratch(job: Job, kind: str, part: Tile | int) -> Path:
    return job.files.tiles / (f"{kind}_{part.first}-{part.stop}.nc" if isinstance(part, Tile) else f"{kind}_{part}.nc")


def _make(job: Job, path: Path, content: Callable[[], xr.Dataset]) -> None:
    if not sealed.is_current(path, job.made_from):
        with job.time_limit():
            made = content()
        job.write(path, made)


def _coordinates(job: Job) -> xr.Dataset:
    """The first member without its levels, which tells the grid."""
    return job.read_rows(job.members[0], {"level": slice(0, 1)})


def _slab(job: Job, rows: dict[str, slice]) -> xr.Dataset:
    return stack([job.read_rows(member, rows) for member in job.backgrounds])


def _joined(parts: list[xr.Dataset], axis: str) -> xr.Dataset:
    first = parts[0]
    variables = {
        name: xr.Variable.concat([part.variables[name] for part in parts], axis) if axis in variable.dims else variable
        for name, variable in first.variables.items()
    }
    return xr.Dataset({name: variables[name] for name in first.data_vars}, {n: variables[n] for n in first.coords})


def _equivalents(job: Job, kind: str, members: list[int]) -> Floats:
    before = [sealed.read(_scratch(job, "before", member)) for member in job.backgrounds]
    own = before if kind == "before" else [sealed.read(_scratch(job, kind, member)) for member in members]
    now = np.stack([found.variables["equivalents"].values for found in own])
    if "drift" not in before[0].variables:
        return now
    return now + with_replacements(job, np.stack([found.variables["drift"].values for found in before]))[: len(now)]


def _comparison(job: Job, table: pd.DataFrame, prior: xr.Dataset) -> Comparison:
    return job.compare(table, looked_up(candidates(table), _equivalents(job, "before", list(job.backgrounds))), prior)


def _in_reach(job: Job, method: Letkf, columns: Columns) -> tuple[Observed, bool]:
    """The tile's observations, and whether the whole analysis has any."""
    path = _scratch(job, "accepted", 0)
    sites = sealed.read_part(path, {}, names=("latitude", "longitude"))
    reached = method.in_reach(sites.variables["latitude"].values, sites.variables["longitude"].values, columns)
    near = sealed.read_part(path, {"row": np.flatnonzero(reached)})
    return Observed(netcdf.dataset_to_table(near), near.variables["equivalents"].values.T), len(reached) > 0
