"""The scans of a polar orbiter over a nature run."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.randomness import seeded_rng
from cycleda.grids import grid_of
from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.observations.operators.hofx import observe
from cycleda.observations.satellite.microwave import ORBIT_KM
from cycleda.observations.satellite.names import name_instrument
from cycleda.observations.satellite.rows import Spots
from cycleda.observations.satellite.sensor import SENSORS
from cycleda.observations.satellite.settings import SimulatedSatellite

_INCLINATION, _PERIOD_SECONDS = np.radians(98.7), 6084.0


def simulate_orbit(
    truth: xr.Dataset, orbiter: SimulatedSatellite, seed: int, time: datetime, span: timedelta
) -> pd.DataFrame:
    """Simulate y = H(truth) + bias + noise for the spots within the model's domain. The noise is the channel's error.

    Args:
        truth: The nature run's state at `time`.
        orbiter: The satellite and its sensor.
        seed: The experiment's seed.
        time: The time of every row.
        span: The spots are those that the satellite passes in this span around `time`.
    """
    sensor, step = SENSORS[orbiter.sensor], orbiter.scan_seconds
    first, stop = (np.ceil((time + side * span / 2).timestamp() / step) for side in (-1, 1))
    position = np.arange(1.0, sensor.scan_positions + 1)
    angle = np.radians(sensor.max_scan_angle * sensor.scan_offset(position))
    zenith = np.arcsin(np.sin(angle) * (1 + ORBIT_KM / EARTH_RADIUS_KM))
    latitude, longitude = _locate_spots(step * np.arange(first, stop), zenith - angle, orbiter.ascending_hour)
    inside = np.flatnonzero(grid_of(truth).contains(latitude, longitude))
    channels, across = sorted(set(orbiter.channels or sensor.used)), inside % len(position)
    table = Spots(
        orbiter.sensor,
        np.zeros((len(inside), len(channels))),
        np.array(channels),
        np.full(len(inside), pd.Timestamp(time).to_datetime64()),
        np.full(len(inside), float(orbiter.satellite)),
        latitude[inside],
        longitude[inside],
        np.degrees(zenith)[across],
        position[across],
    ).to_rows()
    error = np.tile([sensor.errors[channel] for channel in channels], len(inside))
    random = seeded_rng(seed, f"radiances {name_instrument(orbiter.sensor, orbiter.satellite)}", time)
    bias = np.polyval(orbiter.bias[::-1], sensor.scan_offset(table["scan_position"].to_numpy(float)))
    table = table.assign(value=observe(truth, table) + bias + error * random.standard_normal(len(table)), error=error)
    return table[table["value"].notna()]


def count_orbit_values(orbiter: SimulatedSatellite, span: timedelta) -> int:
    """Count the rows that `simulate_orbit` makes in this span over the whole globe."""
    sensor = SENSORS[orbiter.sensor]
    spots = round(span.total_seconds() / orbiter.scan_seconds) * sensor.scan_positions
    return spots * len(set(orbiter.channels or sensor.used))


def _locate_spots(seconds: Floats, arc: Floats, ascending_hour: float) -> tuple[Floats, Floats]:
    """The latitudes and longitudes, scan by scan, of spots that lie `arc` radians to the side of the track."""
    phase = 2 * np.pi * seconds[:, None] / _PERIOD_SECONDS
    x, along, aside = np.cos(arc) * np.cos(phase), np.cos(arc) * np.sin(phase), np.sin(arc)
    y = along * np.cos(_INCLINATION) - aside * np.sin(_INCLINATION)
    z = along * np.sin(_INCLINATION) + aside * np.cos(_INCLINATION)
    node = 15 * (ascending_hour - seconds[:, None] % 86400 / 3600)
    longitude = (np.degrees(np.arctan2(y, x)) + node + 180) % 360 - 180
    return np.degrees(np.arcsin(z.clip(-1, 1))).ravel(), longitude.ravel()
