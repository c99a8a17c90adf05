"""Comparing observations with a forecast at their own time (FGAT, and the 4D-LETKF of Hunt et al. 2004)."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import stack_members
from cycleda.grids.surface import list_surface_offsets
from cycleda.observations.operators.hofx import observe
from cycleda.observations.rows import Index


def slot_leads(interval: timedelta, window: timedelta | None, slot: timedelta) -> list[timedelta]:
    """Return lead times, `slot` apart, that cover the window around `interval`, but not before the forecast's start."""
    count = -(-((window or interval) / 2) // slot)
    return [interval + step * slot for step in range(-min(count, interval // slot), count + 1)]


def trajectory(states: Sequence[xr.Dataset], times: Sequence[datetime]) -> xr.Dataset:
    """Stack one member's states along a first dimension `time`."""
    offsets = min(map(list_surface_offsets, states), key=len)
    return stack_members(states, offsets).rename_dims(member="time").assign_coords(time=_as_stamps(times))


def slot_weights(times: Sequence[datetime], table: pd.DataFrame) -> Iterator[tuple[int, Index, Floats]]:
    """Interpolate linearly in time between the slots, and hold the first and the last beyond them.

    Yields:
        The index of each slot that has a part in some rows of the table, those rows, and how large the part is.
    """
    if times:
        observed = table["time"].to_numpy("datetime64[us]").astype(float)
        yield from weights_at(np.interp(observed, _as_stamps(times).astype(float), np.arange(len(times))), len(times))


def weights_at(places: Floats, count: int) -> Iterator[tuple[int, Index, Floats]]:
    """Yield as `slot_weights` does, for rows whose places among `count` slots are known: 1.5 is midway from 1 to 2."""
    for slot in range(count):
        if len(rows := np.flatnonzero(np.abs(places - slot) < 1)):
            yield slot, rows, 1 - np.abs(places[rows] - slot)


def observe_in_time(times: Sequence[datetime], states: Iterable[xr.Dataset], table: pd.DataFrame) -> Floats:
    """Return a member's equivalents [observation] at the observations' own times, from its state at each slot."""
    equivalents, parts = np.zeros(len(table)), {slot: (rows, share) for slot, rows, share in slot_weights(times, table)}
    for slot, state in enumerate(states):
        if slot in parts:
            rows, weights = parts[slot]
            equivalents[rows] += weights * observe(state, table.iloc[rows])
    return equivalents


def _as_stamps(times: Sequence[datetime]) -> np.ndarray:
    return np.array([time.replace(tzinfo=None) for time in times], dtype="datetime64[us]")
