"""Folds decoded values into one row for each report and one for each level, keeping the newest of each event stack."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress, pairwise

import numpy as np
from numba import njit
from numpy.typing import NDArray

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.prepbufr.decoder import read_text
from cycleda.observations.readers.prepbufr.stream import DataMessage, data_messages

MAX_LEVELS = 10_000_000

_REPORT = ("SID", "XOB", "YOB", "DHR", "ELV", "TYP", "T29", "TP01", "TP03", "TP06", "TP12", "TP24")
_LEVEL = (
    "CAT", "TOB", "TQM", "TPC", "TOE", "POB", "PQM", "POE", "QOB", "QQM", "QOE", "ZOB", "ZQM", "ZOE",
    "UOB", "VOB", "WQM", "WOE", "PMO", "PMQ", "PWO", "PWQ", "PWE", "XDR", "YDR", "HRDR",
)  # fmt: skip
# Bookkeeping, the history of events, the forecast and analysis at the report, and other forms of what is read.
_ANCILLARY = re.compile(
    r"[PQTZWUV](PC|RC|FC|AN)|DF[QPR]|.*(QM|PC|RC|OETU)|\..*|BYTCNT|SQN|PROCN|RPT|RCT|TCOR|ITP|TSB|(EXP)?RSRD|SIRC|PMIN|"
    r"NRLQMS|TDO|TVO|DDO|FFO"
)
_PERIOD, _TOTAL = ".DTH....", "TOPC"  # precipitation over any number of hours
_COLUMNS = {mnemonic: column for column, mnemonic in enumerate(_REPORT + _LEVEL)}
_REPORT_WIDTH, _LEVEL_WIDTH = len(_REPORT), len(_LEVEL)
_CAT, _TOB, _TQM, _TPC = range(4)
_USUAL_VIRTMP_CODE = 8
_STATION_CHARACTERS = 8


@dataclass(frozen=True)
class Levels:
    """Values by mnemonic, in the file's units."""

    reports: dict[str, NDArray[np.float64]]
    station: list[str]
    cycle: NDArray[np.datetime64]
    levels: dict[str, NDArray[np.float64]]
    report: NDArray[np.int64]
    """The report that each level belongs to."""
    virtual: NDArray[np.bool_]
    """Where TOB is still virtual, because VIRTMP is the oldest event of its stack."""
    totals: NDArray[np.float64]
    """[total, 3]: the report, the hours and the amount of each TOPC."""


def read_levels(source: Source) -> Levels:
    """Decode a whole file into its reports and levels.

    Raises:
        InputError: It is not PrepBUFR, lacks its tables, or has over MAX_LEVELS levels.
    """
    reports, levels = [np.empty((0, _REPORT_WIDTH))], [np.empty((0, _LEVEL_WIDTH))]
    owners, virtual, cycles = [np.empty(0, np.int64)], [np.empty(0, bool)], [np.empty(0, "M8[us]")]
    station: list[str] = []
    totals = [np.empty((0, 3))]
    filled: dict[tuple[str, ...], NDArray[np.bool_]] = {}
    total = 0
    for message in data_messages(source):
        if "POB" not in message.program.mnemonics and "PREPRO" not in message.tables.sequence_codes:
            raise source.error("it is NCEP BUFR but not PrepBUFR. Use the cycle's prepbufr file, not a data dump.")
        columns, decoded = _map_columns(message.program.mnemonics), message.decoded
        count = _count_levels(columns, decoded.instructions)
        total += max(count, len(decoded.ends))
        if total > MAX_LEVELS:
            raise source.error(f"it holds more than the limit of {MAX_LEVELS} levels. Split the file.")
        virtmp = message.tables.program_code("VIRTMP", _USUAL_VIRTMP_CODE)
        mnemonics = message.program.mnemonics
        has_value = filled.setdefault(mnemonics, np.zeros(len(mnemonics), bool))
        report, level, owner = _fold_events(
            columns, decoded.instructions, decoded.values, decoded.ends, count, virtmp, has_value
        )
        if has_value[_find_totals(mnemonics)].any():
            totals.append(_read_totals(message, len(station)))
        reports.append(report)
        levels.append(level)
        owners.append(owner + len(station))
        virtual.append(level[:, _TPC] == virtmp)
        cycles.append(np.full(len(report), np.datetime64(message.cycle, "us")))
        station += _read_stations(message, report[:, _COLUMNS["SID"]])
    _count_elements(source, filled)
    return Levels(
        reports=dict(zip(_REPORT, np.concatenate(reports).T, strict=True)),
        station=station,
        cycle=np.concatenate(cycles),
        levels=dict(zip(_LEVEL, np.concatenate(levels).T, strict=True)),
        report=np.concatenate(owners),
        virtual=np.concatenate(virtual),
        totals=np.concatenate(totals),
    )


