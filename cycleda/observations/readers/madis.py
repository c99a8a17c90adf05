"""MADIS netCDF: METAR, SAO, mesonet, maritime, aircraft, radiosonde, profiler and satellite-wind files."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.readers.base import (
    Source,
    build_counted_rows,
    count_reports,
    join_tables,
    make_elevation_column,
    select_levels,
    station_pressure,
)
from cycleda.observations.readers.netcdf_file import Variable, decode_times, is_netcdf, read_netcdf, unit_conversion
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.table import PROFILE_PLATFORMS, empty_table

_HEADER_BYTES = 1_000_000
_TIMES = ("timeObs", "observationTime", "synTime", "validTime")
_LATITUDES, _LONGITUDES = ("latitude", "staLat", "obLat"), ("longitude", "staLon", "obLon")
_ELEVATIONS = ("elevation", "staElev")
_STATIONS = ("stationId", "stationName", "staName", "tailNumber", "en_tailNumber", "flight", "providerId")
_FAILED_SUMMARIES = ("X", "Q", "k", "B")
_BAD_ROLL = ord("B")
_MOVING_PLATFORM = 1

_Layout = dict[str, tuple[str, ...]]  # our quantity -> the names that MADIS gives it
_AIR: _Layout = {
    "t": ("temperature",),
    "dewpoint": ("dewpoint",),
    "wind_direction": ("windDir",),
    "wind_speed": ("windSpeed", "windSpd"),
}
_SURFACE = _AIR | {
    "rh": ("relHumidity",),
    "ps": ("stationPressure", "stationPress"),
    "mslp": ("seaLevelPress", "seaLevelPressure"),
    "altimeter": ("altimeter",),
}
_AIRCRAFT = _AIR | {"rh": ("downlinkedRH", "relHumidity"), "altitude": ("altitude",)}
_MOTION_VECTOR = _AIR | {"t": (), "pressure": ("pressure",)}
_PROFILER: _Layout = {
    "u": ("uComponent",),
    "v": ("vComponent",),
    "wind_direction": ("windDir",),
    "wind_speed": ("windSpeed",),
    "height": ("levels",),
}
_PREFIXES = {
    "pr": "pressure",
    "ht": "z",
    "tp": "t",
    "td": "dewpoint_depression",
    "wd": "wind_direction",
    "ws": "wind_speed",
}
_SUFFIXES = {"numMand": "Man", "numSigT": "SigT", "numSigW": "SigW", "numTrop": "Trop", "numMwnd": "MaxW"}
# A sounding's lists of levels: the variable with each one's length -> its quantities.
_SOUNDING: dict[str, _Layout] = {
    count: {name: (prefix + suffix,) for prefix, name in _PREFIXES.items()} for count, suffix in _SUFFIXES.items()
}
_SOUNDING["numSigW"] |= {"pressure": (), "z": (), "height": ("htSigW",)}
_SOUNDING["numSigPresW"] = {"pressure": ("prSigW",), "wind_direction": ("wdSigPrW",), "wind_speed": ("wsSigPrW",)}

_LAYOUTS = (_SURFACE, _AIRCRAFT, _MOTION_VECTOR, _PROFILER, *_SOUNDING.values())
_NAMES = {
    *(name for layout in _LAYOUTS for names in layout.values() for name in names),
    *_TIMES, *_LATITUDES, *_LONGITUDES, *_ELEVATIONS, *_STATIONS, *_SOUNDING,
    "wmoStaNum", "satelliteID", "rollFlag", "dataPlatformType", "autoStationType",
}  # fmt: skip

_Arrays = dict[str, NDArray[Any]]


def recognises(data: bytes) -> bool:
    """Tell whether a file is netCDF with MADIS's record dimension and one of its times."""
    header = data[:_HEADER_BYTES]
    return is_netcdf(data) and b"recNum" in header and any(name.encode() in header for name in _TIMES)


