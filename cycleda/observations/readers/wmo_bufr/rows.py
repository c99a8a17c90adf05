"""From groups of reports to one observation table, in the order of the file."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.readers.base import (
    Source,
    build_counted_rows,
    count_reports,
    make_elevation_column,
    pluralise,
    select_levels,
)
from cycleda.observations.readers.wmo_bufr import descriptors as d
from cycleda.observations.readers.wmo_bufr.identity import decode_times, identify_stations
from cycleda.observations.readers.wmo_bufr.kinds import Measurements, read_measurements
from cycleda.observations.readers.wmo_bufr.reports import Reports
from cycleda.observations.table import PROFILE_PLATFORMS, empty_table

_Columns = dict[str, NDArray[Any]]
_IS_MEASUREMENT = np.zeros(1_000_000, bool)
_IS_MEASUREMENT[list(d.MEASUREMENTS)] = True
_DECIMALS = 7  # ecCodes scales by multiplying, which can put a pole at 90.00000000000001


@np.errstate(all="ignore")
def to_rows(groups: list[Reports], source: Source) -> pd.DataFrame:
    """Make the observation table, account for what it lacks, and warn of the reports whose kind is not read."""
    places, values, errors, rejected = [], [], [], []
    unread = Counter[int]()
    for reports in groups:
        measured = read_measurements(reports)
        if measured is None:
            unread[reports.category] += len(reports.values)
            continue
        _count_dropped(reports, measured, source)
        filled = np.logical_or.reduce([~np.isnan(value) for value in measured.values.values()])
        places.append(select_levels(filled, _read_coordinates(reports, measured)))
        values.append(select_levels(filled, measured.values))
        errors.append(select_levels(filled, measured.errors))
        rejected.append(select_levels(filled, measured.rejected))
    if unread:
        kinds = ", ".join(f"{pluralise(count, 'report')} of category {kind}" for kind, count in sorted(unread.items()))
        source.warn(f"left out {kinds}: they hold nothing that cycleda reads from BUFR.")
        source.accounts.discard("reports", "of kinds that are not read", unread.total())
    if not places:
        return empty_table()
    sizes = [len(place["report"]) for place in places]
    order = np.argsort(np.concatenate([place["report"] for place in places]), kind="stable")

    def join_parts(parts: list[_Columns], absent: Any = np.nan) -> dict[str, Any]:
        names = dict.fromkeys(name for part in parts for name in part)
        return {
            name: np.concatenate(
                [part.get(name, np.full(size, absent)) for part, size in zip(parts, sizes, strict=True)]
            )[order]
            for name in names
        }

    place = join_parts(places)
    extra = {"report": place.pop("report")} | make_elevation_column(True, place.pop("elevation"))
    quality = {"errors": join_parts(errors), "rejected": join_parts(rejected, False)}
    table = build_counted_rows(source, join_parts(values), extra=extra, **quality, **place)
    return count_reports(source, table, sum(len(reports.values) for reports in groups) - unread.total())


def _count_dropped(reports: Reports, measured: Measurements, source: Source) -> None:
    for reason, count in measured.dropped.items():
        source.accounts.discard("values", reason, count)
    columns = np.flatnonzero(_IS_MEASUREMENT[reports.codes] & ~reports.consulted)
    filled = ~np.isnan(reports.values[:, columns])
    names = (f"{code:06d}" for code in np.unique(reports.codes[columns[filled.any(axis=0)]]))
    source.accounts.discard("values", "beyond those that their kind of report gives", np.count_nonzero(filled), names)


def _read_coordinates(reports: Reports, measured: Measurements) -> dict[str, Any]:
    time, latitude, longitude = decode_times(reports), reports.whole.get(*d.LATITUDE), reports.whole.get(*d.LONGITUDE)
    if levels := measured.levels:
        own_latitude, own_longitude = levels.get(*d.LATITUDE), levels.get(*d.LONGITUDE)
        has_own = ~np.isnan(own_latitude + own_longitude)
        time = time + np.nan_to_num(levels.get(d.TIME_SHIFT)).astype("m8[s]")
        latitude = np.where(has_own, own_latitude, latitude + np.nan_to_num(levels.get(d.LATITUDE_SHIFT)))
        longitude = np.where(has_own, own_longitude, longitude + np.nan_to_num(levels.get(d.LONGITUDE_SHIFT)))
        longitude = np.where(longitude < -180, longitude + 360, longitude)
    return {
        "report": reports.order[:, None],
        "elevation": reports.whole.get(*d.ELEVATION) if measured.platform in PROFILE_PLATFORMS else np.nan,
        "time": time,
        "latitude": np.round(latitude, _DECIMALS),
        "longitude": np.round(longitude, _DECIMALS),
        "pressure": np.round(measured.pressure, _DECIMALS),
        "height": np.round(measured.height, _DECIMALS),
        "station": identify_stations(reports)[:, None],
        "platform": np.array(measured.platform, dtype=object),
    }
