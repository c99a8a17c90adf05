"""Observations simulated from a nature run."""

from datetime import datetime, timedelta
from operator import not_
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, PositiveFloat, model_validator

from cycleda.base.errors import InputError
from cycleda.base.randomness import seeded_rng
from cycleda.base.section import Section, SettingError
from cycleda.base.times import Duration
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import state_names
from cycleda.observations.operators.hofx import observe, reachable
from cycleda.observations.radar.settings import SimulatedRadars
from cycleda.observations.radar.simulation import simulate_scan
from cycleda.observations.satellite.settings import SimulatedSatellite
from cycleda.observations.satellite.simulation import simulate_orbit
from cycleda.observations.satellite.surface import is_land
from cycleda.observations.table import make_table

_DRAWS_PER_LAND_SITE = 20


class TwinSettings(Section):
    """A nature run stands for the truth, and observations are drawn from it."""

    model: dict[str, Any] = Field(default_factory=dict)
    """Settings of `model` that differ in the nature run, so that the members' model is imperfect."""
    sites: int | None = Field(400, ge=0, le=1_000_000)
    """The number of sites, placed at random and then fixed. null observes every grid point, and 0 leaves radars."""
    land_only: bool = Field(False, exclude_if=not_)
    """Put the sites on land alone."""
    levels_hpa: tuple[PositiveFloat, ...] = (925.0, 850.0, 700.0, 500.0, 300.0, 200.0, 100.0)
    """The levels of each sounding. Those below the ground are left out."""
    humidity_top_hpa: float = Field(500.0, ge=0)
    """Humidity is observed up to this level."""
    errors: dict[str, PositiveFloat] = Field({"u": 1.0, "v": 1.0, "t": 1.0, "q": 1e-3, "ps": 100.0, "x": 1.0})
    """Variable -> standard deviation of its noise, in SI units. Only these variables are observed."""
    every: Duration | None = Field(None, gt=timedelta(0))
    """Observe the truth this often through each cycle's window. By default, only at the analysis time."""
    radars: SimulatedRadars | None = None
    """Radars, beside the sites."""
    satellites: tuple[SimulatedSatellite, ...] = Field((), exclude_if=not_)
    """Polar orbiters, beside the sites. They need observations.radiances."""

    @model_validator(mode="after")
    def _check_network(self) -> Self:
        if self.sites == 0 and not (self.radars or self.satellites):
            raise SettingError(
                "sites", "with 0 nothing is observed. Give at least 1, or add twin.radars or twin.satellites."
            )
        if len({(one.sensor, one.satellite) for one in self.satellites}) < len(self.satellites):
            raise SettingError("satellites", "two have the same sensor and satellite. Give each its own number.")
        return self


def simulate_observations(
    truth: xr.Dataset, twin: TwinSettings, seed: int, time: datetime, interval: timedelta = timedelta(hours=6)
) -> pd.DataFrame:
    """Simulate one time's observations, y = H(truth) + Gaussian noise: soundings, radar scans and satellites' spots.

    Args:
        truth: The nature run's state at `time`.
        twin: The network and its errors.
        seed: The experiment's seed. It fixes the sites, and with `time` the noise.
        time: The time of the rows.
        interval: The time between cycles. Satellites pass for this long, unless `twin.every` is set.

    Returns:
        An observation table, without the values that lie outside the model's air.

    Raises:
        InputError: The sites observe none of the model's variables, or a radar can see nothing.
    """
    tables = [] if twin.sites == 0 else [_simulate_soundings(truth, twin, seed, time)]
    if twin.radars:
        tables.append(simulate_scan(truth, twin.radars, seed, time))
    tables += [simulate_orbit(truth, one, seed, time, twin.every or interval) for one in twin.satellites]
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)


def _place_sites(grid: Grid, twin: TwinSettings, seed: int) -> tuple[Floats, Floats]:
    count = twin.sites and twin.sites * (_DRAWS_PER_LAND_SITE if twin.land_only else 1)
    latitude, longitude = grid.random_locations(count, seeded_rng(seed, "sites")) if count else grid.locations()
    if not twin.land_only:
        return latitude, longitude
    if len(kept := np.flatnonzero(is_land(latitude, longitude))[: twin.sites]) < (twin.sites or 1):
        raise InputError("twin.land_only: the model's domain has too little land for the sites. Set it to false.")
    return latitude[kept], longitude[kept]


def _simulate_soundings(truth: xr.Dataset, twin: TwinSettings, seed: int, time: datetime) -> pd.DataFrame:
    latitude, longitude = _place_sites(grid_of(truth), twin, seed)
    kinds = [
        (name, 100 * hpa, twin.errors[name])
        for name in state_names(truth)
        if name in twin.errors
        for hpa in (twin.levels_hpa if "level" in truth.variables[name].dims else [np.nan])
        if not (name == "q" and hpa < twin.humidity_top_hpa)
    ]
    if not kinds:
        raise InputError(f"twin.errors: it names none of the model's variables: {', '.join(state_names(truth))}.")
    variable, pressure, error = (np.repeat(column, len(latitude)) for column in zip(*kinds, strict=True))
    table = make_table(
        time=time,
        latitude=np.tile(latitude, len(kinds)),
        longitude=np.tile(longitude, len(kinds)),
        pressure=pressure,
        station=[f"S{site + 1:04}" for site in range(len(latitude))] * len(kinds),
        platform="sonde",
        variable=variable,
        value=np.zeros(len(error)),
        error=error,
    )
    table["value"] = observe(truth, table) + error * seeded_rng(seed, "noise", time).standard_normal(len(error))
    return table[reachable(truth, table)]
