"""GSI's netCDF diagnostic files of conventional observations, such as diag_conv_t_ges.2024050612.nc4.

The variables and their units are those that GSI's setupt, setupq, setupw, setupps and setuppw write.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.columns import column_conversion
from cycleda.observations.readers.base import Floats, Source, first_known, keep_where, pluralise
from cycleda.observations.readers.ncep_types import name_platforms
from cycleda.observations.readers.netcdf_file import Variable, decode_times, is_netcdf, read_netcdf
from cycleda.observations.table import OK, PROVIDER, RADAR, SURFACE_PLATFORMS, make_table

_NAMES = (
    r"Station_(ID|Elevation)|Observation_(Class|Type|Subtype)|Latitude|Longitude|Pressure|Height|Time|Setup_QC_Mark|"
    r"Analysis_Use_Flag|Errinv_(Final|Input)|([uv]_)?(Observation|Obs_Minus_Forecast_adjusted)"
)
_VARIABLES = {"pw": "tpw", "dbz": "reflectivity"}  # any other class keeps its name
_FILE_NAME = re.compile(r"diag_conv_([a-z0-9]+)_[^/]*$")
_SETTABLE = ("t", "q", "ps", "tpw")
_VIRTUAL = "virtualTemperature"
_MAX_MAGNITUDE = 1e8  # GSI's missing values are -9.99e9, and 1e9 or more
_MAX_HPA = 2000  # the versions of GSI that feed JEDI write Pa
_UNKNOWN_ELEVATION = 9999
_PSEUDO_SUBTYPE = -1


def recognises(data: bytes) -> bool:
    """Tell whether a file is netCDF with GSI's departures, and is not IODA."""
    return is_netcdf(data) and b"Obs_Minus_Forecast_adjusted" in data and b"ObsValue" not in data


@np.errstate(all="ignore")
def read(source: Source) -> pd.DataFrame:
    """Read the observations, and flag those that GSI did not use. The column `gsi_departure` holds its O-B."""
    variables, attributes, listed = read_netcdf(source, _NAMES)
    file = _DiagnosticFile(variables, source)
    is_wind = "u_Observation" in variables
    prefixes = ("u_", "v_") if is_wind else ("",)
    required = ("Latitude", "Longitude", "Time", "Observation_Type", *(f"{prefix}Observation" for prefix in prefixes))
    if absent := [name for name in required if not file.has(name)]:
        raise source.error(f"this GSI file has no {', '.join(absent)}. Only its diag_conv files are read.")

    def stack(name: str) -> Floats:
        return np.stack([file.numbers(prefix + name) for prefix in prefixes], axis=1)

    value, pressure = stack("Observation"), file.numbers("Pressure")
    pressure = keep_where(pressure > 0, pressure * _find_pascal_factor(pressure))
    classes, scale, offset = (np.full(file.size, "uv"), 1.0, 0.0) if is_wind else _identify(file, value[:, 0], pressure)
    scales = np.where(classes == "ps", scale or _find_pascal_factor(value[classes == "ps"]), scale or 1.0)[:, None]
    names = np.array([["u", "v"]] if is_wind else [[_VARIABLES.get(name, name)] for name in classes], dtype=object)
    names = names.reshape(-1, len(prefixes))
    if (virtual := (classes == "t") & (file.numbers("Setup_QC_Mark") == 0)).any():
        names[virtual] = _VIRTUAL
        source.warn(
            f"it has {pluralise(int(virtual.sum()), 'virtual temperature')} and no humidity to make them sensible, so "
            f"they are named {_VIRTUAL} and not assimilated. The cycle's PrepBUFR file has them as t."
        )
    pseudo = (np.isin(classes, ("t", "q")) & (file.numbers("Observation_Subtype") == _PSEUDO_SUBTYPE))[:, None]
    kept = ~np.isnan(value) & ~pseudo
    columns = {
        "variable": names,
        "value": scales * value + offset,
        "error": scales * _read_errors(file)[:, None],
        "flag": np.where(file.numbers("Analysis_Use_Flag") < 0, PROVIDER, OK)[:, None],
        **{name: column[:, None] for name, column in _read_places(file, attributes, classes, pressure).items()},
        "gsi_departure": scales * stack("Obs_Minus_Forecast_adjusted"),
    }
    table = make_table(**{name: np.broadcast_to(column, kept.shape)[kept] for name, column in columns.items()})
    source.accounts.count("values", value.size, len(table))
    source.accounts.explain("values", "that GSI made up", int((pseudo & ~np.isnan(value)).sum()))
    source.accounts.explain("values", "that are missing", int(np.isnan(value).sum()))
    source.accounts.count_names("variables", listed, file.used, "that cycleda does not read")
    return table


