"""The quality control of brightness temperatures: by spots before the background is known, and by channels after."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.qc.buddy_check import SIGMA_PER_MAD
from cycleda.observations.qc.flags import BACKGROUND, REASONS
from cycleda.observations.qc.thinning import select_best_in_box
from cycleda.observations.rows import Index, Mask, Rows
from cycleda.observations.satellite.rows import PASSIVE, ChannelKey, group_channels, read_numbers
from cycleda.observations.satellite.sensor import Sensor
from cycleda.observations.satellite.settings import RadianceSettings
from cycleda.observations.satellite.surface import is_open_sea
from cycleda.observations.settings import ObservationSettings, Thinning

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
    rejected = {flag: np.full(len(table), False) for flag in _SPOT_FLAGS}
    instruments: dict[ChannelKey, dict[int, Index]] = defaultdict(dict)
    value = table["value"].to_numpy(float)
    for key, rows in group_channels(table):
        if not (sensor := key.find_sensor()) or key.channel not in sensor.errors:
            rejected["unknown_channel" if sensor else "unknown_sensor"][rows] = True
        elif (role := chosen.find_role(*key)) == "dead" or (len(rows) >= MIN_STUCK_VALUES and not np.ptp(value[rows])):
            rejected["dead_channel"][rows] = True
        else:
            rejected["excluded"][rows] = role is None
            instruments[key._replace(channel=0)][key.channel] = rows
    for key, channels in instruments.items():
        sensor = key.find_sensor()
        assert sensor
        _screen_instrument(table, good, rejected, channels, sensor, time, chosen.thinning_km)
    return rejected


def _screen_instrument(
    table: pd.DataFrame,
    good: Mask,
    rejected: dict[str, Mask],
    channels: dict[int, Index],
    sensor: Sensor,
    time: datetime,
    thinning_km: float,
) -> None:
    """Mark in `rejected` the rows of one satellite's sensor, which `channels` lists."""
    spot, first = _identify_spots(table, np.sort(np.concatenate(list(channels.values()))))
    spots, value = table.iloc[first], table["value"].to_numpy(float)
    zenith, position = np.abs(read_numbers(spots, "zenith")), read_numbers(spots, "scan_position")
    latitude, longitude = (
        np.nan_to_num(read_numbers(spots, name).clip(-360, 360)) for name in ("latitude", "longitude")
    )
    unplaced = ~((zenith <= MAX_ZENITH) & (position >= 1) & (position <= sensor.scan_positions))
    at_edge = (position <= sensor.scan_edge) | (position > sensor.scan_positions - sensor.scan_edge)
    observed = {channel: np.full(len(first), np.nan) for channel in channels}
    for channel, rows in channels.items():
        np.fmin.at(observed[channel], spot[rows], value[rows])
        rejected["geometry"][rows], rejected["scan_edge"][rows] = unplaced[spot[rows]], at_edge[spot[rows]]
        rejected["duplicate"][_find_repeats(rows[good[rows]], spot, value)] = True
    for flag, (seen, spoiled) in sensor.detect_weather(observed, zenith, is_open_sea(latitude, longitude)).items():
        for rows in (channels[channel] for channel in spoiled if channel in channels):
            rejected[flag][rows] = seen[spot[rows]]
    del observed

    usable = good & ~np.any(list(rejected.values()), axis=0)
    count = sum(np.bincount(spot[rows[usable[rows]]], minlength=len(first)) for rows in channels.values())
    places = Rows.of(spots)
    demerit = np.abs(places.seconds - time.timestamp()) + _LOST_CHANNEL_SECONDS * (len(channels) - count)
    places = replace(places, seconds=demerit, error=zenith, value=position)  # no one channel's numbers may decide
    best = select_best_in_box(places, np.asarray(count) > 0, 0, Thinning(horizontal_km=thinning_km))
    for rows in channels.values():
        rejected["thinned"][rows] = best[spot[rows]] != spot[rows]


def _identify_spots(table: pd.DataFrame, rows: Index) -> tuple[Index, Index]:
    """The spot of each of these rows, by its position in the table, and one row of each spot.

    A spot's channels mostly follow each other, so only the first of each run is sorted.
    """
    keys = [table["time"].to_numpy("datetime64[us]").view(np.int64)]
    keys += [read_numbers(table, name).view(np.int64) for name in ("latitude", "longitude", "scan_position", "zenith")]

    def find_changes(order: Index) -> Mask:
        changes = np.arange(len(order)) == 0
        for key in keys:
            changes[1:] |= np.diff(key[order]) != 0
        return changes

    heads = rows[starts := find_changes(rows)]
    order = np.lexsort([key[heads] for key in keys])
    new, of_head, spot = find_changes(heads[order]), np.empty(len(heads), np.intp), np.zeros(len(table), np.intp)
    of_head[order] = np.cumsum(new) - 1
    spot[rows] = of_head[np.cumsum(starts) - 1]
    return spot, heads[order[new]]


def _find_repeats(rows: Index, spot: Index, value: Floats) -> Index:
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
