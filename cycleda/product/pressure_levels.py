"""A model's state on pressure levels, by the observation operators' own interpolation and hydrostatic heights."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.grids.levels import Levels
from cycleda.observations.operators.profiles import Profiles

UPPER_AIR_VARIABLES = ("u", "v", "t", "z", "q")
_REQUIRED = ("u", "v", "t", "q", "ps", "orography")
_CHUNK_COLUMNS = 4096
_ROUNDING = 1e-6  # of a pressure held in single precision

Arrays = dict[str, Floats]


def interpolate_state(state: xr.Dataset, pressures: Floats) -> Arrays:
    """Interpolate a model state to pressure levels, given in Pa.

    Returns:
        u, v, t, z and q as [pressure, row, column], and ps as [row, column], in SI units. Values below the ground and
        above the highest level are NaN, and q is never negative.

    Raises:
        InputError: The state lacks a field that this needs.
    """
    outside, unmasked = _out_of_range(state, pressures), _interpolate_unmasked(state, pressures)
    fields = {name: np.where(outside, np.nan, values) for name, values in unmasked.items()}
    return fields | {"q": np.maximum(fields["q"], 0)} | {"ps": state.variables["ps"].values}


def spread_on_pressure_levels(members: Iterable[xr.Dataset], mean: xr.Dataset, pressures: Floats) -> Arrays:
    """Compute the members' standard deviation on pressure levels, masked as their mean is.

    A member whose own ground lies above such a point is extended down to it, so that all members count everywhere.

    Args:
        members: The members' states, which are read one at a time.
        mean: Their mean state.
        pressures: The levels, in Pa.

    Returns:
        The spread of u, v, t, z and q as [pressure, row, column], in SI units.
    """
    spread = streaming_mean_and_std(_interpolate_unmasked(member, pressures) for member in members)[1]
    outside = _out_of_range(mean, pressures)
    return {name: np.where(outside, np.nan, values) for name, values in spread.items()}


def streaming_mean_and_std(samples: Iterable[Arrays]) -> tuple[Arrays, Arrays]:
    """Compute each array's mean and standard deviation over samples, by Welford's method.

    It holds one sample at a time. The divisor is n - 1, so one sample has a deviation of NaN.
    """
    means: Arrays = {}
    squares: Arrays = {}
    count = 0
    for count, sample in enumerate(samples, start=1):
        for name, values in sample.items():
            step = values - means.setdefault(name, np.zeros(values.shape))
            means[name] += step / count
            squares[name] = squares.get(name, 0) + step * (values - means[name])
    return means, {name: np.sqrt(total / (count - 1 or np.nan)) for name, total in squares.items()}


def _out_of_range(state: xr.Dataset, pressures: Floats) -> NDArray[np.bool_]:
    if absent := [name for name in _REQUIRED if name not in state.variables]:
        raise InputError(f"product: this model's states lack {', '.join(absent)}, so it can have none. Leave it out.")
    levels, ps, wanted = Levels.of(state), state.variables["ps"].values.astype(float), pressures[:, None, None]
    return (wanted > ps * (1 + _ROUNDING)) | (wanted < (levels.a[0] + levels.b[0] * ps) * (1 - _ROUNDING))


def _interpolate_unmasked(state: xr.Dataset, pressures: Floats) -> Arrays:
    shape, levels = state.variables["ps"].shape, Levels.of(state)
    # The leading axis of length one lets every pressure share the columns, and their heights.
    given = {name: state.variables[name].values for name in _REQUIRED}
    given = {name: values.reshape(1, *values.shape[:-2], -1) for name, values in given.items()}
    count = given["ps"].size
    fields = {name: np.empty((len(pressures), count)) for name in UPPER_AIR_VARIABLES}
    for first in range(0, count, _CHUNK_COLUMNS):
        part = slice(first, first + _CHUNK_COLUMNS)
        columns = {name: values[..., part].astype(float) for name, values in given.items()}
        unknown, nowhere = np.full(columns["ps"].size, np.nan), np.full(columns["ps"].size, False)
        where = unknown, pressures[:, None], unknown, nowhere, nowhere
        profiles = Profiles(columns, levels, *where, level_height=None, metadata={}, read_between=lambda *_: None)
        for name in UPPER_AIR_VARIABLES:
            fields[name][:, part] = profiles.geopotential_height() if name == "z" else profiles.interpolate(name)
    return {name: values.reshape(-1, *shape) for name, values in fields.items()}
