"""Gridded files as a series of times, and their values at points or on another grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError, warn
from cycleda.gridded.accumulations import (
    Accumulations,
    PeriodRule,
    Span,
    collect_precipitation,
    has_precipitation,
    has_rate_periods,
)
from cycleda.gridded.horizontal import regrid
from cycleda.gridded.vertical import Soundings, compute_level_pressure, to_pressure_levels
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid, Interpolation
from cycleda.grids.winds import WINDS, build_wind_interpolation
from cycleda.verification.references import STANDARD_LEVELS_HPA

VERTICAL = ("pressure", "model_level", "level")
STORED_PERIOD = "--stored-period"

# For a kind of humidity that the fields may lack, the sets of fields that can give it, the first choice first.
_HUMIDITY_SOURCES: dict[str, list[tuple[str, ...]]] = {
    "q": [("rh", "t")],
    "rh": [("q", "t")],
    "q2m": [("td2m", "ps"), ("rh2m", "t2m", "ps")],
    "rh2m": [("td2m", "t2m"), ("q2m", "t2m", "ps")],
}
_MAX_RISE_M = 4000  # no station lies farther from the ground of a model, but one with a code for its elevation
_SCALE_HEIGHT_M = 8000.0  # any would do: it only turns heights into the coordinate that Soundings takes


@dataclass(frozen=True)
class FieldSeries:
    """The gridded fields of one forecast, one member of it, or a run of analyses, at a series of valid times.

    Attributes:
        fields: What `open_fields` gives, without a member dimension.
        name: What messages call it.
        rule: For amounts of precipitation whose file states no period.
        used_variables: The fields that went into a score, as `mark_scored` records them.
        used_times: Likewise their times.

    Raises:
        InputError: The grid moves, or a valid time is unknown.
    """

    fields: xr.Dataset
    name: str
    rule: PeriodRule
    used_variables: set[str] = field(default_factory=set)
    used_times: set[pd.Timestamp] = field(default_factory=set)

    def __post_init__(self) -> None:
        if "time" in self.fields["latitude"].dims:
            raise InputError(f"{self.name} lies on a moving nest. Put it on a fixed grid, or give one time.")
        if self.times.hasnans:
            raise InputError(f"{self.name} does not say when it is valid. Give it a time coordinate.")

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """The valid times, in UTC."""
        return pd.DatetimeIndex(self.fields["time"].values)

    @cached_property
    def grid(self) -> Grid:
        """The horizontal grid."""
        return grid_of(self.fields)

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring rows and columns, in km."""
        return float(np.mean(self.grid.median_spacings_km()))

    @cached_property
    def variables(self) -> list[str]:
        """The names of the variables that can be scored, other than precipitation."""
        timed = [str(name) for name, variable in self.fields.data_vars.items() if "time" in variable.dims]
        return [name for name in timed if not name.startswith("precip") and name not in ("p", "orography", "land")]

    @property
    def all_variables(self) -> list[str]:
        """The names of `variables`, and "precip" if there is any."""
        return self.variables + ["precip"] * has_precipitation(self.fields)

    @property
    def lacks_rain_periods(self) -> bool:
        """Whether it has precipitation for which the file states no periods."""
        if "precip" in self.fields:
            return bool(self.fields["precip_period"].isnull().all())
        return has_precipitation(self.fields) and not has_rate_periods(self.fields)

    @cached_property
    def rain(self) -> Accumulations:
        """The stored precipitation totals, each [row, column]."""
        return collect_precipitation(self.fields, self.name, self.rule)

    def find_sources(self, name: str) -> tuple[str, ...]:
        """Return the fields from which `at_points` takes a variable, or none if it cannot give it."""
        choices = [(name,), *_HUMIDITY_SOURCES.get(name, ())]
        return next((names for names in choices if all(each in self.variables for each in names)), ())

    def is_mean(self, name: str) -> bool:
        """Say whether a variable is a mean over time."""
        return any(self.fields[each].attrs.get("cell_methods") == "time: mean" for each in self.find_sources(name))

    def mean_periods(self, name: str) -> dict[pd.Timestamp, Span]:
        """Return the (start, end) at each valid time, if a variable is a mean and the file says over what."""
        return self._mean_periods if self.is_mean(name) else {}

    def mark_scored(self, name: str, times: Iterable[pd.Timestamp]) -> None:
        """Record that a variable went into a score at some times, with the fields that serve to derive it."""
        aids = {"ps": ("orography", "t2m"), "t2m": ("orography",)}.get(name, ())
        if any(set(VERTICAL) & set(self.fields[each].dims) for each in self.find_sources(name)):
            aids = ("p", "ps") if "pressure" not in self.fields.dims else ()
        self.used_variables.update(self.find_sources(name), (each for each in aids if each in self.fields))
        self.used_times.update(times)

    def mark_rain_scored(self, span: Span) -> None:
        """Record that the precipitation of a period went into a score."""
        names = [name for name in map(str, self.fields.data_vars) if name.startswith("precip")]
        self.used_variables.update([name for name in names if name != "precip_rate"] or names)
        self.used_times.update(self.rain.list_times(span))

    def start(self, time: pd.Timestamp) -> pd.Timestamp:
        """Return the initial time of the forecast that is valid at a time, or NaT if it is unknown."""
        known = "reference_time" in self.fields.variables and time in self.times
        return pd.Timestamp(self.fields["reference_time"].values[self.times.get_loc(time)] if known else pd.NaT)

    def at(self, time: pd.Timestamp) -> xr.Dataset:
        """Select the fields that are valid at a time."""
        return self.fields.isel(time=self.times.get_loc(time))

    def shares_grid(self, other: "FieldSeries") -> bool:
        """Say whether another series has the same points, to within 2 % of the grid spacing."""
        if self.grid.shape != other.grid.shape:
            return False
        ours, theirs = (series.grid.positions(*series.grid.locations()) for series in (self, other))
        return bool(np.abs(ours - theirs).max() < 0.02 * self.spacing)

    def regrid_to(self, target: "FieldSeries", values: Floats) -> Floats:
        """Regrid values [..., row, column] to another series' grid. Wind components count as scalars."""
        if self is target or self.shares_grid(target):
            return values
        place = {name: self.fields.variables[name] for name in ("latitude", "longitude")}
        layers = xr.Dataset({"value": (("layer", *self.grid.dims), values.reshape(-1, *self.grid.shape))}, place)
        return regrid(layers, target.fields)["value"].values.reshape(*values.shape[:-2], *target.grid.shape)

    def on_levels(self, time: pd.Timestamp, name: str, levels: Floats | None) -> Floats:
        """Return a variable as [level, row, column]: at `levels` in Pa, or on its own if that is None."""
        state = self.at(time)
        if levels is None:
            return state[name].values.reshape(-1, *self.grid.shape)
        if "pressure" in state.dims and np.isin(levels, state["pressure"]).all():
            return state[name].sel(pressure=levels).values
        return to_pressure_levels(state[[name, *(each for each in ("p", "ps") if each in state)]], levels)[name].values

    def at_points(self, time: pd.Timestamp, name: str, table: pd.DataFrame) -> Floats:
        """Interpolate a variable to observations: bilinearly, and linearly in log pressure.

        Humidity is converted between q, rh and the dew point as needed. A row with a height and no pressure is placed
        by the geopotential height. Surface pressure and 2 m temperature are brought to the station's height by the
        standard lapse rate.

        Args:
            time: One of the valid times.
            name: The variable.
            table: Rows with latitude and longitude in degrees, pressure in Pa and height in m.

        Returns:
            The values [row] in SI units, with NaN where the fields cannot give the variable.
        """
        state, table = self.at(time), self.fill_pressure(time, name, table)
        latitude, longitude, pressure = (table[column].to_numpy() for column in ("latitude", "longitude", "pressure"))
        scalar, contained = self.grid.interpolation(latitude, longitude), self.grid.contains(latitude, longitude)

        def interpolate(field: str) -> Floats:
            if pair := next((pair for pair in WINDS if field in pair), None):
                if all(each in state and state[each].dims == state[field].dims for each in pair):
                    shares = build_wind_interpolation(self.grid, latitude, longitude, pair)[field]
                    return np.sum([columns(state.variables[each], shares[each]) for each in shares], axis=0)
                return columns(state.variables[field], self.grid.interpolation(latitude, longitude, vector=True))
            return columns(state.variables[field])

        def columns(variable: xr.Variable, stencil: Interpolation = scalar) -> Floats:
            used = np.abs(stencil.weights) > 1e-9
            values = variable.values.reshape(*variable.shape[:-2], -1)[..., stencil.indices]
            return np.where(contained, np.where(used, values * stencil.weights, 0).sum(axis=-1), np.nan)

        def value(field: str) -> Floats:
            if field not in state:
                return np.full(len(table), np.nan)
            if not set(VERTICAL) & set(state[field].dims):
                return interpolate(field)
            levels = compute_level_pressure(state)
            levels = levels.transpose(*state[field].dims) if levels.ndim > 1 else levels
            at = levels.values[:, None] if levels.ndim == 1 else columns(levels)
            return Soundings(interpolate(field), at).within(pressure)

        if name == "q" and "q" not in state:
            return air.specific_humidity(value("rh") * air.saturation_vapour_pressure(value("t")), pressure)
        if name == "rh" and "rh" not in state:
            return air.relative_humidity(value("q"), value("t"), pressure)
        if name in ("q2m", "rh2m") and name not in state and (sources := self.find_sources(name)):
            if sources[0] == "q2m":
                return air.relative_humidity(value("q2m"), value("t2m"), value("ps"))
            saturated = air.saturation_vapour_pressure(value("t2m"))
            vapour = air.saturation_vapour_pressure(value("td2m")) if "td2m" in sources else value("rh2m") * saturated
            return vapour / saturated if name == "rh2m" else air.specific_humidity(vapour, value("ps"))
        rise = table["height"].to_numpy() - value("orography")
        if name in ("ps", "t2m") and (is_far := np.abs(rise) > _MAX_RISE_M).any():
            warn(
                f"{self.name}: some stations' elevations are over {_MAX_RISE_M:,} m from its ground. They are taken as "
                "unknown, so temperature is not corrected for height, and pressure is not scored."
            )
            rise[is_far] = np.nan
        if name == "ps":  # it says nothing until it is brought to the station's height
            t = value("t2m") if "t2m" in state else 288.15 - air.LAPSE_RATE * value("orography")
            exponent = air.GRAVITY / air.DRY_GAS_CONSTANT / air.LAPSE_RATE
            return value("ps") * (1 - air.LAPSE_RATE * rise / t) ** exponent
        return value(name) - (air.LAPSE_RATE * np.nan_to_num(rise) if name == "t2m" else 0)

    def fill_pressure(self, time: pd.Timestamp, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Give rows of an upper-air variable that have only a height the pressure of that height in these fields.

        The logarithm of pressure is linear in geopotential height. Beyond the levels, or without `z`, it stays NaN.
        """
        lacking = (table["pressure"].isna() & table["height"].notna()).to_numpy()
        is_upper_air = all(set(VERTICAL) & set(self.fields[each].dims) for each in self.find_sources(name))
        if name == "z" or "z" not in self.variables or not is_upper_air or not lacking.any():
            return table
        state, rows = self.at(time), table[lacking]
        stencil = self.grid.interpolation(rows["latitude"].to_numpy(), rows["longitude"].to_numpy())
        levels = compute_level_pressure(state)
        levels = levels.transpose(*state["z"].dims) if levels.ndim > 1 else levels
        heights = stencil(state["z"].values.reshape(len(levels), -1))
        pressures = levels.values[:, None] if levels.ndim == 1 else stencil(levels.values.reshape(len(levels), -1))
        columns = Soundings(np.log(pressures), np.exp(-heights / _SCALE_HEIGHT_M))
        filled = table["pressure"].to_numpy(copy=True)
        filled[lacking] = np.exp(columns.within(np.exp(-rows["height"].to_numpy() / _SCALE_HEIGHT_M)))
        self.used_variables.add("z")
        return table.assign(pressure=filled)

    @cached_property
    def _mean_periods(self) -> dict[pd.Timestamp, Span]:
        starts, ends = (pd.DatetimeIndex(self.fields[name].values) for name in ("mean_start", "mean_end"))
        return {time: (start, end) for time, start, end in zip(self.times, starts, ends, strict=True) if start < end}


def common_levels(series: Sequence[FieldSeries], name: str, wanted: Floats | None) -> tuple[Floats | None, Floats]:
    """Choose the levels on which several series are compared.

    Args:
        series: Each has the variable.
        name: The variable.
        wanted: Pressures in Pa. By default, shared sigma levels, the files' own pressures or the standard levels.

    Returns:
        The pressures in Pa to interpolate to, or None to leave the variable as it is; and each level's label in hPa.

    Raises:
        InputError: The variable has levels in only some of the series.
    """

    dims = [next((dim for dim in VERTICAL if dim in each.fields[name].dims), None) for each in series]
    if not any(dims):
        return None, np.array([np.nan])
    if not all(dims):
        raise InputError(f"{series[dims.index(None)].name}: {name} has no level. Give it a pressure coordinate.")
    axes = [each.fields[dim].values for each, dim in zip(series, dims, strict=True)]
    if wanted is None and set(dims) == {"level"} and all(np.array_equal(axis, axes[0]) for axis in axes):
        return None, np.round(1000 * axes[0], 1)
    if wanted is None:
        given = [set(axis) for axis, dim in zip(axes, dims, strict=True) if dim == "pressure"]
        wanted = np.array(sorted(set.intersection(*given) or given[-1])) if given else 100 * STANDARD_LEVELS_HPA
    return wanted, wanted / 100
