"""Comparing observations with a forecast at their own time (the 4D-LETKF of Hunt et al. 2004)."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import stack_members
from cycleda.observations.operators.hofx import observe


def slot_leads(interval: timedelta, window: timedelta | None, slot: timedelta) -> list[timedelta]:
    """Lead times that cover the window around `interval`, as far as they are not before the forecast's start."""
    count = -(-((window or interval) / 2) // slot)
    return [interval + step * slot for step in range(-min(count, interval // slot), count + 1)]


def trajectory(states: Sequence[xr.Dataset], times: Sequence[datetime]) -> xr.Dataset:
    """One member's states along a first dimension `time`."""
    stamps = np.array([time.replace(tzinfo=None) for time in times], dtype="datetime64[us]")
    return stack_members(states).rename_dims(member="time").assign_coords(time=stamps)


def observe_in_time(states: xr.Dataset, table: pd.DataFrame) -> Floats:
    """A trajectory's equivalents, linear in time between its states and constant beyond them."""
    times = states.variables["time"].values.astype("datetime64[us]").astype(float)
    place = np.interp(table["time"].to_numpy("datetime64[us]").astype(float), times, np.arange(len(times)))
    equivalents = np.zeros(len(table))
    for slot in range(len(times)):
        if len(rows := np.flatnonzero(np.abs(place - slot) < 1)):
            equivalents[rows] += (1 - np.abs(place[rows] - slot)) * observe(states.isel(time=slot), table.iloc[rows])
    return equivalents
