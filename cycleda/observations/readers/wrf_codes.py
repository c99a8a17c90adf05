"""The codes that LITTLE_R and WRFDA's ob.ascii share."""

import re

import numpy as np
from numpy.typing import NDArray

from cycleda.observations.readers.base import Source, pluralise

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


def fm_code(text: str) -> int:
    """The number in 'FM-35 TEMP', or 0."""
    if "PROFILER" in text.upper():
        return 132
    found = re.match(r"\s*FM-? ?([0-9]{1,3})", text, re.IGNORECASE)
    return int(found[1]) if found else 0


def platforms(codes: NDArray[np.float64]) -> NDArray[np.object_]:
    return np.array([_PLATFORMS.get(code, "unknown") for code in range(1000)], dtype=object)[codes.astype(int)]


def usable(source: Source, codes: NDArray[np.float64], report: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which levels are of a kind that is read. Warns of the others."""
    unused = np.isin(codes, _NOT_READ)
    if unused.any():
        kinds = ", ".join(f"FM-{code:.0f}" for code in np.unique(codes[unused]))
        source.warn(
            f"left out {pluralise(np.unique(report[unused]).size, 'report')} of kinds that are not read: {kinds}."
        )
    return ~unused


def known(values: NDArray[np.float64], missing: float = MISSING) -> NDArray[np.float64]:
    """NaN for the missing value, which some programs write without its sign."""
    return np.where(np.abs(np.abs(values) - abs(missing)) < 1, np.nan, values)
