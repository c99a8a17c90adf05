"""From IODA's variables to the observation table."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.thermodynamics import virtual_temperature
from cycleda.observations.readers.base import Series, build_counted_rows, first_known, join_tables
from cycleda.observations.readers.ioda.groups import Groups, broadcast_like, is_channel, normalise_name, split_path
from cycleda.observations.readers.ncep_types import FIRST_REJECTED_MARK, name_platforms
from cycleda.observations.readers.netcdf_file import Variable, unit_conversion
from cycleda.observations.table import SURFACE_PLATFORMS

_QUANTITIES = {
    normalise_name(name): quantity
    for quantity, names in {
        "t": "airTemperature airTemperatureAt2M",
        "dewpoint": "dewpointTemperature dewpointTemperatureAt2M",
        "q": "specificHumidity specificHumidityAt2M",
        "rh": "relativeHumidity relativeHumidityAt2M",
        "u": "windEastward eastward_wind windEastwardAt10M",
        "v": "windNorthward northward_wind windNorthwardAt10M",
        "wind_direction": "windDirection wind_from_direction windDirectionAt10M",
        "wind_speed": "windSpeed windSpeedAt10M",
        "ps": "stationPressure surface_pressure",
        "mslp": "pressureReducedToMeanSeaLevel air_pressure_at_mean_sea_level",
        "z": "geopotentialHeight",
        "tpw": "precipitableWater totalPrecipitableWater",
        "refractivity": "atmosphericRefractivity refractivity",
        "reflectivity": "equivalentReflectivityFactor reflectivity",
        "radial_velocity": "radialVelocity",
    }.items()
    for name in names.split()
}
_TAKEN_AS_STORED = ("wind_direction", "refractivity", "reflectivity", "radial_velocity")
_PRESSURES, _ELEVATIONS = ("pressure", "airpressure"), ("stationelevation", "heightofstation")
_HEIGHTS = ("height", "altitude", "geopotentialheight")
_COORDINATES = {*_PRESSURES, *_ELEVATIONS, "height", "altitude"}
_PLACES = ("MetaData", "ObsValue")
_UNKNOWN_ELEVATION = 9999

# Without NCEP's report types, a word in the name of a dimension or variable gives the platform away.
_HINTS = {
    "radiance": ("brightnesstemperature", "radiance"),
    "gpsro": ("refractivity", "bendingangle"),
    "radar": ("reflectivity", "radialvelocity"),
    "aircraft": ("aircraft",),
    "amv": ("windcomputationmethod",),
    "sonde": ("radiosonde", "releasetime", "launchtime"),
    "metar": ("stationicao",),
    "synop": ("at2m",),
}


@dataclass(frozen=True)
class _Series(Series):
    """One variable, with its model equivalents for each member."""

    members: list[NDArray[np.float64]]


@np.errstate(all="ignore")
def to_rows(groups: Groups) -> pd.DataFrame:
    """Make the observation table. Model equivalents become the columns hofx_001 and so on."""
    by_shape: dict[Any, dict[str, Variable]] = defaultdict(dict)
    for name, variable in groups.variables["ObsValue"].items():
        if not variable.is_text and variable.dimensions and name not in _COORDINATES:
            by_shape[variable.dimensions, variable.values.shape][name] = variable
    return join_tables([_build_table(groups, variables) for variables in by_shape.values()])


def _build_table(groups: Groups, variables: dict[str, Variable]) -> pd.DataFrame:
    """The rows of variables that share their dimensions. Those that the table does not know keep name and unit."""
    like = next(iter(variables.values()))
    has_direction = any(_QUANTITIES.get(name) == "wind_direction" for name in variables)
    series: dict[str, _Series] = {}
    for name, variable in variables.items():
        quantity = _QUANTITIES.get(name)
        if quantity in series or (quantity == "wind_speed" and not has_direction):
            quantity = None
        series[quantity or split_path(variable.name)[1]] = _read_series(groups, name, quantity)
    _make_temperature_sensible(series)
    table = build_counted_rows(
        groups.source,
        {name: part.value for name, part in series.items()},
        errors={name: part.error for name, part in series.items()},
        rejected={name: part.rejected for name, part in series.items()},
        extra={"entry": np.arange(like.values.size)},
        **_read_coordinates(groups, like, list(variables)),
    )
    if table.empty:
        return table
    entry = table.pop("entry").to_numpy()
    if groups.members:
        table = pd.concat([table, _model_equivalents(table["variable"], entry, series, len(groups.members))], axis=1)
    if any(map(is_channel, like.dimensions)):
        table["variable"] += "_" + pd.Series(_channel_numbers(groups, like)[entry], dtype="str")
    return table


def _read_series(groups: Groups, name: str, quantity: str | None) -> _Series:
    variable = groups.variables["ObsValue"][name]
    groups.used.add(variable.name)
    scale, offset = 1.0, 0.0
    if quantity and quantity not in _TAKEN_AS_STORED:
        scale, offset = unit_conversion(variable, quantity, groups.source)

    def from_group(*names: str) -> NDArray[np.float64]:
        return broadcast_like(groups.find(names, name), variable)

    # Converters follow NCEP's marks for conventional data, and use 0 for good in satellite channels.
    first_bad = 1 if any(map(is_channel, variable.dimensions)) else FIRST_REJECTED_MARK
    rejected = (from_group("PreQC") >= first_bad) | (from_group("QualityMarker") >= FIRST_REJECTED_MARK)
    rejected |= from_group("EffectiveQC0", "EffectiveQC") > 0
    error = from_group("EffectiveError0", "EffectiveError")
    error = np.where(error > 0, error, from_group("ObsError"))
    has_members = groups.find(tuple(groups.members), name) is not None
    members = [scale * from_group(group) + offset for group in groups.members if has_members]
    return _Series(
        scale * variable.values.ravel() + offset, np.where(error > 0, scale * error, np.nan), rejected, members
    )


def _make_temperature_sensible(series: dict[str, _Series]) -> None:
    """Files made from GSI hold virtual temperature where humidity was measured. With model equivalents it stays."""
    name = next((name for name in series if normalise_name(name) == "virtualtemperature"), None)
    if name is None or series[name].members or "q" not in series:
        return
    virtual = series[name]
    sensible = virtual.value / virtual_temperature(1.0, series["q"].value)
    t = series.get("t") or _Series(np.full_like(sensible, np.nan), virtual.error, virtual.rejected, [])
    filled = t.fill_from(Series(sensible, virtual.error, virtual.rejected))
    series["t"] = _Series(filled.value, filled.error, filled.rejected, t.members)
    unused = np.where(np.isnan(series["t"].value), virtual.value, np.nan)
    series[name] = _Series(unused, virtual.error, virtual.rejected, [])


def _model_equivalents(
    variable: pd.Series, entry: NDArray[np.int64], series: dict[str, _Series], size: int
) -> pd.DataFrame:
    members = np.full((len(entry), size), np.nan)
    for name, part in series.items():
        rows = np.flatnonzero(variable == name)
        for member, values in enumerate(part.members):
            members[rows, member] = values[entry[rows]]
    return pd.DataFrame(members, columns=[f"hofx_{member:03d}" for member in range(1, size + 1)])


def _channel_numbers(groups: Groups, like: Variable) -> NDArray[np.str_]:
    """The instrument's channel numbers, or else positions from 1."""
    axis = next(axis for axis, name in enumerate(like.dimensions) if is_channel(name))
    dimension, numbers = like.dimensions[axis], np.arange(1.0, like.values.shape[axis] + 1)
    for name in (normalise_name(dimension), "sensorchannel", "sensorchannelnumber"):
        stated = groups.find(("", "MetaData", "VarMetaData"), name)
        if stated and stated.values.shape == numbers.shape and (stated.values > 0).all():
            numbers = stated.values
    return broadcast_like(Variable(dimension, (dimension,), np.char.mod("%.0f", numbers), {}), like)


