"""GHCN-Daily: the .dly files, the CSV files by year or by station, and ghcnd-stations.txt. Amounts are in 0.1 mm."""

import calendar
import re
from collections import Counter
from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cycleda.base.text import detect_encoding
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.fixed_width import head, read_text
from cycleda.observations.table import OK, PROVIDER
from cycleda.precipitation.gauges.reports import make_reports

_ID = r"[A-Z]{2}[0-9A-Z][\w-]{8}"
_DLY = re.compile(rf"{_ID}\d{{6}}[A-Z][A-Z0-9*]{{3}}[ \d-]{{4}}\d")
_CSV = re.compile(
    rf'(?:"?(?:ID|STATION)\W+DATE\W+ELEMENT\W.*\n)?"?{_ID}"?([,;\t])"?\d{{8}}"?\1"?[A-Z][A-Z0-9]{{3}}"?\1'
)
_STATION = re.compile(rf"{_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} ")
_CSV_COLUMNS = ["station", "date", "element", "value", "measurement", "quality", "source", "clock"]
_MISSING = -9999
PRESUMED_ZERO = "P"  # the measurement flag "missing presumed zero"


def is_dly(data: bytes) -> bool:
    """Say whether a file starts as a .dly file does."""
    return bool(_DLY.match(head(data)))


def is_csv(data: bytes) -> bool:
    """Say whether a file starts as GHCN-Daily's CSV files do."""
    return bool(_CSV.match(head(data)))


def is_station_list(data: bytes) -> bool:
    """Say whether a file starts as ghcnd-stations.txt does."""
    return bool(_STATION.match(head(data)))


def read_dly(source: Source) -> pd.DataFrame:
    """Read the PRCP of a .dly file as gauge reports in mm. Totals with a quality flag are marked as rejected."""
    lines = Counter[str]()
    days = pd.DataFrame(_dly_days(source, lines), columns=["station", "date", "value", "rejected", "presumed"])
    source.accounts.tally("lines of data", lines.pop("read", 0), lines.pop("used", 0), lines)
    absent, presumed = days["value"] == _MISSING, days["presumed"].astype(bool)
    rows = days[~absent & ~presumed]
    reasons = {"with no value": absent.sum(), "missing and presumed zero": (presumed & ~absent).sum()}
    source.accounts.tally("totals", len(days), len(rows), reasons)
    return make_reports(rows["station"], rows["date"], rows["value"] / 10, np.where(rows["rejected"], PROVIDER, OK))


def _dly_days(source: Source, lines: Counter[str]) -> Iterator[tuple[str, date, int, bool, bool]]:
    """A line is a month. From column 22, each day has five signs and three flags, of which quality is second."""
    for number, line in enumerate(read_text(source).split("\n"), 1):
        if not line.strip():
            continue
        lines["read"] += 1
        if line[17:21] != "PRCP" and _DLY.match(line):
            lines["of other elements"] += 1
            continue
        try:
            year, month = int(line[11:15]), int(line[15:17])
            days = [line[21 + 8 * day : 29 + 8 * day] for day in range(calendar.monthrange(year, month)[1])]
            if len(days[-1]) < 5:
                raise ValueError(line)
            month_rows = [
                (line[:11], date(year, month, day), int(cell[:5]), bool(cell[6:7].strip()), cell[5:6] == PRESUMED_ZERO)
                for day, cell in enumerate(days, 1)
            ]
        except ValueError:
            source.damaged(f"line {number}", "it is not a whole month of GHCN-Daily values", unit="line")
            lines["damaged"] += 1
        else:
            lines["used"] += 1
            yield from month_rows


def read_csv(source: Source) -> pd.DataFrame:
    """Read the PRCP of a CSV file as gauge reports in mm, with their local hours and quality flags."""

    def skip(row: Any) -> str:
        broken.append(row.text)
        return "skip"

    broken: list[str] = []
    start = _CSV.match(head(source.data))
    plain = source.data.isascii() and not detect_encoding(source.data) and not source.cut_off
    batches = pyarrow.csv.open_csv(
        pa.BufferReader(source.data if plain else read_text(source).encode()),
        pyarrow.csv.ReadOptions(column_names=_CSV_COLUMNS, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=start[1] if start else ",", invalid_row_handler=skip),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(_CSV_COLUMNS, pa.string())),
    )
    kept, count = [], 0
    for batch in batches:
        count += len(batch) - (pc.sum(pc.equal(batch["element"], "ELEMENT")).as_py() or 0)
        kept.append(batch.filter(pc.equal(batch["element"], "PRCP")))
    misshapen = len(broken)
    rows = pa.Table.from_batches(kept, batches.schema).to_pandas()
    dates = pd.to_datetime(rows["date"], format="%Y%m%d", errors="coerce")
    values, clock = (pd.to_numeric(rows[name], errors="coerce") for name in ("value", "clock"))
    unreadable = (dates.isna() | values.isna()).to_numpy()
    broken += [",".join(row) for row in rows[unreadable].to_numpy()]
    if broken:
        source.damaged(repr(broken[0][:80]), "it is not a row of GHCN-Daily's eight columns", len(broken), "row")
    absent = (values == _MISSING) & ~unreadable
    presumed = (rows["measurement"].str.strip() == PRESUMED_ZERO) & ~unreadable & ~absent
    reports = make_reports(
        rows["station"],
        dates,
        values.mask(unreadable | absent | presumed) / 10,
        np.where(rows["quality"].str.strip() == "", OK, PROVIDER),
        local_hours=(clock // 100 + clock % 100 / 60).where(clock.between(1, 2400)).to_numpy(float),
    )
    reasons = {"of other elements": count - len(rows), "damaged": len(broken), "with no value": absent.sum()}
    source.accounts.tally(
        "lines of data", count + misshapen, len(reports), reasons | {"missing and presumed zero": presumed.sum()}
    )
    return reports


def read_station_list(source: Source) -> pd.DataFrame:
    """Read ghcnd-stations.txt as rows of station, latitude, longitude and hours, which are NaN."""
    rows = []
    for number, line in enumerate(read_text(source).split("\n"), 1):
        try:
            if line.strip():
                rows.append((line[:11], float(line[12:20]), float(line[21:30]), np.nan))
        except ValueError:
            source.damaged(f"line {number}", "it has no position in columns 13 to 30", unit="line")
    return pd.DataFrame(rows, columns=["station", "latitude", "longitude", "hours"])