@dataclass(frozen=True)
class _DiagnosticFile:
    """Look-ups give one entry for each observation, and remember which variables were used."""

    variables: dict[str, Variable]
    source: Source
    used: set[str] = field(default_factory=set)

    @property
    def size(self) -> int:
        return self.variables["Latitude"].values.size if "Latitude" in self.variables else 0

    def has(self, name: str, text: bool = False) -> bool:
        found = self.variables.get(name)
        return found is not None and found.is_text == text and found.values.shape == (self.size,)

    def numbers(self, name: str) -> Floats:
        if not self.has(name):
            return np.full(self.size, np.nan)
        self.used.add(name)
        return keep_where(np.abs(self.variables[name].values) < _MAX_MAGNITUDE, self.variables[name].values)

    def texts(self, name: str) -> NDArray[np.str_]:
        if not self.has(name, text=True):
            return np.full(self.size, "")
        self.used.add(name)
        return self.variables[name].values


def _find_pascal_factor(pressures: Floats) -> float:
    known = pressures[~np.isnan(pressures)]
    return 1.0 if known.size and np.median(known) > _MAX_HPA else 100.0


def _identify(file: _DiagnosticFile, value: Floats, pressure: Floats) -> tuple[NDArray[np.str_], float | None, float]:
    """Each value's class, with the scale and offset to SI if the user gave a unit."""
    source, stated = file.source, file.texts("Observation_Class")
    for name in _SETTABLE:
        if (column := source.options.columns.get(name)) and column.name == "Observation":
            scale, offset = column_conversion(name, column.unit) if column.unit else (None, 0.0)
            return np.full(file.size, name), scale, offset
    if (stated != "").all():
        return stated, None, 0.0
    if named := _FILE_NAME.search(source.name):
        return np.full(file.size, named[1]), None, 0.0
    remedy = f"Set columns.NAME to Observation, where NAME is one of {', '.join(_SETTABLE)}."
    known = ~np.isnan(value + pressure)
    value, pressure = value[known], pressure[known]
    fits = {
        "ps": np.isclose(value * _find_pascal_factor(value), pressure, rtol=1e-4),
        "t": (value > 150) & (value < 350),
        "q": (value > 0) & (value < 0.05),
    }
    likely = [name for name, fit in fits.items() if fit.size and fit.all()]
    if len(likely) != 1 or not (file.numbers("Observation_Type") < 200).all() or source.options.strict:
        raise source.error(f"it has no Observation_Class to say what was observed. {remedy}")
    source.warn(f"it has no Observation_Class, so its values were taken for {likely[0]} by their size. {remedy}")
    return np.full(file.size, likely[0]), None, 0.0


def _read_errors(file: _DiagnosticFile) -> Floats:
    """GSI gives a rejected value an infinite final error, so the error that it came with stands in."""
    errors = (1 / file.numbers(name) for name in ("Errinv_Final", "Errinv_Input"))
    return first_known(*(keep_where((error > 0) & (error < _MAX_MAGNITUDE), error) for error in errors))


def _read_places(
    file: _DiagnosticFile, attributes: dict[str, str], classes: NDArray[np.str_], pressure: Floats
) -> dict[str, NDArray[Any]]:
    source = file.source
    stated = pd.to_datetime(attributes.get("date_time", ""), format="%Y%m%d%H", utc=True, errors="coerce")
    if not (origin := source.options.reference_time if pd.isna(stated) else stated):
        raise source.error("it has no attribute date_time. Set 'reference_time' to the time of the analysis.")
    platform = name_platforms(file.numbers("Observation_Type"), np.full(file.size, np.nan))
    platform[np.isin(classes, ("rw", "dbz"))] = RADAR
    platform[classes == "gps"] = "gpsro"  # their type is a satellite's number
    elevation, height = (
        keep_where(metres != _UNKNOWN_ELEVATION, metres)
        for metres in map(file.numbers, ("Station_Elevation", "Height"))
    )
    at_ground = np.isin(platform, (*SURFACE_PLATFORMS, "gpspw"))
    return {
        "time": decode_times(Variable("Time", (), file.numbers("Time"), {}), source, origin),
        "latitude": file.numbers("Latitude"),
        "longitude": file.numbers("Longitude"),
        "pressure": keep_where(~np.isin(classes, ("pw", "tpw")), pressure),  # there it is the model's
        "height": np.where(at_ground, first_known(elevation, height), height),
        "station": file.texts("Station_ID"),
        "platform": platform,
    }
