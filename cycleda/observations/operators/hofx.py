"""Applying the observation operators to a table: the model's equivalent of each observed value."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid, Interpolation
from cycleda.grids.fields import flatten_columns
from cycleda.grids.levels import Levels
from cycleda.grids.winds import build_wind_interpolation
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.rows import Index, Labels, Mask, split
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import LAND_PLATFORMS, POSITION, SEA_PLATFORMS

MAX_BATCH_VALUES = 1_000_000  # in one interpolated field, over all members and levels

Operators = dict[str, ObservationOperator]  # by variable


class Columns(dict[str, Floats]):
    """Fields interpolated to some places, as [..., level, place], each when it is first asked for."""

    def __init__(self, fields: xr.Dataset, grid: Grid, latitude: Floats, longitude: Floats) -> None:
        self._fields, self._grid, self._places = fields, grid, (latitude, longitude)

    def sources(self, name: str) -> dict[str, Interpolation]:
        """Return the fields that add up to one at the places, each with its horizontal interpolation.

        That is the field alone, except near a pole, where a wind component draws on the other too.
        """
        if name not in ("u", "v"):
            return {name: self._scalar}
        if "u" in self._fields.data_vars and "v" in self._fields.data_vars:
            return self._winds[name]
        return {name: self._grid.interpolation(*self._places, vector=True)}

    @cached_property
    def _scalar(self) -> Interpolation:
        return self._grid.interpolation(*self._places)

    @cached_property
    def _winds(self) -> dict[str, dict[str, Interpolation]]:
        return build_wind_interpolation(self._grid, *self._places)

    def inside(self) -> Mask:
        """Tell which places lie within the grid."""
        return self._grid.contains(*self._places)

    def read_between(self, name: str, upper: Index, share: Floats) -> Floats | None:
        """Interpolate a field between two levels, without reading whole columns.

        Args:
            name: The field. One that has no levels is returned as it is.
            upper: The index of the level above each place, as [..., place].
            share: The weight of the level below, in the same shape.

        Returns:
            The values as [..., place], or None if the model lacks the field.
        """
        if name not in self._fields.data_vars:
            return None
        if "level" not in self._fields.variables[name].dims:
            return self[name]
        return reduce(np.add, (self._read_layer(*source, upper, share) for source in self.sources(name).items()))

    def _read_layer(self, name: str, to_sites: Interpolation, upper: Index, share: Floats) -> Floats:
        field = flatten_columns(self._fields, name, self._grid)
        flat = field.reshape(*field.shape[:-2], -1)
        points = (upper[..., None] * to_sites.grid_size + to_sites.indices).reshape(*upper.shape[:-1], -1)
        above, below = (
            np.einsum("...rc,rc->...r", corners.reshape(*upper.shape, -1), to_sites.weights)
            for corners in (np.take_along_axis(flat, points + step, -1) for step in (0, to_sites.grid_size))
        )
        return above + share * (below - above)

    def __missing__(self, name: str) -> Floats:
        sources = self.sources(name).items()
        parts = (to_sites(flatten_columns(self._fields, source, self._grid)) for source, to_sites in sources)
        self[name] = reduce(np.add, parts)
        return self[name]


@dataclass(frozen=True)
class Batch:
    """Some rows of a table that share an operator: their positions in it, and the model's columns there."""

    rows: Index
    operator: ObservationOperator
    columns: Columns
    profiles: Profiles


@dataclass(frozen=True)
class Placement:
    """Where each row lies in one state of the model.

    Attributes:
        has_operator: The row has an operator, and the model and the table have all that it needs.
        reached: It also lies within the grid and the model's air.
        terrain_gap: The metres over which the model's value is corrected to reach the station.
        pressure: Where it is localized, in Pa.
    """

    has_operator: Mask
    reached: Mask
    terrain_gap: Floats
    pressure: Floats


