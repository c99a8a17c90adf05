"""The codes that LITTLE_R and WRFDA's ob.ascii share."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.readers.base import (
    Floats,
    Source,
    build_counted_rows,
    count_reports,
    keep_where,
    make_elevation_column,
    pluralise,
)
from cycleda.observations.readers.fixed_width import Levels
from cycleda.observations.table import PROFILE_PLATFORMS, SURFACE_PLATFORMS

MISSING = -888888.0
END_OF_LEVELS = -777777.0

# Each platform's FM codes. The first is the one to write, with its name.
FM_CODES = {
    "synop": ("SYNOP", 12, 14),
    "ship": ("SHIP", 13),
    "metar": ("METAR", 15, 16),
    "buoy": ("BUOY", 18, 19),
    "pilot": ("PILOT", 32, 33, 34),
    "sonde": ("TEMP", 35, 36, 37, 38),
    "aircraft": ("AMDAR", 42, 96, 97, 101),
    "amv": ("SATOB", 88),
    "gpspw": ("GPSPW", 111),
    "gpsro": ("GPSRF", 116),
    "profiler": ("PROFL", 132),
    "airs": ("AIRSRET", 133),
    "bogus": ("BOGUS", 135),
    "scatterometer": ("QSCAT", 281),
}
_PLATFORMS = {code: platform for platform, (_, *codes) in FM_CODES.items() for code in codes}
# Thicknesses, zenith delays, excess phases and microwave data lie in fields that are named for other things.
_NOT_READ = (86, 114, 118, 121, 122, 125, 126, 131)


def parse_fm_code(text: str) -> int:
    """Return the number in 'FM-35 TEMP', or 0."""
    if "PROFILER" in text.upper():
        return 132
    found = re.match(r"\s*FM-? ?([0-9]{1,3})", text, re.IGNORECASE)
    return int(found[1]) if found else 0


def name_platforms(codes: Floats) -> NDArray[np.object_]:
    """Return the platform of each FM code, or "unknown"."""
    return np.array([_PLATFORMS.get(code, "unknown") for code in range(1000)], dtype=object)[codes.astype(int)]


def build_wrf_rows(
    source: Source, levels: Levels, values: dict[str, Floats], pressure: Floats, height: Floats, **quality: Any
) -> pd.DataFrame:
    """Make the table from the levels of a LITTLE_R or ob.ascii file, with a warning for kinds that are not read.

    Args:
        source: The file.
        levels: Its levels, whose headers start with the FM code, latitude, longitude and elevation, NaN if missing.
        values: As for `build_rows`, [level]. An occultation keeps only its refractivity.
        pressure: Pa, [level].
        height: m, [level]. At the ground the elevation replaces it.
        quality: The `errors` and `rejected` of `build_rows`.
    """
    code, latitude, longitude, elevation = levels.header[:4]
    platform, unread = name_platforms(code), np.isin(code, _NOT_READ)
    if unread.any():
        count = pluralise(np.unique(levels.report[unread]).size, "report")
        kinds = ", ".join(f"FM-{kind:.0f}" for kind in np.unique(code[unread]))
        source.warn(f"left out {count} of kinds that are not read: {kinds}.")
    ignored = {name: unread | ((platform == "gpsro") & (name != "refractivity")) for name in values}
    # An occultation's refractivity is in the field of the dew point.
    lost = sum(np.count_nonzero(ignored[name] & ~np.isnan(values[name])) for name in values if name != "dewpoint")
    source.accounts.discard("values", "that are not read from their kind of report", lost)
    table = build_counted_rows(
        source,
        {name: keep_where(~ignored[name], value) for name, value in values.items()},
        time=levels.time,
        latitude=latitude,
        longitude=longitude,
        station=levels.station,
        platform=platform,
        pressure=pressure,
        height=np.where(np.isin(platform, (*SURFACE_PLATFORMS, "gpspw")) & ~np.isnan(elevation), elevation, height),
        extra={"report": levels.report} | make_elevation_column(np.isin(platform, PROFILE_PLATFORMS), elevation),
        **quality,
    )
    return count_reports(source, table, levels.reports)


def mask_missing(values: Floats, missing: float = MISSING) -> Floats:
    """Put NaN for the missing value, which some programs write without its sign."""
    return np.where(np.abs(np.abs(values) - abs(missing)) < 1, np.nan, values)