def _read_coordinates(groups: Groups, like: Variable, names: list[str]) -> dict[str, Any]:
    def coordinate(quantity: str, *keys: str) -> NDArray[np.float64]:
        found = groups.find(_PLACES, *keys)
        scale = unit_conversion(found, quantity, groups.source)[0] if found else 1
        return scale * broadcast_like(found, like)

    latitude, longitude = (groups.find(("MetaData",), name) for name in ("latitude", "longitude"))
    if latitude is None or longitude is None:
        raise groups.source.error("this IODA file has no latitude or longitude in MetaData. Add them.")
    platform = _infer_platforms(groups, like, names)
    elevation = coordinate("height", *_ELEVATIONS)
    at_surface = np.isin(platform, SURFACE_PLATFORMS) & (elevation != _UNKNOWN_ELEVATION) & ~np.isnan(elevation)
    pressure, height = coordinate("pressure", *_PRESSURES), coordinate("height", *_HEIGHTS)
    height[np.isin(platform, SURFACE_PLATFORMS) & (height == _UNKNOWN_ELEVATION)] = np.nan
    at_surface |= np.isnan(pressure) & np.isnan(height) & (platform == "unknown") & (elevation != _UNKNOWN_ELEVATION)
    return {
        "time": broadcast_like(groups.time, like, np.datetime64("NaT", "ms")),
        "latitude": broadcast_like(latitude, like),
        "longitude": broadcast_like(longitude, like),
        "pressure": pressure,
        "height": np.where(at_surface, elevation, height),
        "station": broadcast_like(groups.stations(), like, ""),
        "platform": platform,
    }


def _infer_platforms(groups: Groups, like: Variable, names: list[str]) -> NDArray[np.object_]:
    report_type = broadcast_like(groups.find(("MetaData",), "prepbufrreporttype", "observationtypenum"), like)
    for name in names:
        report_type = first_known(report_type, broadcast_like(groups.find(("ObsType",), name), like))
    found = name_platforms(report_type, broadcast_like(groups.find(("MetaData",), "dumpreporttype"), like))
    words = " ".join([*groups.variables["ObsValue"], *groups.variables["MetaData"], *groups.dimensions]).lower()
    hinted = next((name for name, hints in _HINTS.items() if any(hint in words for hint in hints)), "unknown")
    if hinted in ("radiance", "gpsro"):  # their ObsType is a satellite's number
        found[:] = hinted
    found[found == "unknown"] = groups.source.options.platform or hinted
    return found
