"""Quality control that needs no background: a chain of small named filters.

Each filter says which rows it rejects. Those that were still good get its name as their flag.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.memory import release_after
from cycleda.grids.base import Floats
from cycleda.observations.errors import assign_errors
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.operators.hofx import derive_observations
from cycleda.observations.operators.precomputed import has_precomputed_hofx
from cycleda.observations.qc.filters import QualityFilter, apply_filter
from cycleda.observations.qc.placement import TERRAIN, flag_by_position, make_standard_atmosphere
from cycleda.observations.qc.superobs import make_superobs
from cycleda.observations.qc.thinning import find_duplicates, find_redundant_mslp, select_best_in_box
from cycleda.observations.rows import Index, Labels, Mask, Rows
from cycleda.observations.satellite.rows import BLOCK_ROWS
from cycleda.observations.settings import Block, ObservationSettings
from cycleda.observations.table import MISSING, OK

WITHHELD = "withheld"
THINNED = "thinned"
AVERAGED = "averaged"
_LEFT_TO_OPERATORS = ("duplicate", "redundant", WITHHELD, "no_error")


@dataclass(frozen=True)
class ScreeningContext:
    """The settings and times by which one cycle's observations are screened.

    Attributes:
        settings: The experiment's `observations` section.
        time: The cycle's time.
        interval: The time between cycles, which is the window's length unless the settings give another.
        span: The first and last time to use, in place of the window around `time`.
        slots: The times of a method that follows the members through the window. Each is thinned on its own.
        model: Any state of the model, for its grid, levels and terrain. With it, a thinning box is not given to a value
            that the model cannot represent.
    """

    settings: ObservationSettings
    time: datetime
    interval: timedelta
    span: tuple[datetime, datetime] | None = None
    slots: Sequence[datetime] = ()
    model: xr.Dataset | None = None


Filter = Callable[[Rows, ScreeningContext, Mask], Mask]  # the mask tells which rows are still good


def _check_position(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    return ~((np.abs(rows.latitude) <= 90) & (np.abs(rows.longitude) <= 180))


def _check_null_position(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    """Archives write 0N 0E for an unknown position. A toy model's ring really starts there."""
    return (rows.latitude == 0) & (rows.longitude == 0) & ~rows.variable.among(("x",))