def _count_elements(source: Source, filled: dict[tuple[str, ...], NDArray[np.bool_]]) -> None:
    names = dict.fromkeys(name for layout, mask in filled.items() for name in compress(layout, mask) if name)
    used = [name for name in names if name in _COLUMNS or name == _TOTAL]
    listed = [name for name in names if name in used or not _ANCILLARY.fullmatch(name)]
    source.accounts.count_names("elements", listed, used, "that cycleda does not read")
    source.accounts.discard("elements", "that repeat others or record NCEP's processing", len(names) - len(listed))


@lru_cache(maxsize=32)
def _find_totals(mnemonics: tuple[str, ...]) -> NDArray[np.int64]:
    return np.array([n for n, pair in enumerate(pairwise(mnemonics), 1) if pair == (_PERIOD, _TOTAL)], np.int64)


def _read_totals(message: DataMessage, first_report: int) -> NDArray[np.float64]:
    decoded = message.decoded
    where = np.flatnonzero(np.isin(decoded.instructions, _find_totals(message.program.mnemonics)))
    reports = first_report + np.searchsorted(decoded.ends, where, side="right")
    return np.column_stack([reports, np.abs(decoded.values[where - 1]), decoded.values[where]])


@lru_cache(maxsize=32)
def _map_columns(mnemonics: tuple[str, ...]) -> NDArray[np.int64]:
    return np.array([_COLUMNS.get(mnemonic, -1) for mnemonic in mnemonics])


def _read_stations(message: DataMessage, starts: NDArray[np.float64]) -> list[str]:
    characters = read_text(message.data, starts.copy(), _STATION_CHARACTERS)
    texts = characters.astype(np.uint32).view(f"U{_STATION_CHARACTERS}").ravel().tolist()  # Latin-1 is Unicode's start
    return [text.strip(" \x00\xff") for text in texts]


def _count_levels(columns: NDArray[np.int64], instructions: NDArray[np.int32]) -> int:
    return int(np.count_nonzero((columns == _REPORT_WIDTH + _CAT)[instructions]))


@njit(cache=True, boundscheck=True)
def _fold_events(
    columns: NDArray[np.int64],
    instructions: NDArray[np.int32],
    values: NDArray[np.float64],
    ends: NDArray[np.int64],
    count: int,
    virtmp: int,
    has_value: NDArray[np.bool_],
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64]]:
    """A level starts at each CAT. Stacks come newest first, so the first value of a mnemonic stands.

    The exception is temperature. VIRTMP and all newer events hold virtual temperature, so the event below VIRTMP
    gives the value. The mark is that of the newest event other than VIRTMP, whose mark also speaks for the humidity.
    `has_value` is set for each instruction that read a value.
    """
    reports, levels = np.full((ends.size, _REPORT_WIDTH), np.nan), np.full((count, _LEVEL_WIDTH), np.nan)
    owners = np.empty(count, np.int64)
    seen = np.zeros(_LEVEL_WIDTH, np.bool_)
    level = -1
    start = 0
    for report in range(ends.size):
        seen[:] = True  # until the report's first level
        later_mark = False
        for index in range(start, ends[report]):
            column, value = columns[instructions[index]], values[index]
            has_value[instructions[index]] |= not np.isnan(value)
            if column < _REPORT_WIDTH:
                if column >= 0 and np.isnan(reports[report, column]):
                    reports[report, column] = value
                continue
            column -= _REPORT_WIDTH
            if column == _CAT:
                level += 1
                owners[level] = report
                seen[:] = False
                later_mark = False
            if column == _TPC and level >= 0 and owners[level] == report:
                levels[level, _TPC] = value
                if value == virtmp:
                    seen[_TOB], seen[_TQM] = False, later_mark
                else:
                    later_mark = True
            elif not seen[column]:
                levels[level, column] = value
                seen[column] = True
        start = ends[report]
    return reports, levels, owners
