"""The observation table: one row per value, whatever format it came from.

=========  ====================================================================================
time       UTC, timezone-aware
latitude   degrees north; NaN if the report has no position
longitude  degrees east, from -180 up to 180
pressure   Pa, where the value was measured; NaN if unknown
height     m above sea level, where the value was measured (a surface report's station elevation)
station    text
platform   one of PLATFORMS, or the user's own word
variable   the name of a registered operator, precip, or the user's own word
value      SI, in its operator's unit; winds are eastward and northward
error      standard deviation in the value's unit; NaN leaves it to the error table
flag       "ok", or the name of the first check that rejected the value
=========  ====================================================================================

A table may have further columns after these. A radial velocity, positive away from the radar, needs the three of BEAM:
the beam's direction at the gate. A reflectivity of NO_ECHO_DBZ or less means that the radar looked and saw nothing.
"""

from typing import Any

import numpy as np
import pandas as pd

POSITION = ("latitude", "longitude", "pressure", "height")
COLUMNS = ("time", *POSITION, "station", "platform", "variable", "value", "error", "flag")

ELEVATION = "elevation"  # a further column: m above sea level of the ground below a profile

RADAR = "radar"
BEAM = ("beam_east", "beam_north", "beam_up")
NO_ECHO_DBZ = 0.0

# On these platforms t, q and rh are 2 m values, and u and v are 10 m values.
LAND_PLATFORMS = ("synop", "metar")
SEA_PLATFORMS = ("ship", "buoy", "scatterometer")
SURFACE_PLATFORMS = (*LAND_PLATFORMS, *SEA_PLATFORMS)
SURFACE_NAMES = {"u": "u10", "v": "v10", "t": "t2m", "q": "q2m", "rh": "rh2m"}  # what scores call them
PLATFORMS = ("sonde", "pilot", "profiler", "aircraft", "amv", *SURFACE_PLATFORMS, "gpspw", "gpsro", RADAR, "gauge")
PROFILE_PLATFORMS = ("sonde", "pilot", "profiler")
SCANNING_PLATFORMS = (RADAR, "amv", "scatterometer", "radiance")  # one instrument, many close but distinct values
# A storm that the background lacks has huge departures and no spread, so these skip the background and buddy checks.
STORM_SCALE_PLATFORMS = (RADAR,)

OK = "ok"
MISSING = "missing"  # the file has a row, but its value is NaN or infinite
PROVIDER = "provider"  # the data provider marked the value as bad

_TEXT_DEFAULTS = {"station": "", "platform": "unknown", "variable": "", "flag": OK}


def make_table(**columns: Any) -> pd.DataFrame:
    """Build an observation table from arrays or scalars, of which `value` must be an array.

    Times without a zone are UTC, longitudes from 180 to 360 are wrapped, and absent columns get their defaults. A value
    that is not finite is flagged `missing`. Further columns follow the usual ones.
    """
    return pd.DataFrame(_complete_columns(columns))


def adopt_columns(**columns: Any) -> pd.DataFrame:
    """Build a table as `make_table` does, but without copying the arrays, which nothing else may hold."""
    return pd.DataFrame(_complete_columns(columns), copy=False)


def _complete_columns(columns: dict[str, Any]) -> dict[str, Any]:
    size = len(columns["value"])
    built: dict[str, Any] = {}
    for name in COLUMNS:
        given = columns.pop(name, _TEXT_DEFAULTS.get(name, np.nan))
        if np.ndim(given) == 0:
            given = pd.Index([given]).repeat(size)
        if name == "time":
            built[name] = to_utc_index(given).as_unit("us").array
        elif name in _TEXT_DEFAULTS:
            built[name] = pd.array(given, dtype="str")
        else:
            built[name] = np.asarray(given, dtype=float)
    east = built["longitude"]
    built["longitude"] = np.where((east >= 180) & (east <= 360), east - 360, east)
    absent = ~np.isfinite(built["value"])
    if absent.any():
        built["flag"] = pd.array(np.where(absent, MISSING, built["flag"]), dtype="str")
    return built | {name: np.asarray(extra) for name, extra in columns.items()}


def to_utc_index(times: Any) -> pd.DatetimeIndex:
    """Convert times of any kind to UTC. Those without a zone are in it already."""
    is_parsed = isinstance(times, pd.DatetimeIndex | np.ndarray) and times.dtype.kind == "M"
    return pd.DatetimeIndex(pd.to_datetime(times, utc=True, cache=not is_parsed))


def empty_table() -> pd.DataFrame:
    """Return a table with the usual columns and no rows."""
    return make_table(value=[])