@np.errstate(invalid="ignore")
def observe(fields: xr.Dataset, table: pd.DataFrame) -> Floats:
    """Compute H(x), the model's equivalent of each row, in the unit of its value.

    Args:
        fields: One state, or an ensemble with a first dimension `member`.
        table: The observation table. Flags and times are not looked at.

    Returns:
        [observation], or [member, observation], with NaN where there is no operator. A row beyond the model's air may
        get an extrapolated value, so see `reachable`.
    """
    members = (fields.sizes["member"],) if "member" in fields.dims else ()
    equivalents = np.full((*members, len(table)), np.nan)
    for batch in batches(fields, table):
        equivalents[..., batch.rows] = batch.operator.simulate(batch.profiles)
    return equivalents


def reachable(fields: xr.Dataset, table: pd.DataFrame) -> Mask:
    """Tell which rows one state has an equivalent for: within its domain and its air, and of a variable it has."""
    return locate(fields, table).reached


@np.errstate(invalid="ignore")
def locate(fields: xr.Dataset, table: pd.DataFrame) -> Placement:
    """Find where each row of a table lies in one state, without computing its equivalent."""
    size = len(table)
    found = Placement(np.full(size, False), np.full(size, False), np.zeros(size), np.full(size, np.nan))
    for batch in batches(fields, table):
        found.has_operator[batch.rows] = True
        found.reached[batch.rows] = batch.operator.can_simulate(batch.profiles) & batch.columns.inside()
        found.terrain_gap[batch.rows] = batch.operator.terrain_gap(batch.profiles)
        found.pressure[batch.rows] = batch.operator.localization_pressure(batch.profiles)
    return found


def derive_observations(table: pd.DataFrame, state: xr.Dataset | None, settings: ObservationSettings) -> pd.DataFrame:
    """Let the operator of each variable in a screened table add the observations that it derives from its own.

    Args:
        table: The rows, which keep their index. What has been derived already stays as it is.
        state: One background state, or None to add only placeholders, which a later call fills or drops.
        settings: The experiment's `observations` section.
    """
    present = set(table["variable"].unique())
    for name, operator in load_operators().items():
        table = operator.derive(table, state, settings) if name in present else table
    return table


def batches(fields: xr.Dataset, table: pd.DataFrame, operators: Operators | None = None) -> Iterator[Batch]:
    """Yield the rows that have a position and all that their operator needs, in batches of bounded memory.

    Args:
        fields: One state, or an ensemble.
        table: The observation table.
        operators: Variable -> operator, in place of the registered ones.
    """
    latitude, longitude, pressure, height = (table[name].to_numpy(float) for name in POSITION)
    variable, platform = Labels.of(table["variable"]), Labels.of(table["platform"])
    land, sea = platform.among(LAND_PLATFORMS), platform.among(SEA_PLATFORMS)
    grid = grid_of(fields)
    levels, names = Levels.of(fields), frozenset(map(str, fields.data_vars))
    fixed = fields.variables["level_height"].values.astype(float) if "level_height" in fields.variables else None
    size = max(1, MAX_BATCH_VALUES // (fields.sizes.get("member", 1) * len(levels.b)))
    for operator, alike in group_rows(variable, platform, operators or load_operators()):
        if not (set(operator.fields) <= names and set(operator.table_columns) <= set(table)):
            continue
        extra = operator.read_metadata(table)
        placed = alike[np.isfinite([column[alike] for column in (latitude, longitude, *extra.values())]).all(axis=0)]
        for first in range(0, len(placed), size):
            rows = placed[first : first + size]
            columns = Columns(fields, grid, latitude[rows], longitude[rows])
            where = latitude[rows], pressure[rows], height[rows], land[rows], sea[rows]
            metadata = {name: column[rows] for name, column in extra.items()}
            at = Profiles(columns, levels, *where, fixed, metadata, columns.read_between, names)
            yield Batch(rows, operator, columns, at.with_geometric_height() if operator.geometric_height else at)


def group_rows(variable: Labels, platform: Labels, operators: Operators) -> Iterator[tuple[ObservationOperator, Index]]:
    """Yield each operator, or its variant for some platforms, with the positions of its rows."""
    for rows in split(variable.codes):
        if operator := operators.get(variable.name_at(rows[0])):
            choices = [operator.variants.get(name, operator) for name in platform.names]
            choice = np.array([choices.index(one) for one in choices])[platform.codes[rows]]
            yield from ((choices[choice[part[0]]], rows[part]) for part in split(choice))
