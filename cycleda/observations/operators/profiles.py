"""The model's atmosphere above a set of observations.

Between levels every field is linear in log pressure. Below the lowest level temperature follows the standard lapse
rate, and the other fields keep their values. Heights are geopotential and hydrostatic, unless the fields state
those of their levels.

Everything here also takes complex fields, which is how an operator is differentiated. So branches look at real
parts only, and nothing takes an absolute value.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cycleda.base import thermodynamics as air
from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.grids.levels import Levels
from cycleda.grids.surface import SURFACE_OFFSETS
from cycleda.observations.rows import Index, Mask

LAPSE_EXPONENT = air.DRY_GAS_CONSTANT * air.LAPSE_RATE / air.GRAVITY
_MAX_LOWEST_SIGMA = 0.999  # about 8 m up; the wind of a level nearer the ground says nothing of that at 10 m
_METRES_PER_KELVIN = air.DRY_GAS_CONSTANT / air.GRAVITY


@dataclass(frozen=True)
class Profiles:
    """The model's columns at a batch of observations, and where in them each observation lies.

    Arrays are [..., observation], with levels from the top down before that, and any members first.

    Attributes:
        columns: Each field, interpolated horizontally, as [..., level, observation], or without levels if it has none.
        levels: The model's vertical coordinate.
        latitude: Degrees north.
        pressure: The reported pressure in Pa, or NaN.
        height: The reported height in metres above sea level, or NaN.
        on_land: Which rows come from surface stations on land.
        at_sea: Which come from surface platforms at sea.
        level_height: Metres above sea level as [level], for a model whose levels lie at fixed heights.
        metadata: The table's further columns that the operator asked for.
        read_between: `Columns.read_between`, which reads two levels of a field and not whole columns.
        variables: The names of the fields that the model has.
    """

    columns: Mapping[str, Floats]
    levels: Levels
    latitude: Floats
    pressure: Floats
    height: Floats
    on_land: Mask
    at_sea: Mask
    level_height: Floats | None
    metadata: Mapping[str, Floats]
    read_between: Callable[[str, Index, Floats], Floats | None]
    variables: frozenset[str] = frozenset()

    @property
    def has_surface_offsets(self) -> bool:
        """Whether the state carries the model's own 2 m and 10 m values."""
        return self.variables.issuperset(SURFACE_OFFSETS)

    def with_geometric_height(self) -> "Profiles":
        """Read the heights as distances, as occultations and radars measure them. A pressure is then second-hand.

        The geopotential height is z = (g(latitude) / g0) a h / (a + h). Levels at fixed heights need no conversion.
        """
        radius, gravity = 1e3 * EARTH_RADIUS_KM, 9.780327 * (1 + 0.0053024 * np.sin(np.radians(self.latitude)) ** 2)
        geopotential = gravity / air.GRAVITY * radius * self.height / (radius + self.height)
        height = geopotential if self.level_height is None else self.height
        return replace(self, height=height, pressure=np.where(np.isnan(height), self.pressure, np.nan))

    @cached_property
    def sigma(self) -> Floats:
        """p / ps of the levels, as an array that broadcasts against a column."""
        a, b = (one.astype(float)[:, None] for one in (self.levels.a, self.levels.b))
        return b + a / self.columns["ps"][..., None, :] if self.levels.is_hybrid else b

    @cached_property
    def log_sigma(self) -> Floats:
        """Where each observation lies in the model's vertical coordinate: by its pressure, or else by its height."""
        by_pressure, unknown = np.log(self.pressure / self.columns["ps"]), np.isnan(self.pressure)
        return np.where(unknown, self._log_sigma_at(self.height), by_pressure) if unknown.any() else by_pressure

    @cached_property
    def local_pressure(self) -> Floats:
        """The model's pressure in Pa where each observation lies."""
        return self.columns["ps"] * np.exp(self.log_sigma)

    @property
    def level_pressure(self) -> Floats:
        """The reported pressure in Pa, or else that of the reported height."""
        return np.where(np.isnan(self.pressure), self.local_pressure, self.pressure)

    @cached_property
    def layer(self) -> tuple[Index, Floats]:
        """The level above each observation, and the weight of the next."""
        upper, share = self._bracket
        return upper, np.clip(share.real, 0, 1)

    def read_points(self, *names: str) -> dict[str, Floats]:
        """Interpolate those of these fields that the model has, reading only the two levels around each row."""
        return {name: found for name in names if (found := self.read_between(name, *self.layer)) is not None}

    def interpolate(self, name: str) -> Floats:
        """Return a field at each observation's level, linearly in log pressure.

        Beyond the outermost levels it keeps its value, except that t follows the standard lapse rate downwards.
        """
        upper, share = self._bracket
        above, below = _take_level(self.columns[name], upper), _take_level(self.columns[name], upper + 1)
        value = above + np.where(share.real < 0, 0, np.where(share.real > 1, 1, share)) * (below - above)
        if name == "t":
            beneath = self.log_sigma - self._levels[..., -1, :]
            return value * np.exp(LAPSE_EXPONENT * np.where(beneath.real > 0, beneath, 0))
        return value

    def geopotential_height(self) -> Floats:
        """Return the height in metres of each observation's level, by dz = -(R / g) Tv dln p."""
        upper, share = self._bracket
        above, below = _take_level(self._virtual, upper), _take_level(self._virtual, upper + 1)
        mean = (above + share * (below - above) + below) / 2
        thickness = _METRES_PER_KELVIN * mean * (self._level(upper + 1) - self.log_sigma)
        beneath = self.columns["orography"] + self.height_over_ground(self.log_sigma)
        return np.where(share.real > 1, beneath, _take_level(self._heights, upper + 1) + thickness)

    def height_over_ground(self, log_sigma: Floats) -> Floats:
        """Return the metres over the model's ground of a place below its lowest level, given as ln(p / ps).

        dz = (Tv / gamma) (1 - sigma^(R gamma / g))
        """
        return self._virtual_at_ground / air.LAPSE_RATE * (1 - np.exp(LAPSE_EXPONENT * log_sigma))

    def pressure_over_ground(self, rise: Floats) -> Floats:
        """Return the pressure in Pa at `rise` m over the ground: p = ps (1 - gamma dz / Tv)^(g / R gamma)."""
        return self.columns["ps"] * np.exp(self._log_sigma_over_ground(rise))

    def extrapolate_to_ground(self, lowest: Floats) -> Floats:
        """Bring a temperature on the lowest level down to the model's ground, at the standard lapse rate."""
        return lowest * self.on_lowest_level(self.sigma) ** -LAPSE_EXPONENT

    def lowest(self, name: str) -> Floats:
        """Return a field on the lowest level."""
        return self.on_lowest_level(self.columns[name])

    def on_lowest_level(self, profile: Floats) -> Floats:
        """Take [..., level, observation] on the lowest level: of pressure levels, the lowest above the ground."""
        if self.levels.b.any():
            return profile[..., -1, :]
        return _take_level(profile, np.maximum((self.sigma.real < _MAX_LOWEST_SIGMA).sum(axis=-2) - 1, 0))

    @cached_property
    def terrain_gap(self) -> Floats:
        """The station's height over the model's ground. With none given, it stands at sea level or on that ground."""
        height = np.where(np.isnan(self.height) & self.at_sea, 0, self.height)
        return np.nan_to_num(height - self.columns["orography"])

    def column_mean(self, profile: Floats) -> Floats:
        """Integrate [..., level, observation] over sigma from 0 to 1. Each level stands for the air nearest to it."""
        edges = (self.sigma[..., 1:, :] + self.sigma[..., :-1, :]) / 2
        edges = np.where(edges.real > 1, 1, edges)  # pressure levels go on under the ground
        return np.cumsum(profile * np.diff(edges, axis=-2, prepend=0, append=1), axis=-2)[..., -1, :]

    @cached_property
    def _levels(self) -> Floats:
        return np.log(self.sigma)

    def _level(self, index: Index) -> Floats:
        return _take_level(self._levels, index) if self.levels.is_hybrid else self._levels[index, 0]

    @cached_property
    def _bracket(self) -> tuple[Index, Floats]:
        """The level above each observation, and how far it lies towards the next."""
        if self.levels.is_hybrid:
            higher = (self._levels.real < self.log_sigma.real[..., None, :]).sum(axis=-2)
        else:
            higher = np.searchsorted(self._levels[:, 0], self.log_sigma.real)
        upper = np.clip(higher - 1, 0, len(self.levels.b) - 2)
        return upper, (self.log_sigma - self._level(upper)) / (self._level(upper + 1) - self._level(upper))

    @cached_property
    def _virtual(self) -> Floats:
        return air.virtual_temperature(self.columns["t"], self.columns["q"])

    @cached_property
    def _virtual_at_ground(self) -> Floats:
        return self.extrapolate_to_ground(air.virtual_temperature(self.lowest("t"), self.lowest("q")))

    @cached_property
    def _heights(self) -> Floats:
        mean = (self._virtual[..., 1:, :] + self._virtual[..., :-1, :]) / 2
        lowest = self.columns["orography"] + self.height_over_ground(self.on_lowest_level(self._levels))
        steps = np.concatenate([_METRES_PER_KELVIN * mean * np.diff(self._levels, axis=-2), lowest[..., None, :]], -2)
        heights = np.flip(np.cumsum(np.flip(steps, -2), axis=-2), -2)
        return heights if self.levels.b.any() else heights + (lowest - self.on_lowest_level(heights))[..., None, :]

    def _log_sigma_over_ground(self, rise: Floats) -> Floats:
        return np.log(1 - air.LAPSE_RATE * rise / self._virtual_at_ground) / LAPSE_EXPONENT

    def _log_sigma_at(self, height: Floats) -> Floats:
        """The exact inverse of `geopotential_height`, which is quadratic in log pressure within a layer."""
        if (fixed := self.level_height) is not None:
            lower = np.clip(np.searchsorted(-fixed, -height), 1, len(fixed) - 1)
            share = (height - fixed[lower]) / (fixed[lower - 1] - fixed[lower])
            lower = np.broadcast_to(lower, self.columns["ps"].shape)
            return self._level(lower) + share * (self._level(lower - 1) - self._level(lower))
        higher = (self._heights.real > height).sum(axis=-2)
        lower = np.clip(higher, 1, len(self.levels.b) - 1)
        above, below = _take_level(self._virtual, lower - 1), _take_level(self._virtual, lower)
        slope = (above - below) / (self._level(lower) - self._level(lower - 1))
        climb = (height - _take_level(self._heights, lower)) / _METRES_PER_KELVIN
        within = self._level(lower) - 2 * climb / (below + np.sqrt(below**2 + 2 * slope * climb))
        beneath = self._log_sigma_over_ground(height - self.columns["orography"])
        return np.where(higher == len(self.levels.b), beneath, within)


def _take_level(profile: Floats, level: Index) -> Floats:
    return np.take_along_axis(profile, level[..., None, :], axis=-2)[..., 0, :]