@np.errstate(all="ignore")
def read(source: Source) -> pd.DataFrame:
    """Read a file of any of the kinds, which its variables tell apart. Values that MADIS failed are flagged."""
    variables, _, listed = read_netcdf(source, f"({'|'.join(sorted(_NAMES))})(DD|QCR)?")
    file = _MadisFile({name: found for name, found in variables.items() if found.dimensions[:1] == ("recNum",)}, source)
    table = count_reports(source, _read_any_kind(file), len(file.required(*_TIMES).values))
    checks = [name for name in listed if re.search(r"(DD|[QI]C[ARDT])$", name) and name not in file.used]
    source.accounts.count_names(
        "variables", (name for name in listed if name not in checks), file.used, "that cycleda does not read"
    )
    source.accounts.discard("variables", "with further results of MADIS's checks", len(checks))
    return table


def _read_any_kind(file: "_MadisFile") -> pd.DataFrame:
    if "prMan" in file.variables:
        return join_tables([_read_sounding_levels(file, count, layout) for count, layout in _SOUNDING.items()])
    if "levels" in file.variables:
        return _read_profilers(file)
    if "altitude" in file.variables:
        return _read_aircraft(file)
    return _read_motion_vectors(file) if "obLat" in file.variables else _read_surface(file)


@dataclass(frozen=True)
class _MadisFile:
    """Arrays are [record, level], with one level for what is given once in each record."""

    variables: dict[str, Variable]
    source: Source
    used: set[str] = field(default_factory=set)

    def find(self, *names: str, ndim: int = 1) -> Variable | None:
        candidates = (self.variables[name] for name in names if name in self.variables)
        first = next((found for found in candidates if not found.is_text and found.values.ndim == ndim), None)
        self.used.update([first.name] if first else [])
        return first

    def required(self, *names: str) -> Variable:
        if found := self.find(*names):
            return found
        raise self.source.error(f"this MADIS file has none of {', '.join(names)}. Fetch it with all its variables.")

    def column(self, *names: str) -> NDArray[np.float64]:
        found = self.find(*names)
        return found.values[:, None] if found else np.full((len(self.required(*_TIMES).values), 1), np.nan)

    def quantities(self, layout: _Layout, ndim: int = 1) -> tuple[_Arrays, _Arrays]:
        """Values in SI units, and whether MADIS's quality control failed them."""
        found = {quantity: variable for quantity, names in layout.items() if (variable := self.find(*names, ndim=ndim))}
        if len({variable.values.shape for variable in found.values()}) > 1:
            names = ", ".join(variable.name for variable in found.values())
            raise self.source.error(f"{names} differ in shape, which in MADIS they never do. Replace the file.")
        values, rejected = {}, {}
        for quantity, variable in found.items():
            is_plain = quantity in ("wind_direction", "altitude")  # their units are written as prose
            scale, offset = (1, 0) if is_plain else unit_conversion(variable, quantity, self.source)
            shape = (*variable.values.shape, 1)[:2]
            values[quantity] = (scale * variable.values + offset).reshape(shape)
            rejected[quantity] = self.failed(variable).reshape(shape)
        return values, rejected

    def failed(self, variable: Variable) -> NDArray[np.bool_]:
        """The summary letter also knows the accept and reject lists, so it comes before the word of test results."""
        summary, results = (self.variables.get(variable.name + suffix) for suffix in ("DD", "QCR"))
        if summary and summary.is_text and summary.dimensions == variable.dimensions:
            self.used.add(summary.name)
            return np.isin(summary.values, _FAILED_SUMMARIES)
        if results and not results.is_text and results.dimensions == variable.dimensions:
            self.used.add(results.name)
            return results.values > 0
        return np.zeros(variable.values.shape, bool)

    def stations(self) -> NDArray[np.object_]:
        numbers = self.column("wmoStaNum", "satelliteID")[:, 0].tolist()
        form = "05.0f" if "wmoStaNum" in self.variables else ".0f"
        names = np.array([format(number, form) if 0 < number < 99999 else "" for number in numbers], dtype=object)
        for name in _STATIONS:
            if (text := self.variables.get(name)) and text.is_text and text.values.ndim == 1:
                self.used.add(name)
                names = np.where(names == "", text.values, names)
        return names

    def rows(self, values: _Arrays, rejected: _Arrays, platform: Any, **vertical: Any) -> pd.DataFrame:
        if not values:
            return empty_table()
        filled = np.logical_or.reduce([~np.isnan(value) for value in values.values()])
        place = vertical | {
            "time": decode_times(self.required(*_TIMES), self.source)[:, None],
            "latitude": self.required(*_LATITUDES).values[:, None],
            "longitude": self.required(*_LONGITUDES).values[:, None],
            "station": self.stations()[:, None],
            "platform": np.asarray(platform, dtype=object),
        }
        extra: dict[str, Any] = {"report": np.arange(len(filled))[:, None]}
        if isinstance(platform, str) and platform in PROFILE_PLATFORMS:
            extra |= make_elevation_column(True, self.column(*_ELEVATIONS))
        values, rejected, place = (select_levels(filled, arrays) for arrays in (values, rejected, place))
        return build_counted_rows(self.source, values, rejected=rejected, extra=select_levels(filled, extra), **place)


