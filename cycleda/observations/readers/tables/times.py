"""Times in a text table, however they are spelled. A date that can be read in two ways is refused."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.zones import convert_to_utc, split_zone

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_SPACED_DATE = rf"{_PART}[-/., 年]+{_PART}[-/., 月]+(\d{{1,4}})[.日]?(?!\d)"
_DATE = re.compile(rf"(?:{_SPACED_DATE}|(1[89]\d\d|2[01]\d\d)(\d\d)(\d\d))(.*)")
_CLOCK = re.compile(
    r"(?:[t_,/: -]*(?:at )?(?:(\d\d?)(?:[:h.](\d\d)(?:[:.](\d\d)([.,]\d+)?)?)?|(\d\d)(\d\d)(\d\d)?)"
    r" *(?:([ap])\.?m\.?)?)?"
    r" *(z|utc|gmt)? *(?:([+-])(\d\d?):?(\d\d)?)?"
)
_EPOCHS = {"unix": (datetime(1970, 1, 1), 1), "excel": (datetime(1899, 12, 30), 86400)}
_REMEDY = "Write it as 2024-02-01T12:00Z, or set 'date_format' to a pattern such as %d/%m/%y %H:%M, or to unix or excel"


@dataclass(frozen=True)
class _ParsedTime:
    time: datetime
    is_utc: bool
    has_hour: bool = True


def read_times(cells: Cells, daily: bool = False) -> pd.DatetimeIndex:
    """Read each row's time in UTC. Rows without a readable time are left out.

    Args:
        cells: The table.
        daily: Times that are all midnight are dates, which have no zone and need no hour.

    Raises:
        InputError: Most times are unreadable, day and month cannot be told apart, the zone is not clear, or a
            local time falls in a change of the clocks.
    """
    options = cells.source.options
    parts = [name for name in ("time", "date", "year") if name in cells.fields]
    if not parts:
        return pd.DatetimeIndex([options.reference_time]).repeat(len(cells.lines))
    index = cells.fields["date" if "date" in parts else parts[0]].index
    column = _join_time_columns(cells)
    times, is_utc, zones = _parse_iso(column, cells) or _parse_any(column, cells, index, daily)
    cells.leave_out(index, np.isnat(times), "is not a date and time", _REMEDY)
    if not (daily and (times == times.astype("datetime64[D]"))[cells.keep].all()):
        times = convert_to_utc(cells, index, times, ~is_utc & cells.keep, zones)
    return pd.DatetimeIndex(times, tz="UTC")


def _join_time_columns(cells: Cells) -> pa.ChunkedArray:
    """One text for each row, from however many columns hold its date and time."""

    def join(separator: str, *columns: pa.ChunkedArray) -> pa.ChunkedArray:
        return pc.binary_join_element_wise(*columns, pa.scalar(separator, pa.large_string()))

    def whole(name: str) -> pa.ChunkedArray:
        return pc.replace_substring_regex(cells[name], r"^(\d+)[.,]0+$", r"\1")

    fields = cells.fields
    if "time" in fields:
        has_dates = pc.any(
            pc.match_substring_regex(cells["time"].slice(0, 100), r"\d{8}|\w[-/ ]\w+[-/ ]\d|\.\d+\.\d{4}")
        )
        if has_dates.as_py() or not ("date" in fields or {"year", "month", "day"} <= fields.keys()):
            return cells["time"]
    date = cells["date"] if "date" in fields else join("-", whole("year"), whole("month"), whole("day"))
    if "minute" in fields and "hour" in fields:
        return join(" ", date, join(":", whole("hour"), pc.utf8_lpad(whole("minute"), 2, "0")))
    if not fields.keys() & {"time", "hour"}:
        return date
    clock = whole("time" if "time" in fields else "hour")
    # A spreadsheet drops leading zeros: among 600 and 1200, 30 is 00:30.
    is_number = pc.utf8_is_digit(clock)
    width = pc.max(pc.utf8_length(clock.filter(is_number))).as_py() or 0
    return join(" ", date, pc.if_else(is_number, pc.utf8_lpad(clock, min(width + width % 2, 6), "0"), clock))


# The times, which of them are UTC, and the zone that each cell names.
_Parsed = tuple[NDArray[np.datetime64], NDArray[np.bool_], pd.Categorical | None]


def _parse_iso(column: pa.ChunkedArray, cells: Cells) -> _Parsed | None:
    """The quick way, for a column in one ISO 8601 spelling."""
    if cells.source.options.date_format:
        return None
    for ending, zone in ((r"(Z|[+-]\d\d:?\d\d)$", "UTC"), ("$", None)):
        if pc.all(pc.match_substring_regex(column, _ISO + ending)).as_py():
            with suppress(pa.ArrowInvalid):
                return pc.cast(column, pa.timestamp("us", zone)).to_numpy(), np.full(len(column), bool(zone)), None
    return None


def _parse_any(column: pa.ChunkedArray, cells: Cells, index: int, daily: bool) -> _Parsed:
    options = cells.source.options
    texts, which = factorize_cells(column)
    whole = texts
    texts, zones = map(list, zip(*map(split_zone, whole), strict=True))
    if pattern := options.date_format:
        pairs = zip(whole, texts, strict=True)
        stamps = [_parse_by_format(text, pattern) or _parse_by_format(bare, pattern) for text, bare in pairs]
    elif options.date_order:
        stamps = [_parse_by_spelling(text, options.date_order) for text in texts]
    else:
        stamps = _parse_in_proven_order(texts, which, cells, index)
    shift = timedelta(0)
    if not daily and any(stamps) and not any(stamp.has_hour for stamp in stamps if stamp):
        if reference := options.reference_time:
            shift = reference - reference.replace(hour=0, minute=0, second=0, microsecond=0)
            stamps = [stamp and _ParsedTime(stamp.time, is_utc=True) for stamp in stamps]
        else:
            cells.source.warn("its dates have no hour, so 00:00 was used. Set 'reference_time' to give the hour.")
    times = np.array([stamp and stamp.time for stamp in stamps], dtype="datetime64[us]") + np.timedelta64(shift)
    is_utc = np.array([bool(stamp and stamp.is_utc) for stamp in stamps])
    return times[which], is_utc[which], pd.Categorical(zones).take(which) if any(zones) else None


def _parse_in_proven_order(
    texts: list[str], which: NDArray[np.int32], cells: Cells, index: int
) -> list[_ParsedTime | None]:
    """Day first or month first, whichever alone makes sense of the whole column."""
    day_first, month_first = ([_parse_by_spelling(text, order) for text in texts] for order in ("dmy", "mdy"))
    pairs = list(zip(day_first, month_first, strict=True))
    needs_day_first = any(dmy and not mdy for dmy, mdy in pairs)
    needs_month_first = any(mdy and not dmy for dmy, mdy in pairs)
    differing = next((number for number, (dmy, mdy) in enumerate(pairs) if dmy != mdy), None)
    if differing is not None and needs_day_first == needs_month_first:
        problem = "is among dates in both orders" if needs_day_first else "could be day first or month first"
        row = int(np.argmax(which == differing))
        raise cells.refuse(index, row, f"{problem}. Set 'date_order' to dmy or mdy.")
    return month_first if needs_month_first else day_first


def _parse_by_format(text: str, pattern: str) -> _ParsedTime | None:
    with suppress(ValueError, OverflowError, re.error):
        if pattern in _EPOCHS:
            epoch, seconds = _EPOCHS[pattern]
            elapsed = round(float(text.replace(",", ".")) * seconds, 0 if pattern == "excel" else 6)
            return _ParsedTime(epoch + timedelta(seconds=elapsed), is_utc=pattern == "unix")
        time = datetime.strptime(text, pattern)
        naive = time.replace(tzinfo=None) - (time.utcoffset() or timedelta(0))
        return _ParsedTime(naive, time.tzinfo is not None, has_hour=bool(re.search("%[HIXc]", pattern)))
    return None


def _parse_by_spelling(text: str, order: str) -> _ParsedTime | None:
    plain = _WEEKDAY.sub("", unicodedata.normalize("NFKC", text).casefold())
    found = _DATE.fullmatch(plain.strip()) if len(plain) < 100 else None
    if found is None:
        return None
    first, second, third = found.group(1, 2, 3) if found[1] else found.group(4, 5, 6)
    day, clock = _parse_date(first, second, third, order), _parse_clock(found[7])
    if day is None or clock is None:
        return None
    with suppress(OverflowError):
        return _ParsedTime(day + clock[0], *clock[1:])
    return None


@lru_cache(maxsize=4096)
def _parse_date(first: str, second: str, third: str, order: str) -> datetime | None:
    """A two-digit year is not read, since it leaves the century open."""
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif len(third) != 4:
        return None
    elif first.isalpha() or (order == "mdy" and not second.isalpha()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    with suppress(ValueError):
        return datetime(int(year), named[0] if named else int(month), int(day))
    return None


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> tuple[timedelta, bool, bool] | None:
    """The time since midnight less any offset, whether that makes it UTC, and whether an hour was given."""
    found = _CLOCK.fullmatch(text)
    if found is None or re.match(r"\W*\d\d?\.\d\d?(?![\d.])", text):  # 12.50 may be 12:50 or 12:30
        return None
    given = found.group(5, 6, 7) if found[5] else found.group(1, 2, 3)
    hour, minute, second = (int(part or 0) for part in given)
    half, zone, sign = found.group(8, 9, 10)
    offset = timedelta(hours=int(found[11] or 0), minutes=int(found[12] or 0)) * (-1 if sign == "-" else 1)
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0) or abs(offset) > timedelta(hours=14):
        return None
    if half:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if half == "p" else 0)
    fraction = float((found[4] or "0").replace(",", "."))
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second + fraction)
    return since_midnight - offset, bool(zone or sign), given[0] is not None
