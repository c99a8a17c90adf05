"""The variables of a netCDF observation file, as arrays in SI units."""

import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.base.isolation import run_isolated
from cycleda.base.units import find_seconds
from cycleda.observations.columns import column_conversion
from cycleda.observations.readers.base import Source

_WORKER = Path(__file__).with_name("netcdf_worker.py")
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_MAX_SECONDS = 1e11
_FRACTIONS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# As in UDUNITS, a zone needs no sign after a time of day: ARM writes "2024-05-06 15:00:06 0:00".
_ORIGIN = re.compile(
    r"(?P<date>[\d/-]*\d|[\w ,-]+?[ -]\d{4})"
    r"(?:[T_ ] *(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?"
    r"(?: *(?:Z|UTC|GMT|UT))?(?:(?: *(?P<sign>[+-])| +)(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?)?"
    r"(?: *(?:Z|UTC|GMT|UT))?",
    re.IGNORECASE | re.ASCII,
)
_DATES = (r"(\d{1,4})[-/](\d\d?)[-/](\d\d?)", r"(\d{4})(\d\d)(\d\d)", r"(\d{4})(?:-(\d\d?))?()")


@dataclass(frozen=True)
class Variable:
    """A netCDF variable in memory, unpacked but in the file's units, with its attributes as text."""

    name: str
    dimensions: tuple[str, ...]
    values: NDArray[Any]
    """Floats with NaN for missing, or text."""
    attributes: dict[str, str]

    @property
    def is_text(self) -> bool:
        """Whether the values are strings."""
        return self.values.dtype.kind == "U"

    @property
    def units(self) -> str:
        """The attribute `units`, or empty text."""
        return self.attributes.get("units", "").strip()


def is_netcdf(data: bytes) -> bool:
    """Tell whether a file starts as classic netCDF or HDF5 does."""
    return data.startswith(_SIGNATURES)


def read_netcdf(source: Source, names: str) -> tuple[dict[str, Variable], dict[str, str], list[str]]:
    """Read variables in a child process. The lost records of a classic file that is cut off are noted as damage.

    Args:
        source: The file.
        names: A regular expression for the whole paths of the variables, such as ObsValue/.*.

    Returns:
        The variables by path, the global attributes, and the paths of all the file's variables.

    Raises:
        InputError: The file is damaged, or the variables need more than `max_megabytes`.
    """
    request = {"data": source.data, "names": names, "max_bytes": 1e6 * source.options.max_megabytes}
    variables, attributes, cause = {}, {}, "the netCDF library crashed, or ran out of time or memory"
    listed: list[str] = []
    with closing(run_isolated(_WORKER, request)) as stream:
        for word, *rest in stream:
            if word == "attributes":
                attributes = rest[0]
            elif word == "listed":
                listed = rest[0]
            elif word == "variable":
                variables[rest[0]] = Variable(*rest)
            elif word == "lost":
                source.damaged(f"record {rest[0] + 1}", "the file is cut off", rest[1])
            elif word == "too large":
                raise source.error("its variables need more than 'max_megabytes'. Raise that, or split the file.")
            elif word == "failed":
                cause = rest[0]
            else:
                return variables, attributes, listed
    raise source.error(f"this netCDF file of {len(source.data)} bytes is damaged or cut off ({cause}). Replace it.")


def unit_conversion(variable: Variable, quantity: str, source: Source) -> tuple[float, float]:
    """Return the scale and offset to SI for a variable that holds one of the QUANTITIES of `columns`.

    One that states no unit has its format's own, which is SI. An unknown unit raises InputError.
    """
    units = variable.units
    if units.lower() in ("", "none", "unknown") or (units == "1" and quantity in ("q", "mixing_ratio")):
        return 1, 0
    try:
        return column_conversion(quantity, units)
    except InputError:
        raise source.error(f"variable {variable.name} has the unknown unit '{units}'. Convert it to SI.") from None


