"""The quality control of brightness temperatures: by spots before the background is known, and by channels after."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.memory import release_after
from cycleda.grids.base import Floats
from cycleda.observations.qc.buddy_check import SIGMA_PER_MAD
from cycleda.observations.qc.flags import BACKGROUND, REASONS
from cycleda.observations.qc.thinning import select_best_in_box
from cycleda.observations.rows import Index, Mask, Rows
from cycleda.observations.satellite.rows import BLOCK_ROWS, PASSIVE, group_channels, is_radiance, read_numbers
from cycleda.observations.satellite.sensor import Sensor
from cycleda.observations.satellite.settings import RadianceSettings
from cycleda.observations.satellite.surface import is_open_sea
from cycleda.observations.settings import ObservationSettings, Thinning
from cycleda.observations.table import make_table

BOUNDS = (50.0, 350.0)  # K
MAX_ZENITH = 75.0  # degrees, beyond which plane layers are a poor model
MIN_STUCK_VALUES = 50  # a channel with this many values that are all equal is dead
MIN_SPREAD_VALUES = 10  # from which a channel's departures tell the background's error
_LOST_CHANNEL_SECONDS = 1e7  # in thinning, one more usable channel outweighs any nearness in time

FLAGS = {
    "unknown_sensor": "no operator is installed for its sensor",
    "unknown_channel": "its sensor has no such channel",
    "dead_channel": "its channel is listed as dead, or is stuck at one value",
    "geometry": "its zenith angle or scan position is absent or impossible",
    "scan_edge": "its spot is at the edge of the scan",
    "rain": "its spot shows scattering by rain, ice or snow, which its channel sees",
    "cloud": "its spot shows cloud, which its channel sees",
    "model_top": "too much of its weighting function lies above the model's top",
    "surface": "its channel sees too much of the surface there",
    BACKGROUND: REASONS[BACKGROUND],
    PASSIVE: "its channel is monitored and corrected, but not used",
}
_SPOT_FLAGS = (
    "unknown_sensor", "unknown_channel", "dead_channel", "excluded", "geometry", "duplicate", "scan_edge", "rain",
    "cloud", "thinned",
)  # fmt: skip


def drop_unused(table: pd.DataFrame, settings: ObservationSettings) -> pd.DataFrame:
    """Return a screened table without the brightness temperatures that `store_unused` leaves out, if it is off."""
    if not settings.radiances or settings.radiances.store_unused:
        return table
    unused = table["flag"].isin(("thinned", "excluded", "cloud", "rain", "scan_edge")).to_numpy() & is_radiance(table)
    blocks = (slice(first, first + BLOCK_ROWS) for first in range(0, len(table) or 1, BLOCK_ROWS))
    return pd.concat([table.iloc[block][~unused[block]] for block in blocks], ignore_index=True)


def assign_errors(table: pd.DataFrame, settings: ObservationSettings) -> Floats:
    """Return each row's error in K: that of `radiances.errors`, or else the file's, or else the sensor's."""
    errors, chosen = table["error"].to_numpy(float, copy=True), settings.radiances or RadianceSettings()
    for key, rows in group_channels(table):
        usual = sensor.errors.get(key.channel, np.nan) if (sensor := key.find_sensor()) else np.nan
        errors[rows] = chosen.find_error(*key) or np.where(errors[rows] > 0, errors[rows], usual)
    return errors


