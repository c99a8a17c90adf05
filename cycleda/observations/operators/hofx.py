"""Applying the observation operators to a table: the model's equivalent of each observed value."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid, Interpolation
from cycleda.grids.fields import flatten_columns
from cycleda.grids.levels import Levels
from cycleda.observations.operators.conventional import (
    OPERATORS,
    RADAR_OPERATORS,
    SURFACE_OPERATORS,
    Operator,
    by_geometric_height,
)
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.rows import Index, Labels, Mask, split
from cycleda.observations.table import BEAM, LAND_PLATFORMS, RADAR, SEA_PLATFORMS

_BATCH_NUMBERS = 1_000_000  # in one interpolated field, over all members and levels


class Columns(dict[str, Floats]):
    """Fields interpolated to some places, each when it is first asked for."""

    def __init__(self, fields: xr.Dataset, grid: Grid, latitude: Floats, longitude: Floats) -> None:
        self._fields, self._grid, self._places = fields, grid, (latitude, longitude)
        self._interpolations: dict[bool, Interpolation] = {}

    def interpolation(self, name: str) -> Interpolation:
        if (vector := name in ("u", "v")) not in self._interpolations:
            self._interpolations[vector] = self._grid.interpolation(*self._places, vector=vector)
        return self._interpolations[vector]

    def inside(self) -> Mask:
        return self._grid.contains(*self._places)

    def between(self, name: str, upper: Index, share: Floats) -> Floats | None:
        if name not in self._fields.data_vars:
            return None
        if "level" not in self._fields.variables[name].dims:
            return self[name]
        to_sites, field = self.interpolation(name), flatten_columns(self._fields, name, self._grid)
        flat = field.reshape(*field.shape[:-2], -1)
        points = (upper[..., None] * to_sites.grid_size + to_sites.indices).reshape(*upper.shape[:-1], -1)
        above, below = (
            np.einsum("...rc,rc->...r", corners.reshape(*upper.shape, -1), to_sites.weights)
            for corners in (np.take_along_axis(flat, points + step, -1) for step in (0, to_sites.grid_size))
        )
        return above + share * (below - above)

    def __missing__(self, name: str) -> Floats:
        self[name] = self.interpolation(name)(flatten_columns(self._fields, name, self._grid))
        return self[name]


@dataclass(frozen=True)
class Batch:
    """Some rows of a table that share an operator."""

    rows: Index
    operator: Operator
    columns: Columns
    profiles: Profiles


@dataclass(frozen=True)
class Placement:
    """Where each row lies in one state of the model."""

    has_operator: Mask
    reached: Mask
    terrain_gap: Floats
    pressure: Floats


@np.errstate(invalid="ignore")
def observe(fields: xr.Dataset, table: pd.DataFrame) -> Floats:
    """The model's equivalents as [observation], or [member, observation]. NaN where there is no operator."""
    members = (fields.sizes["member"],) if "member" in fields.dims else ()
    equivalents = np.full((*members, len(table)), np.nan)
    for batch in batches(fields, table):
        equivalents[..., batch.rows] = batch.operator.value(batch.profiles)
    return equivalents


def reachable(fields: xr.Dataset, table: pd.DataFrame) -> Mask:
    """Which rows one state can give an equivalent for: within its domain and its air, and of a variable it has."""
    return locate(fields, table).reached


@np.errstate(invalid="ignore")
def locate(fields: xr.Dataset, table: pd.DataFrame) -> Placement:
    size = len(table)
    found = Placement(np.full(size, False), np.full(size, False), np.zeros(size), np.full(size, np.nan))
    for batch in batches(fields, table):
        found.has_operator[batch.rows] = True
        found.reached[batch.rows] = batch.operator.reaches(batch.profiles) & batch.columns.inside()
        found.terrain_gap[batch.rows] = batch.operator.terrain_gap(batch.profiles)
        found.pressure[batch.rows] = batch.operator.pressure(batch.profiles)
    return found


def batches(fields: xr.Dataset, table: pd.DataFrame) -> Iterator[Batch]:
    """The rows that have a position and an operator, in batches of bounded memory."""
    latitude, longitude, pressure, height = (
        table[name].to_numpy(float) for name in ("latitude", "longitude", "pressure", "height")
    )
    variable, platform = Labels.of(table["variable"]), Labels.of(table["platform"])
    land, sea = platform.among(LAND_PLATFORMS), platform.among(SEA_PLATFORMS)
    grid = grid_of(fields)
    levels = Levels.of(fields)
    fixed = fields.variables["level_height"].values.astype(float) if "level_height" in fields.variables else None
    beam = np.stack([table[name].to_numpy(float) if name in table else np.full(len(table), np.nan) for name in BEAM])
    family = (land | sea) + 2 * platform.among((RADAR,))
    most = max(1, _BATCH_NUMBERS // (fields.sizes.get("member", 1) * len(levels.b)))
    for alike in split(3 * variable.codes + family):
        name = variable.names[variable.codes[alike[0]]]
        operator = (OPERATORS | ({}, SURFACE_OPERATORS, RADAR_OPERATORS)[family[alike[0]]]).get(name)
        if operator is None or operator.needs not in fields.data_vars:
            continue
        placed = alike[np.isfinite(latitude[alike]) & np.isfinite(longitude[alike])]
        if name == "radial_velocity":
            placed = placed[np.isfinite(beam[:, placed]).all(axis=0)]
        for first in range(0, len(placed), most):
            rows = placed[first : first + most]
            at_sites = Columns(fields, grid, latitude[rows], longitude[rows])
            where = latitude[rows], pressure[rows], height[rows], land[rows], sea[rows]
            profiles = Profiles(at_sites, levels, *where, fixed, beam[:, rows], at_sites.between)
            yield Batch(rows, operator, at_sites, by_geometric_height(profiles) if operator.at_point else profiles)
