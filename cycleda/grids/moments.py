"""The mean and spread of members that are read one at a time."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from cycleda.grids.fields import ATTRIBUTES, state_names


def average_members(members: Iterable[xr.Dataset]) -> xr.Dataset:
    """Average the state variables of one or more members, in double precision and with the first's coordinates."""
    mean, count = xr.Dataset(), 0
    for count, member in enumerate(members, 1):
        variables = {name: member.variables[name] for name in state_names(member)}
        if count == 1:
            mean = xr.Dataset({n: (v.dims, np.zeros(v.shape), v.attrs) for n, v in variables.items()}, member.coords)
        for name, variable in variables.items():
            mean.variables[name].values += variable.values
    for name in state_names(mean):
        mean.variables[name].values /= count
    return mean


def with_spread(mean: xr.Dataset, members: Iterable[xr.Dataset]) -> xr.Dataset:
    """Return what `mean_and_spread` does, from the result of `average_members` and a second pass over the members."""
    squares, count = {name: np.zeros(mean.variables[name].shape) for name in state_names(mean)}, 0
    for member in members:
        count += 1
        for name, total in squares.items():
            total += np.square(member.variables[name].values - mean.variables[name].values)
    moments = {}
    for name, total in squares.items():
        like, spread = member.variables[name], np.sqrt(total / (count - 1 or np.nan))
        moments[name] = (like.dims, mean.variables[name].values.astype(like.dtype), like.attrs)
        moments[f"{name}_spread"] = (like.dims, spread.astype(like.dtype), {"units": ATTRIBUTES[name]["units"]})
    return xr.Dataset(moments, mean.coords)
