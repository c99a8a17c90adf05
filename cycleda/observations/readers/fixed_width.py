"""What the line-by-line formats share: Fortran layouts, and reports made of a header line and its levels."""

import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.text import detect_encoding
from cycleda.observations.readers.base import Source

MAX_LAYOUT_LENGTH = 2000


def head(data: bytes, size: int = 4096) -> str:
    """Return the start of a file as text, for `Reader.recognises`. It never raises.

    Args:
        data: The file. It is taken as Latin-1 unless its first bytes show a Unicode encoding.
        size: How many bytes to look at.

    Returns:
        Text with plain newlines, and without a byte-order mark or leading empty lines.
    """
    return _decode(data[:size], None).lstrip("\n")


def read_text(source: Source) -> str:
    """Decode a file, as Latin-1 unless its bytes or the `encoding` option say otherwise.

    A line that an archive cut short is made unreadable, as its last number would be wrong.
    """
    text = _decode(source.data, source.options.encoding)
    return text[: text.rfind("\n") + 1] + "?" if source.cut_off and not text.endswith("\n") else text


def _decode(data: bytes, encoding: str | None) -> str:
    # Fortran counts columns in bytes, which Latin-1 keeps in step.
    text = data.decode(detect_encoding(data) or encoding or "latin-1", "replace").removeprefix("\ufeff")
    if not text.isascii():
        text = text.replace("\u00c2\u00a0", " ")  # UTF-8's no-break space, as left by a web page
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def recover_utf8(text: str) -> str:
    """Decode again, as UTF-8, text that `read_text` took for Latin-1. Other text is returned as it is."""
    try:
        return text if text.isascii() else text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return text


def parse_layout(fortran_format: str) -> list[slice]:
    """Return the columns of each field of a Fortran format such as (A12,1X,2(F7.2,I4)).

    Raises:
        ValueError: The format is not of that kind, or expands beyond MAX_LAYOUT_LENGTH.
    """
    text = fortran_format.upper().replace(" ", "")[:MAX_LAYOUT_LENGTH]
    while group := re.search(r"(\d{0,2})\(([^()]*)\)", text):
        text = text[: group.start()] + ",".join([group[2]] * int(group[1] or 1)) + text[group.end() :]
        if len(text) > MAX_LAYOUT_LENGTH:
            raise ValueError(fortran_format)
    fields, column = [], 0
    for item in text.rstrip(")").split(","):
        found = re.fullmatch(r"(\d{0,2})(?:X|[AEFGIL](\d{1,3})(?:\.\d+)?)", item)
        if found is None:
            raise ValueError(fortran_format)
        for _ in range(int(found[1] or 1)):
            if found[2]:
                fields.append(slice(column, column + int(found[2])))
            column += int(found[2] or 1)
    return fields


class DamagedReport(ValueError):
    """Why a report cannot be read."""


def parse_fields(line: str, fields: list[slice]) -> list[float]:
    """Read the numbers in some columns of a line. A field that is blank or full of stars is NaN.

    Raises:
        DamagedReport: The line is too short, or a field is not a number.
    """
    if len(line) < fields[-1].stop:
        raise DamagedReport("a line of the report is cut short")
    try:
        return [float(line[field]) for field in fields]
    except ValueError:
        return [_parse_fortran_number(line[field].strip()) for field in fields]


def _parse_fortran_number(text: str) -> float:
    """Fortran fills a field with stars when its number is too wide."""
    try:
        return float(text.upper().replace("D", "E")) if text.strip("*") else np.nan
    except ValueError:
        raise DamagedReport(f"the report has {text!r} where a number belongs") from None


def parse_time(text: str) -> datetime:
    """Read the fourteen digits YYYYMMDDhhmmss, with any signs between the parts, or raise DamagedReport."""
    found = re.fullmatch(r"(\d{4})\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)", text.strip())
    try:
        year, month, day, hour, minute, second = map(int, found.groups() if found else ())
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        raise DamagedReport(f"{text.strip()[:40]!r} is not a date and time") from None


@dataclass(frozen=True)
class Report:
    """One parsed report: the numbers of its header and of each level, and how many lines they took."""

    time: datetime | None
    station: str
    header: list[float]
    levels: list[list[float]]
    lines_used: int


@dataclass(frozen=True)
class Levels:
    """All the levels in a file, each beside its report's time, station and header."""

    time: pd.DatetimeIndex
    station: NDArray[np.object_]
    report: NDArray[np.intp]
    header: NDArray[np.float64]  # [field, level]
    data: NDArray[np.float64]  # [field, level]
    reports: int


def read_levels(
    source: Source,
    lines: list[str],
    is_header: Callable[[str], bool],
    parse: Callable[[list[str]], Report],
    start: int = 0,
) -> Levels | None:
    """Parse the reports of a file, each of which is a header line and the lines up to the next.

    Args:
        source: The file, in which damage is noted.
        lines: Its lines.
        is_header: Whether a line starts a report.
        parse: Reads one report from its lines that are not blank, header first, or raises DamagedReport.
        start: The index of the first line to look at.

    Returns:
        The levels of the sound reports, or None if there are none.
    """
    times, stations, counts, headers, data = [], [], [], array("d"), array("d")
    for line_numbers, block in _split_reports(lines, is_header, start):
        try:
            if not is_header(block[0]):
                raise DamagedReport("a report has no header")
            report = parse(block)
        except DamagedReport as fault:
            source.damaged(f"line {line_numbers[0]}", str(fault))
            continue
        if report.lines_used < len(block):
            source.damaged(f"line {line_numbers[report.lines_used]}", "a report has no whole header")
        times.append(report.time)
        stations.append(recover_utf8(report.station))
        counts.append(len(report.levels))
        headers.extend(report.header)
        for level in report.levels:
            data.extend(level)
    if not data:
        return None
    which = np.repeat(np.arange(len(counts)), counts)
    return Levels(
        time=pd.DatetimeIndex(np.array(times, dtype="datetime64[us]")[which]),
        station=np.array(stations, dtype=object)[which],
        report=which,
        header=np.array(headers).reshape(len(counts), -1)[which].T,
        data=np.array(data).reshape(len(which), -1).T,
        reports=len(counts),
    )


def _split_reports(
    lines: list[str], is_header: Callable[[str], bool], start: int
) -> Iterator[tuple[list[int], list[str]]]:
    line_numbers: list[int] = []
    block: list[str] = []
    for number, line in enumerate(lines[start:], start + 1):
        if block and is_header(line):
            yield line_numbers, block
            line_numbers, block = [], []
        if line.strip():
            line_numbers.append(number)
            block.append(line)
    if block:
        yield line_numbers, block