def screen_spots(table: pd.DataFrame, good: Mask, time: datetime, settings: ObservationSettings) -> dict[str, Mask]:
    """Choose the channels, reject what the observations themselves show to be unfit, and thin by whole spots.

    Args:
        table: All the brightness temperatures. Rejected ones still serve to find cloud and rain.
        good: Which of them have passed every check so far.
        time: The cycle's time.
        settings: The experiment's `observations` section. Without `radiances`, every row is excluded.

    Returns:
        The rows that each flag rejects, in the order of the checks.
    """
    if (chosen := settings.radiances) is None:
        return {"excluded": good}
    rejected = {flag: np.zeros(len(table), bool) for flag in _SPOT_FLAGS}
    instruments: dict[tuple[Sensor, int], dict[int, Index]] = defaultdict(dict)
    (spot, spots), value = _identify_spots(table), table["value"].to_numpy(float)
    for key, rows in group_channels(table):
        if not (sensor := key.find_sensor()) or key.channel not in sensor.errors:
            rejected["unknown_channel" if sensor else "unknown_sensor"][rows] = True
        elif (role := chosen.find_role(*key)) == "dead" or (len(rows) >= MIN_STUCK_VALUES and not np.ptp(value[rows])):
            rejected["dead_channel"][rows] = True
        else:
            rejected["excluded"][rows] = role is None
            rejected["duplicate"][_find_repeats(rows[good[rows]], spot, value)] = True
            instruments[sensor, key.satellite][key.channel] = rows.astype(np.int32)
    release_after(len(table))
    for (sensor, _), channels in instruments.items():
        seen = np.zeros(len(spots), bool)
        for rows in channels.values():
            seen[spot[rows]] = True
        scans = _Scans(
            sensor, spots if seen.all() else spots[seen], channels, spot, np.cumsum(seen, dtype=np.int32) - 1
        )
        scans.check_geometry(rejected)
        scans.check_weather(rejected, value)
        scans.thin(rejected, good, time, chosen.thinning_km)
    return rejected


class _Scans(NamedTuple):
    """One satellite's sensor. Its methods mark rows in `rejected`, which has a mask of the table for each flag.

    Attributes:
        sensor: The instrument.
        spots: Each one's time and place, with the scan position as its value and the zenith angle as its error.
        channels: Channel -> its rows of the table.
        spot_of_row: For each row of the table, its spot among those of all instruments.
        place_of_spot: For each of those that is this one's, its place in `spots`.
    """

    sensor: Sensor
    spots: Rows
    channels: dict[int, Index]
    spot_of_row: NDArray[np.int32]
    place_of_spot: NDArray[np.int32]

    def find_spots(self, rows: Index) -> NDArray[np.int32]:
        return self.place_of_spot[self.spot_of_row[rows]]

    def check_geometry(self, rejected: dict[str, Mask]) -> None:
        position, last, edge = self.spots.value, self.sensor.scan_positions, self.sensor.scan_edge
        unplaced = ~((self.spots.error <= MAX_ZENITH) & (position >= 1) & (position <= last))
        self._mark(rejected["geometry"], unplaced, self.channels)
        self._mark(rejected["scan_edge"], (position <= edge) | (position > last - edge), self.channels)

    def check_weather(self, rejected: dict[str, Mask], value: Floats) -> None:
        place = (np.nan_to_num(degrees.clip(-360, 360)) for degrees in (self.spots.latitude, self.spots.longitude))
        weather = self.sensor.detect_weather(_Observed(self, value), self.spots.error, is_open_sea(*place))
        for flag, (found, spoiled) in weather.items():
            self._mark(rejected[flag], found, set(spoiled) & set(self.channels))

    def thin(self, rejected: dict[str, Mask], good: Mask, time: datetime, side_km: float) -> None:
        """Keep the spot with the most usable channels, then the nearest in time, then the nearest to nadir."""
        count = np.zeros(len(self.spots))
        for rows in self.channels.values():
            usable = good[rows] & ~np.any([mask[rows] for mask in rejected.values()], axis=0)
            count[self.find_spots(rows[usable])] += 1
        demerit = np.abs(self.spots.seconds - time.timestamp()) + _LOST_CHANNEL_SECONDS * (len(self.channels) - count)
        best = select_best_in_box(replace(self.spots, seconds=demerit), count > 0, 0, Thinning(horizontal_km=side_km))
        self._mark(rejected["thinned"], best != np.arange(len(best)), self.channels)

    def _mark(self, mask: Mask, spots: Mask, channels: Iterable[int]) -> None:
        for rows in map(self.channels.__getitem__, channels):
            mask[rows[spots[self.find_spots(rows)]]] = True


