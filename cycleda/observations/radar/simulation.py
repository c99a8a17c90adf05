"""What radars would read in a known atmosphere."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.randomness import seeded_rng
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.observations.operators.hofx import observe, reachable
from cycleda.observations.radar import beam
from cycleda.observations.radar.rows import make_radar_rows
from cycleda.observations.radar.settings import RadarSite, SimulatedRadars
from cycleda.observations.table import NO_ECHO_DBZ


def simulate_scan(truth: xr.Dataset, radars: SimulatedRadars, seed: int, time: datetime) -> pd.DataFrame:
    """Simulate one volume of each radar: H(truth), plus Gaussian noise on all but "no echo".

    Args:
        truth: The nature run's state at `time`.
        radars: Their sites, scan and errors.
        seed: The experiment's seed, which with `time` fixes the noise.
        time: The time of the rows.

    Raises:
        InputError: The model has no rain water, or a radar sees none of its air.
    """
    if "qr" not in truth.data_vars:
        raise InputError("twin.radars: the model has no rain water for a radar to see. Use a cloud model or WRF.")
    tables = []
    for number, site in enumerate(radars.sites, 1):
        latitude, longitude, height = _place_gates(truth, site, radars)
        where: dict[str, Any] = {"time": time, "latitude": latitude, "longitude": longitude, "height": height}
        where |= {"station": site.name or f"R{number}", "value": np.zeros(len(height))}
        pointing = beam.direction((site.latitude, site.longitude, site.height_m or 0), latitude, longitude, height)
        echo = make_radar_rows("reflectivity", error=radars.reflectivity_error, **where)
        wind = make_radar_rows("radial_velocity", pointing, error=radars.velocity_error, **where)
        if not (seen := reachable(truth, echo)).any():
            raise InputError(
                f"twin.radars.sites: the radar at {site.latitude:g}, {site.longitude:g} sees nothing of the model's "
                "air. Move it nearer to the domain, or raise twin.radars.range_km."
            )
        dbz, noise = observe(truth, echo), seeded_rng(seed, "radar", time, number).standard_normal((2, len(echo)))
        noisy = np.maximum(dbz + radars.reflectivity_error * noise[0], NO_ECHO_DBZ)
        tables.append(echo.assign(value=np.where(dbz > NO_ECHO_DBZ, noisy, NO_ECHO_DBZ))[seen])
        if radars.velocity_above_dbz is not None:
            seen &= dbz > radars.velocity_above_dbz
        tables.append(wind[seen].assign(value=observe(truth, wind[seen]) + radars.velocity_error * noise[1, seen]))
    return pd.concat(tables, ignore_index=True)


def _place_gates(truth: xr.Dataset, site: RadarSite, radars: SimulatedRadars) -> tuple[Floats, Floats, Floats]:
    """Where the sweeps cut a square lattice of columns. Of those in one layer, the lowest stands for all."""
    count = int(np.ceil(radars.range_km / radars.spacing_km))
    steps = 1e3 * radars.spacing_km * (np.arange(-count, count) + 0.5)
    east, north = (axis.ravel() for axis in np.meshgrid(steps, steps))
    ground, (latitude, longitude) = np.hypot(east, north), beam.destination(site.latitude, site.longitude, east, north)
    near = np.flatnonzero((ground <= 1e3 * radars.range_km) & grid_of(truth).contains(latitude, longitude))
    height = (site.height_m or 0) + beam.height_at_distance(ground[near, None], np.sort(radars.elevations))
    column, sweep = np.nonzero(np.diff(height // radars.layer_m, axis=1, prepend=-np.inf) > 0)
    return latitude[near[column]], longitude[near[column]], height[column, sweep]
