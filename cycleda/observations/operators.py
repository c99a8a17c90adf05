"""Observation operators: the model's equivalent of each observed value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.base import thermodynamics as air
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import columns

DEEPEST_PA = 2500.0  # how far below the model's ground an upper-air value may lie
LARGEST_TERRAIN_GAP_M = 300.0


@dataclass(frozen=True)
class Sites:
    """The model's columns above some observations. Arrays are [..., observation], with levels before that."""

    fields: xr.Dataset
    latitude: Floats
    longitude: Floats
    pressure: Floats
    height: Floats

    def column(self, name: str) -> Floats:
        grid = grid_of(self.fields)
        to_sites = grid.interpolation(self.latitude, self.longitude, vector=name in ("u", "v"))
        return to_sites(columns(self.fields, name, grid))

    @cached_property
    def log_sigma(self) -> Floats:
        """Where each observation lies in the model's vertical coordinate."""
        return np.log(self.pressure / self.column("ps"))

    def at_pressure(self, name: str) -> Floats:
        """Linear in log pressure. Below the lowest level temperature follows the standard lapse rate; the rest stay."""
        levels, profile = np.log(self.fields.variables["level"].values), self.column(name)
        upper = np.clip(np.searchsorted(levels, self.log_sigma) - 1, 0, len(levels) - 2)
        share = np.clip((self.log_sigma - levels[upper]) / (levels[upper + 1] - levels[upper]), 0, 1)
        above, below = (np.take_along_axis(profile, i[..., None, :], axis=-2)[..., 0, :] for i in (upper, upper + 1))
        value = above + share * (below - above)
        if name == "t":
            value *= np.exp(_LAPSE_EXPONENT * np.maximum(self.log_sigma - levels[-1], 0))
        return value

    def in_the_air(self) -> NDArray[np.bool_]:
        ps = self.column("ps")
        return (self.pressure >= self.fields.variables["level"].values[0] * ps) & (self.pressure <= ps + DEEPEST_PA)

    def terrain_gap(self) -> Floats:
        """The station's height above the model's ground. With no height given, it stands on that ground."""
        return np.nan_to_num(self.height - self.column("orography"))


_LAPSE_EXPONENT = air.DRY_GAS_CONSTANT * air.LAPSE_RATE / air.GRAVITY


def _relative_humidity(sites: Sites) -> Floats:
    return air.relative_humidity(sites.at_pressure("q"), sites.at_pressure("t"), sites.pressure)


def _station_pressure(sites: Sites) -> Floats:
    """p = ps (1 - gamma dz / Tv)^(g / R gamma), with Tv brought from the lowest level to the model's ground."""
    lowest = air.virtual_temperature(sites.column("t")[..., -1, :], sites.column("q")[..., -1, :])
    ground = lowest * sites.fields.variables["level"].values[-1] ** -_LAPSE_EXPONENT
    return sites.column("ps") * (1 - air.LAPSE_RATE * sites.terrain_gap() / ground) ** (1 / _LAPSE_EXPONENT)


@dataclass(frozen=True)
class Operator:
    needs: str
    """The field without which a model cannot give this variable."""
    value: Callable[[Sites], Floats]
    reaches: Callable[[Sites], NDArray[np.bool_]]
    """Which observations lie where the model can represent them."""


def _upper_air(name: str) -> Operator:
    return Operator(name, lambda sites: sites.at_pressure(name), Sites.in_the_air)


OPERATORS = {
    **{name: _upper_air(name) for name in ("u", "v", "t", "q")},
    "rh": Operator("q", _relative_humidity, Sites.in_the_air),
    "ps": Operator("ps", _station_pressure, lambda sites: np.abs(sites.terrain_gap()) <= LARGEST_TERRAIN_GAP_M),
    "x": Operator("x", lambda sites: sites.column("x"), lambda sites: np.full(len(sites.latitude), True)),
}


def observe(fields: xr.Dataset, table: pd.DataFrame) -> Floats:
    """The model's equivalents as [observation], or [member, observation]. NaN where there is no operator."""
    members = (fields.sizes["member"],) if "member" in fields.dims else ()
    equivalents = np.full((*members, len(table)), np.nan)
    for rows, operator, sites in _by_operator(fields, table):
        equivalents[..., rows] = operator.value(sites)
    return equivalents


def reachable(fields: xr.Dataset, table: pd.DataFrame) -> NDArray[np.bool_]:
    """Which rows one state can give an equivalent for: not under its ground, above its top or of another variable."""
    reached = np.full(len(table), False)
    for rows, operator, sites in _by_operator(fields, table):
        reached[rows] = operator.reaches(sites)
    return reached


def _by_operator(fields: xr.Dataset, table: pd.DataFrame) -> list[tuple[NDArray[np.intp], Operator, Sites]]:
    where = [table[name].to_numpy() for name in ("latitude", "longitude", "pressure", "height")]
    codes, variables = pd.factorize(table["variable"])
    groups = []
    for code, variable in enumerate(variables):
        operator = OPERATORS.get(variable)
        if operator and operator.needs in fields.variables:
            rows = np.flatnonzero(codes == code)
            groups.append((rows, operator, Sites(fields, *(values[rows] for values in where))))
    return groups
