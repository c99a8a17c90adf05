"""A model's state on pressure levels, by the observation operators' own interpolation and hydrostatic heights."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.grids.levels import Levels
from cycleda.observations.operators.profiles import Profiles

ON_LEVELS = ("u", "v", "t", "z", "q")
_NEEDED = ("u", "v", "t", "q", "ps", "orography")
_COLUMNS_AT_ONCE = 4096
_ROUNDING = 1e-6  # of a pressure held in single precision

Arrays = dict[str, Floats]


def on_pressure_levels(state: xr.Dataset, pressures: Floats) -> Arrays:
    """u, v, t, z and q as [pressure, row, column], and ps. NaN below the ground and above the highest level."""
    outside = _outside(state, pressures)
    fields = {name: np.where(outside, np.nan, values) for name, values in _unmasked(state, pressures).items()}
    return fields | {"q": np.maximum(fields["q"], 0)} | {"ps": state.variables["ps"].values}


def spread_on_pressure_levels(members: Iterable[xr.Dataset], mean: xr.Dataset, pressures: Floats) -> Arrays:
    """The members' standard deviation, masked as their mean is.

    A member whose own ground lies above such a point is extended down to it, so that all members count everywhere.
    """
    spread = mean_and_deviation(_unmasked(member, pressures) for member in members)[1]
    outside = _outside(mean, pressures)
    return {name: np.where(outside, np.nan, values) for name, values in spread.items()}


def mean_and_deviation(samples: Iterable[Arrays]) -> tuple[Arrays, Arrays]:
    """Welford's method, which holds one sample at a time. One sample has a deviation of NaN."""
    means: Arrays = {}
    squares: Arrays = {}
    count = 0
    for count, sample in enumerate(samples, start=1):
        for name, values in sample.items():
            step = values - means.setdefault(name, np.zeros(values.shape))
            means[name] += step / count
            squares[name] = squares.get(name, 0) + step * (values - means[name])
    return means, {name: np.sqrt(total / (count - 1 or np.nan)) for name, total in squares.items()}


def _outside(state: xr.Dataset, pressures: Floats) -> NDArray[np.bool_]:
    if absent := [name for name in _NEEDED if name not in state.variables]:
        raise InputError(f"product: this model's states lack {', '.join(absent)}, so it can have none. Leave it out.")
    levels, ps, wanted = Levels.of(state), state.variables["ps"].values.astype(float), pressures[:, None, None]
    return (wanted > ps * (1 + _ROUNDING)) | (wanted < (levels.a[0] + levels.b[0] * ps) * (1 - _ROUNDING))


def _unmasked(state: xr.Dataset, pressures: Floats) -> Arrays:
    shape, levels = state.variables["ps"].shape, Levels.of(state)
    # The leading axis of length one lets every pressure share the columns, and their heights.
    given = {name: state.variables[name].values for name in _NEEDED}
    given = {name: values.reshape(1, *values.shape[:-2], -1) for name, values in given.items()}
    count = given["ps"].size
    fields = {name: np.empty((len(pressures), count)) for name in ON_LEVELS}
    for first in range(0, count, _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        columns = {name: values[..., part].astype(float) for name, values in given.items()}
        unknown, nowhere = np.full(columns["ps"].size, np.nan), np.full(columns["ps"].size, False)
        where = unknown, pressures[:, None], unknown, nowhere, nowhere
        profiles = Profiles(columns, levels, *where, level_height=None, metadata={}, read_between=lambda *_: None)
        for name in ON_LEVELS:
            fields[name][:, part] = profiles.geopotential_height() if name == "z" else profiles.interpolate(name)
    return {name: values.reshape(-1, *shape) for name, values in fields.items()}