def decode_times(variable: Variable, source: Source, origin: Any = None) -> NDArray[np.datetime64]:
    """Decode ISO text, 'UNIT since DATE', or plain offsets to UTC times, with NaT for what is unreadable.

    Plain offsets are hours from `origin`, or without one seconds from 1970, unless they state another unit.

    Raises:
        InputError: The unit, its date or its zone is not understood, or the calendar is not the real one.
    """
    if variable.is_text:
        times = pd.to_datetime(variable.values.ravel(), utc=True, format="ISO8601", errors="coerce")
        return times.tz_localize(None).to_numpy("M8[ms]").reshape(variable.values.shape)
    seconds_in_unit, start = parse_time_unit(variable, source, origin)
    seconds = variable.values * seconds_in_unit
    offsets = np.where(np.abs(seconds) < _MAX_SECONDS, np.rint(seconds), np.nan).astype("m8[s]")
    return start + offsets


def parse_time_unit(variable: Variable, source: Source, origin: Any = None) -> tuple[float, np.datetime64]:
    """Return the seconds in a time variable's unit, and its origin in UTC. The rest is as in `decode_times`."""
    unit, *since = re.split(r"(?i)\s+(?:since|after|from|ref)\s+", variable.units, maxsplit=1)
    unit = unit.lower() or ("second" if origin is None else "hour")
    seconds_in_unit = _FRACTIONS.get(unit) or _FRACTIONS.get(unit.removesuffix("s")) or find_seconds(unit)
    calendar = variable.attributes.get("calendar", "").strip().lower() or "standard"
    if calendar not in _CALENDARS:
        raise source.error(f"variable {variable.name} has the calendar '{calendar}'. Observations need real dates.")
    try:
        if since:
            start = _parse_origin(re.sub(r"[()]", "", since[0]).strip()[:100], calendar)
        else:
            start = pd.to_datetime(origin or "1970-01-01", utc=True).tz_localize(None).to_datetime64()
    except ValueError:
        seconds_in_unit = None
    if seconds_in_unit is None:
        raise source.error(
            f"variable {variable.name} has the unit '{variable.units}'. "
            "Use one such as 'seconds since 2024-05-06 15:00:00 -05:00'."
        )
    return seconds_in_unit, start.astype("M8[ms]")


def _parse_origin(text: str, calendar: str) -> np.datetime64:
    """General parsers of dates take a zone without a sign for the time of day, so the parts are picked out here."""
    if not (found := _ORIGIN.fullmatch(text)):
        raise ValueError(text)
    year, month, day = _parse_date(found["date"])
    hour, minute, second, zone_hour, zone_minute = (
        float(found[name] or 0) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if hour > 24 or max(minute, zone_minute) > 59 or second >= 61 or zone_hour > 14:
        raise ValueError(text)
    if year <= 1582 and calendar != "proleptic_gregorian":  # the standard calendar is Julian until October 1582
        import cftime

        days = cftime.date2num(cftime.datetime(year, month, day, calendar="standard"), "days since 1970-01-01")
        date = np.datetime64(int(days), "D")
    else:
        date = np.datetime64(f"{year:04d}-{month:02d}-{day:02d}")
    zone = (3600 * zone_hour + 60 * zone_minute) * (-1 if found["sign"] == "-" else 1)
    return date + np.timedelta64(round(1000 * (3600 * hour + 60 * minute + second - zone)), "ms")


def _parse_date(text: str) -> tuple[int, int, int]:
    for pattern in _DATES:
        if found := re.fullmatch(pattern, text):
            return int(found[1]), int(found[2] or 1), int(found[3] or 1)
    if found := re.fullmatch(r"0?(\d\d?)[-/]0?\1[-/](\d{4})", text):  # such as 1-1-1970, the same in either order
        return int(found[2]), int(found[1]), int(found[1])
    if not re.fullmatch(r"(?i)(\d\d?[ -][a-z]{3,9}|[a-z]{3,9} \d\d?,?)[ -]\d{4}", text):
        raise ValueError(text)
    date = pd.Timestamp(text)
    return date.year, date.month, date.day
