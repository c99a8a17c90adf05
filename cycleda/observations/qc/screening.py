"""Quality control that needs no background: a chain of small named filters.

Each filter says which rows it rejects. Those that were still good get its name as their flag.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from cycleda.observations.errors import assign_errors
from cycleda.observations.qc.filters import QualityFilter, rejected_by
from cycleda.observations.qc.superobs import superobs
from cycleda.observations.qc.thinning import best_in_box, duplicates, reduced_pressures
from cycleda.observations.radar.retrieval import with_blanks
from cycleda.observations.rows import Index, Labels, Mask, Rows
from cycleda.observations.settings import Block, ObservationSettings
from cycleda.observations.table import MISSING, OK

WITHHELD = "withheld"
THINNED = "thinned"
AVERAGED = "averaged"

RANGES = {
    "u": (-150.0, 150.0),
    "v": (-150.0, 150.0),
    "t": (170.0, 333.15),
    "q": (0.0, 0.05),
    "rh": (0.0, 1.1),
    "ps": (4.5e4, 1.1e5),
    "mslp": (8.5e4, 1.1e5),
    "z": (-1e3, 6e4),
    "tpw": (0.0, 120.0),
    "refractivity": (0.0, 500.0),
    "radial_velocity": (-150.0, 150.0),
    "reflectivity": (-40.0, 90.0),
}


@dataclass(frozen=True)
class Screening:
    settings: ObservationSettings
    time: datetime
    interval: timedelta
    span: tuple[datetime, datetime] | None = None
    """The first and last time to use, in place of the window around `time`."""


Filter = Callable[[Rows, Screening], Mask]


@dataclass(frozen=True)
class AmongGood:
    """A filter that compares rows, and so must know which are still good."""

    rejects: Callable[[Rows, Mask], Mask]


def _position(rows: Rows, screening: Screening) -> Mask:
    return ~((np.abs(rows.latitude) <= 90) & (np.abs(rows.longitude) <= 180))


def _null_position(rows: Rows, screening: Screening) -> Mask:
    """Archives write 0N 0E for an unknown position. A toy model's ring really starts there."""
    return (rows.latitude == 0) & (rows.longitude == 0) & ~rows.variable.among(("x",))


def _window(rows: Rows, screening: Screening) -> Mask:
    """Closed at the start and open at the end, as NCEP's files are, so that no value serves two cycles."""
    if screening.span:
        return ~((rows.seconds >= screening.span[0].timestamp()) & (rows.seconds <= screening.span[1].timestamp()))
    half = (screening.settings.window or screening.interval).total_seconds() / 2
    offset = rows.seconds - screening.time.timestamp()
    return ~((offset >= -half) & (offset < half))


def _domain(rows: Rows, screening: Screening) -> Mask:
    if (box := screening.settings.domain) is None:
        return np.full(len(rows), False)
    beyond = (rows.longitude - box.west) % 360 > ((box.east - box.west) % 360 or 360)
    return beyond | (rows.latitude < box.south) | (rows.latitude > box.north)


def _range(rows: Rows, screening: Screening) -> Mask:
    limits = RANGES if screening.settings.range_check else {}
    low, high = rows.variable.map(lambda name: limits.get(name, (-np.inf, np.inf)), float).T
    misplaced = (rows.pressure <= 0) | (rows.pressure > 1.15e5) | (rows.height < -1500) | (rows.height > 1e6)
    return (rows.value < low) | (rows.value > high) | misplaced


def _blocked(rows: Rows, screening: Screening) -> Mask:
    blocked = np.full(len(rows), False)
    for block in screening.settings.block:
        blocked |= _matches(rows, block)
    return blocked


def _matches(rows: Rows, block: Block) -> Mask:
    def like(labels: Labels, pattern: str | None) -> Mask | bool:
        return labels.map(lambda name: fnmatchcase(name.lower(), pattern.lower())) if pattern else True

    start, end = block.start.timestamp() if block.start else -np.inf, block.end.timestamp() if block.end else np.inf
    during = (rows.seconds >= start) & (rows.seconds <= end)
    kind = like(rows.platform, block.platform) & like(rows.variable, block.variable)
    return during & kind & like(rows.station, block.station)


def _excluded(rows: Rows, screening: Screening) -> Mask:
    settings, hpa = screening.settings, rows.level / 100
    return (hpa < settings.top_hpa) | (hpa > settings.bottom_hpa) | ~rows.variable.map(settings.wants)