def _read_surface(file: _MadisFile) -> pd.DataFrame:
    values, rejected = file.quantities(_SURFACE)
    elevation = file.column(*_ELEVATIONS)
    platform: Any = "metar" if "autoStationType" in file.variables else "synop"
    if "dataPlatformType" in file.variables:
        is_numbered = np.array([name.isdigit() for name in file.stations()], bool)[:, None]  # as drifting buoys are
        platform = np.where((file.column("dataPlatformType") == _MOVING_PLATFORM) & ~is_numbered, "ship", "buoy")
        elevation = np.nan_to_num(elevation)
    if "altimeter" in values:
        reported = values.get("ps", np.nan)
        absent = np.isnan(reported)
        values["ps"] = np.where(absent, station_pressure(values.pop("altimeter"), elevation), reported)
        rejected["ps"] = np.where(absent, rejected.pop("altimeter"), rejected.get("ps", False))
    return file.rows(values, rejected, platform, height=elevation)


def _read_aircraft(file: _MadisFile) -> pd.DataFrame:
    values, rejected = file.quantities(_AIRCRAFT)
    altitude, misplaced = values.pop("altitude", np.nan), rejected.pop("altitude", False)
    for names in (_LATITUDES, _LONGITUDES, _TIMES):
        misplaced = misplaced | file.failed(file.required(*names))[:, None]
    rejected = {name: failed | misplaced for name, failed in rejected.items()}
    if "wind_speed" in rejected:
        rejected["wind_speed"] |= file.column("rollFlag") == _BAD_ROLL
    return file.rows(values, rejected, "aircraft", pressure=pressure_at_altitude(altitude), height=altitude)


def _read_motion_vectors(file: _MadisFile) -> pd.DataFrame:
    values, rejected = file.quantities(_MOTION_VECTOR)
    pressure = values.pop("pressure", np.nan)
    return file.rows(values, rejected, "amv", pressure=pressure)


def _read_profilers(file: _MadisFile) -> pd.DataFrame:
    values, rejected = file.quantities(_PROFILER, ndim=2)
    height = file.column(*_ELEVATIONS) + values.pop("height", np.nan)
    return file.rows(values, rejected, "profiler", height=height)


def _read_sounding_levels(file: _MadisFile, count: str, layout: _Layout) -> pd.DataFrame:
    values, rejected = file.quantities(layout, ndim=2)
    pressure, height = values.pop("pressure", np.nan), values.pop("height", np.nan)
    misplaced = rejected.pop("pressure", False) | rejected.pop("height", False)
    if "dewpoint_depression" in values:
        values["dewpoint"] = values.get("t", np.nan) - values.pop("dewpoint_depression")
        rejected["dewpoint"] = rejected.pop("dewpoint_depression") | rejected.get("t", False)
    if count == "numMand" and "z" in values:
        at_ground = np.arange(values["z"].shape[1]) == 0  # the first mandatory level is the surface
        height = np.where(at_ground, file.column(*_ELEVATIONS), np.nan)
        values |= {"ps": np.where(at_ground, pressure, np.nan), "z": np.where(at_ground, np.nan, values["z"])}
        rejected["ps"] = np.zeros_like(at_ground)
    placed = ~(np.isnan(pressure) & np.isnan(height))
    for name, value in values.items():
        beyond = np.arange(value.shape[1]) >= file.column(count)
        unplaced = np.count_nonzero(~placed & ~beyond & ~np.isnan(value))
        file.source.accounts.discard("values", "at levels with neither pressure nor height", unplaced)
        values[name] = np.where(placed & ~beyond, value, np.nan)
    rejected = {name: failed | misplaced for name, failed in rejected.items()}
    return file.rows(values, rejected, "sonde", pressure=pressure, height=height)