@dataclass(frozen=True)
class _Observed(Mapping[int, Floats]):
    """Channel -> K as [spot], made when it is asked for, since a sensor may have thousands."""

    scans: _Scans
    value: Floats

    def __getitem__(self, channel: int) -> Floats:
        rows, observed = self.scans.channels[channel], np.full(len(self.scans.spots), np.nan)
        possible = rows[(self.value[rows] >= BOUNDS[0]) & (self.value[rows] <= BOUNDS[1])]
        np.fmin.at(observed, self.scans.find_spots(possible), self.value[possible])
        return observed

    def __iter__(self) -> Iterator[int]:
        return iter(self.scans.channels)

    def __len__(self) -> int:
        return len(self.scans.channels)


def _identify_spots(table: pd.DataFrame) -> tuple[NDArray[np.int32], Rows]:
    """The number of each row's spot, and the spots as `_Scans` has them.

    A spot's channels mostly follow each other, so only the first of each run is sorted.
    """

    def read_keys(rows: Index | slice) -> Iterator[NDArray[np.int64]]:
        yield table["time"].to_numpy("datetime64[us]")[rows].view(np.int64)
        for name in ("latitude", "longitude", "scan_position", "zenith"):
            yield read_numbers(table, name)[rows].view(np.int64)

    def find_changes(keys: Iterable[NDArray[np.int64]], size: int) -> Mask:
        changes = np.zeros(size, bool)
        changes[:1] = True
        for key in keys:
            changes[1:] |= key[1:] != key[:-1]
        return changes

    heads = np.flatnonzero(find_changes(read_keys(slice(None)), len(table)))
    order = np.lexsort(keys := list(read_keys(heads)))
    new, of_head = find_changes((key[order] for key in keys), len(heads)), np.empty(len(heads), np.int32)
    of_head[order] = np.cumsum(new) - 1
    time, *numbers = (key[order[new]] for key in keys)
    latitude, longitude, position, zenith = (key.view(float) for key in numbers)
    spots = make_table(
        time=time.view("M8[us]"), latitude=latitude, longitude=longitude, value=position, error=abs(zenith)
    )
    return np.repeat(of_head, np.diff(heads, append=len(table))), Rows.of(spots)


def _find_repeats(rows: Index, spot: NDArray[np.int32], value: Floats) -> Index:
    """Of one channel's rows that share a spot, all but the coldest."""
    shared = rows[np.bincount(spot[rows])[spot[rows]] > 1]
    shared = shared[np.lexsort([value[shared], spot[shared]])]
    return shared[1:][np.diff(spot[shared]) == 0]


def check_view(table: pd.DataFrame, settings: RadianceSettings) -> dict[str, Mask]:
    """Flag the rows that see too much of what the model lacks, by the columns that the operator derived."""
    open_sea = is_open_sea(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    limit = np.where(open_sea, settings.max_sea_transmittance, settings.max_land_transmittance)
    return {
        "model_top": read_numbers(table, "share_above_top") > settings.max_share_above_top,
        "surface": read_numbers(table, "surface_transmittance") > limit,
    }


def check_departures(table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> dict[str, Mask]:
    """Apply `check_view` and the background check to good rows, and then set the passive channels aside.

    The background's error is the spread of `equivalents` [member, row], or more if a channel's departures say so.
    """
    chosen = settings.radiances or RadianceSettings()
    rejected = check_view(table, chosen)
    fit = ~np.any(list(rejected.values()), axis=0)
    departure, passive = table["value"].to_numpy() - equivalents.mean(axis=0), np.full(len(table), False)
    expected = np.hypot(table["error"].to_numpy(), equivalents.std(axis=0, ddof=len(equivalents) > 1))
    for key, rows in group_channels(table):
        passive[rows] = chosen.find_role(*key) == PASSIVE
        if len(counted := rows[fit[rows]]) >= MIN_SPREAD_VALUES:
            scatter = np.abs(departure[counted] - np.median(departure[counted]))
            expected[rows] = np.maximum(expected[rows], SIGMA_PER_MAD * np.median(scatter))
    far = np.abs(departure) > (settings.background_check_sigmas or np.inf) * expected
    return rejected | {BACKGROUND: far, PASSIVE: passive}