def _check_window(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    """Closed at the start and open at the end, as NCEP's files are, so that no value serves two cycles."""
    if screening.span:
        return ~((rows.seconds >= screening.span[0].timestamp()) & (rows.seconds <= screening.span[1].timestamp()))
    half = (screening.settings.window or screening.interval).total_seconds() / 2
    offset = rows.seconds - screening.time.timestamp()
    return ~((offset >= -half) & (offset < half))


def _check_domain(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    if (box := screening.settings.domain) is None:
        return np.full(len(rows), False)
    beyond = (rows.longitude - box.west) % 360 > ((box.east - box.west) % 360 or 360)
    return beyond | (rows.latitude < box.south) | (rows.latitude > box.north)


def _check_range(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    limits = {name: one.bounds for name, one in load_operators().items()} if screening.settings.range_check else {}
    low, high = rows.variable.map(lambda name: limits.get(name, (-np.inf, np.inf)), float).T
    misplaced = (rows.pressure <= 0) | (rows.pressure > 1.15e5) | (rows.height < -1500) | (rows.height > 1e6)
    return (rows.value < low) | (rows.value > high) | misplaced


def _check_block_list(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    blocked = np.full(len(rows), False)
    for block in screening.settings.block:
        blocked |= _match_block(rows, block)
    return blocked


def _match_block(rows: Rows, block: Block) -> Mask:
    def like(labels: Labels, pattern: str | None) -> Mask | bool:
        return labels.map(lambda name: fnmatchcase(name.lower(), pattern.lower())) if pattern else True

    start, end = block.start.timestamp() if block.start else -np.inf, block.end.timestamp() if block.end else np.inf
    during = (rows.seconds >= start) & (rows.seconds <= end)
    kind = like(rows.platform, block.platform) & like(rows.variable, block.variable)
    return during & kind & like(rows.station, block.station)


def _check_selection(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    settings, hpa = screening.settings, rows.level / 100
    return (hpa < settings.top_hpa) | (hpa > settings.bottom_hpa) | ~rows.variable.map(settings.wants)


def _select_withheld(rows: Rows, screening: ScreeningContext, good: Mask) -> Mask:
    """A report with no station is known by its position."""
    fraction, listed = screening.settings.withhold.fraction, set(screening.settings.withhold.stations)
    if not fraction:
        return rows.station.among(listed)
    chosen = rows.station.map(lambda station: station in listed or _hash_to_unit(station) < fraction)
    if (nameless := ~rows.station.map(bool) & np.isfinite(rows.latitude + rows.longitude)).any():
        codes, places = pd.factorize(np.round(rows.latitude[nameless] + 1j * rows.longitude[nameless], 1) + 0)
        chosen[nameless] = np.array([_hash_to_unit(f"{place.real} {place.imag}") < fraction for place in places])[codes]
    return chosen


def _hash_to_unit(station: str) -> float:
    return int.from_bytes(hashlib.sha256(station.encode()).digest()[:4]) / 2**32


# These need neither a cycle nor other rows, so they can be applied to any file.
SANITY_FILTERS: dict[str, Filter] = {
    MISSING: lambda rows, *_: ~np.isfinite(rows.value),
    "position": _check_position,
    "null_position": _check_null_position,
    "range": _check_range,
}
FILTERS: dict[str, Filter] = {
    **SANITY_FILTERS,
    "window": _check_window,
    "domain": _check_domain,
    "blocked": _check_block_list,
    "excluded": _check_selection,
    "duplicate": lambda rows, _, good: find_duplicates(rows, good),
    "redundant": lambda rows, _, good: find_redundant_mslp(rows, good),
    WITHHELD: _select_withheld,
    "no_error": lambda rows, *_: np.isnan(rows.error),
}


def screen(table: pd.DataFrame, screening: ScreeningContext) -> pd.DataFrame:
    """Assign errors, run the filters and thin a cycle's observations.

    Returns:
        The same rows, with errors and flags set. Any superobs, and placeholders for derived observations, follow them.
    """
    apart, usual = _find_self_screened(table)
    errors, rejected, superobs = _screen_values(_select(table, usual), screening)
    if apart:
        positions, own_errors, errors = np.flatnonzero(usual), errors, np.empty(len(table))
        errors[usual], rejected = own_errors, {flag: positions[rows] for flag, rows in rejected.items()}
    for operator, own in apart:
        errors[own], flags = _screen_by_operator(operator, _select(table, own), screening)
        positions = np.flatnonzero(own)
        for flag in list(flags):
            rejected[flag] = np.append(rejected.get(flag, positions[:0]), positions[flags.pop(flag)])
        del positions
    flagged = _set_flags(table.assign(error=pd.Series(errors, table.index, copy=False)), rejected)
    if superobs is not None:
        flagged = pd.concat([flagged, superobs], ignore_index=True)
    return derive_observations(flagged, None, screening.settings)


def flag_unsound(table: pd.DataFrame) -> pd.DataFrame:
    """Return the same rows, with flags on those that no experiment with the default checks could use."""
    screening = ScreeningContext(ObservationSettings(), datetime.min, timedelta(0))
    _, usual = _find_self_screened(table)
    filters = SANITY_FILTERS | {"duplicate": lambda rows, _, good: find_duplicates(rows, good & usual)}
    return _set_flags(table, _run_filters(table, Rows.of(table), filters, screening)[1])


def _screen_values(
    table: pd.DataFrame, screening: ScreeningContext
) -> tuple[Floats, dict[str, Index], pd.DataFrame | None]:
    """The errors, the rows that each flag rejects, and any superobs."""
    thinning, rows = screening.settings.thinning, Rows.of(table)
    rows = replace(rows, error=assign_errors(rows, screening.settings))
    table = table.assign(error=rows.error)
    good, rejected = _run_filters(table, rows, _build_chain(table, screening), screening)
    rejected[TERRAIN], doubtful = _check_placement(table, rows, good, screening)
    good[rejected[TERRAIN]] = False

    left = np.flatnonzero(good)
    best = _select_best_by_slot(rows, good, doubtful, screening)[left]
    if thinning.superobs and (crowded := np.bincount(best)[best] > 1).any():
        return rows.error, rejected | {AVERAGED: left[crowded]}, make_superobs(table, left[crowded], best[crowded])
    return rows.error, rejected | {THINNED: left[best != left]}, None


def _check_placement(table: pd.DataFrame, rows: Rows, good: Mask, screening: ScreeningContext) -> tuple[Index, Mask]:
    """Of the rows to thin, those too far from the model's ground, and those that it probably cannot represent.

    Whether a level is under the ground depends on the weather, so the background has the last word on the latter.
    """
    settings, doubtful = screening.settings, np.full(len(rows), False)
    thinned = np.flatnonzero(good & (rows.platform.map(settings.thinning.side_km, float) > 0))
    if screening.model is None or not len(thinned := thinned[~has_precomputed_hofx(table)[thinned]]):
        return thinned[:0], doubtful
    flags, _ = flag_by_position(make_standard_atmosphere(screening.model), table.iloc[thinned], OK, settings)
    doubtful[thinned] = flags != OK
    return thinned[flags == TERRAIN], doubtful


def _select_best_by_slot(rows: Rows, good: Mask, doubtful: Mask, screening: ScreeningContext) -> Index:
    """As `select_best_in_box`, among the rows that are nearest to the same slot."""
    times = np.array([time.timestamp() for time in screening.slots or [screening.time]])
    slot, best = np.searchsorted((times[1:] + times[:-1]) / 2, rows.seconds), np.arange(len(rows))
    for index, time in enumerate(times):
        own = good & (slot == index)
        best[own] = select_best_in_box(rows, own, time, screening.settings.thinning, doubtful)[own]
    return best


def _screen_by_operator(
    operator: ObservationOperator, table: pd.DataFrame, screening: ScreeningContext
) -> tuple[Floats, dict[str, Mask]]:
    """The errors, and the rows that each flag rejects. There can be tens of millions, so the filters take blocks."""
    errors, good = np.empty(len(table)), np.empty(len(table), bool)
    flags = defaultdict[str, Mask](lambda: np.zeros(len(table), bool))
    for block in (slice(first, first + BLOCK_ROWS) for first in range(0, len(table), BLOCK_ROWS)):
        part = table.iloc[block]
        rows = replace(Rows.of(part), error=operator.assign_errors(part, screening.settings))
        errors[block] = assign_errors(rows, screening.settings)
        part, rows = part.assign(error=errors[block]), replace(rows, error=errors[block])
        chain = {name: one for name, one in _build_chain(part, screening).items() if name not in _LEFT_TO_OPERATORS}
        good[block], rejected = _run_filters(part, rows, chain, screening)
        for flag, where in rejected.items():
            flags[flag][block][where] = True
    release_after(len(table))
    found = operator.screen(table, good, screening.time, screening.settings)
    release_after(len(table))
    for flag, unfit in (*found.items(), ("no_error", np.isnan(errors))):
        if (unfit := unfit & good).any():
            flags[flag] |= unfit
            good &= ~unfit
    return errors, flags


def _find_self_screened(table: pd.DataFrame) -> tuple[list[tuple[ObservationOperator, Mask]], Mask]:
    """Each operator that screens some rows itself, with those, and the rest. Precomputed ones are among the rest."""
    apart, usual = [], np.full(len(table), True)
    for name, operator in load_operators().items():
        if operator.screens_itself and (own := (table["variable"] == name).to_numpy(bool)).any():
            apart.append((operator, own & ~has_precomputed_hofx(table)))
            usual &= ~apart[-1][1]
    return [(operator, own) for operator, own in apart if own.any()], usual


def _select(table: pd.DataFrame, chosen: Mask) -> pd.DataFrame:
    """Rows that follow each other are not copied."""
    first = int(np.argmax(chosen)) if len(chosen) else 0
    run = slice(first, first + np.count_nonzero(chosen))
    return table.iloc[run] if chosen[run].all() else table[chosen]


def _build_chain(table: pd.DataFrame, screening: ScreeningContext) -> dict[str, Filter]:
    """The experiment's own filters come before withholding, so that what they reject verifies nothing either."""

    def check(chosen: QualityFilter) -> Filter:
        return lambda _, screening, good: apply_filter(chosen, table, screening.time, good)

    ours, place = list(FILTERS.items()), list(FILTERS).index(WITHHELD)
    added = [(chosen.kind, check(chosen)) for chosen in screening.settings.filters]
    return dict([*ours[:place], *added, *ours[place:]])


def _run_filters(
    table: pd.DataFrame, rows: Rows, filters: dict[str, Filter], screening: ScreeningContext
) -> tuple[Mask, dict[str, Index]]:
    """The rows that pass every filter, and those that each one rejects."""
    good, rejected = Labels.of(table["flag"]).among((OK,)), {}
    for name, check in filters.items():
        if not good.any():
            break
        with np.errstate(invalid="ignore"):
            rejected[name] = np.flatnonzero(good & check(rows, screening, good))
        good[rejected[name]] = False
    return good, rejected


def _set_flags(table: pd.DataFrame, rejected: dict[str, Index]) -> pd.DataFrame:
    if not any(map(len, rejected.values())):
        return table
    before = Labels.of(table["flag"])
    for code, rows in enumerate(rejected.values(), len(before.names)):
        before.codes[rows] = code
    return table.assign(flag=pd.array([*before.names, *rejected], dtype="str").take(before.codes))