def _withheld(rows: Rows, screening: Screening) -> Mask:
    """A report with no station is known by its position."""
    fraction, listed = screening.settings.withhold.fraction, set(screening.settings.withhold.stations)
    if not fraction:
        return rows.station.among(listed)
    chosen = rows.station.map(lambda station: station in listed or _lot(station) < fraction)
    if (nameless := ~rows.station.map(bool) & np.isfinite(rows.latitude + rows.longitude)).any():
        codes, places = pd.factorize(np.round(rows.latitude[nameless] + 1j * rows.longitude[nameless], 1) + 0)
        chosen[nameless] = np.array([_lot(f"{place.real} {place.imag}") < fraction for place in places])[codes]
    return chosen


def _lot(station: str) -> float:
    return int.from_bytes(hashlib.sha256(station.encode()).digest()[:4]) / 2**32


# These need neither a cycle nor other rows, so they can be applied to any file.
SOUNDNESS: dict[str, Filter] = {
    MISSING: lambda rows, _: ~np.isfinite(rows.value),
    "position": _position,
    "null_position": _null_position,
    "range": _range,
}
FILTERS: dict[str, Filter | AmongGood] = {
    **SOUNDNESS,
    "window": _window,
    "domain": _domain,
    "blocked": _blocked,
    "excluded": _excluded,
    "duplicate": AmongGood(duplicates),
    "redundant": AmongGood(reduced_pressures),
    WITHHELD: _withheld,
    "no_error": lambda rows, _: np.isnan(rows.error),
}


def screen(table: pd.DataFrame, screening: Screening) -> pd.DataFrame:
    """The same rows, with errors assigned and flags set. Any superobs and blanks for radar retrievals follow them."""
    return with_blanks(_screened(table, screening), screening.settings)


def _screened(table: pd.DataFrame, screening: Screening) -> pd.DataFrame:
    thinning, rows = screening.settings.thinning, Rows.of(table)
    rows = replace(rows, error=assign_errors(rows, screening.settings))
    table = table.assign(error=rows.error)
    good, rejected = _filtered(table, rows, _chain(table, screening), screening)

    left = np.flatnonzero(good)
    best = best_in_box(rows, good, screening.time.timestamp(), thinning)[left]
    if thinning.superobs and (crowded := np.bincount(best)[best] > 1).any():
        flagged = _flagged(table, rejected | {AVERAGED: left[crowded]})
        return pd.concat([flagged, superobs(table, left[crowded], best[crowded])], ignore_index=True)
    return _flagged(table, rejected | {THINNED: left[best != left]})


def flag_unsound(table: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with flags on those that no experiment with the default checks could use."""
    screening = Screening(ObservationSettings(), datetime.min, timedelta(0))
    filters = SOUNDNESS | {"duplicate": FILTERS["duplicate"]}
    return _flagged(table, _filtered(table, Rows.of(table), filters, screening)[1])


def _chain(table: pd.DataFrame, screening: Screening) -> dict[str, Filter | AmongGood]:
    """The experiment's own filters come before withholding, so that what they reject verifies nothing either."""

    def check(chosen: QualityFilter) -> AmongGood:
        return AmongGood(lambda _, good: rejected_by(chosen, table, screening.time, good))

    ours, place = list(FILTERS.items()), list(FILTERS).index(WITHHELD)
    added = [(chosen.kind, check(chosen)) for chosen in screening.settings.filters]
    return dict([*ours[:place], *added, *ours[place:]])


def _filtered(
    table: pd.DataFrame, rows: Rows, filters: dict[str, Filter | AmongGood], screening: Screening
) -> tuple[Mask, dict[str, Index]]:
    """The rows that pass every filter, and those that each one rejects."""
    good, rejected = Labels.of(table["flag"]).among((OK,)), {}
    for name, check in filters.items():
        if not good.any():
            break
        with np.errstate(invalid="ignore"):
            bad = check.rejects(rows, good) if isinstance(check, AmongGood) else check(rows, screening)
        rejected[name] = np.flatnonzero(good & bad)
        good[rejected[name]] = False
    return good, rejected


def _flagged(table: pd.DataFrame, rejected: dict[str, Index]) -> pd.DataFrame:
    if not any(map(len, rejected.values())):
        return table
    before = Labels.of(table["flag"])
    for code, rows in enumerate(rejected.values(), len(before.names)):
        before.codes[rows] = code
    return table.assign(flag=pd.array([*before.names, *rejected], dtype="str").take(before.codes))
