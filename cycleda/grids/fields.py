"""Fields: an xarray.Dataset with CF names and SI units, ordered ([member], [level], *grid.dims).

`level` is sigma, or see `Levels`. Anything else that a member carries, such as the state of its random patterns,
rides along in the same Dataset.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats, Grid

ATTRIBUTES = {
    "u": {"standard_name": "eastward_wind", "units": "m s-1"},
    "v": {"standard_name": "northward_wind", "units": "m s-1"},
    "t": {"standard_name": "air_temperature", "units": "K"},
    "q": {"standard_name": "specific_humidity", "units": "kg kg-1"},
    "w": {"standard_name": "upward_air_velocity", "units": "m s-1"},
    "qc": {"standard_name": "cloud_liquid_water_mixing_ratio", "units": "kg kg-1"},
    "qr": {"long_name": "rain water mixing ratio", "units": "kg kg-1"},
    "qs": {"long_name": "snow mixing ratio", "units": "kg kg-1"},
    "qg": {"long_name": "graupel mixing ratio", "units": "kg kg-1"},
    "ps": {"standard_name": "surface_air_pressure", "units": "Pa"},
    "precip": {"standard_name": "precipitation_amount", "units": "kg m-2"},
    "orography": {"standard_name": "surface_altitude", "units": "m"},
    "x": {"long_name": "Lorenz-96 state", "units": "1"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "level": {"long_name": "pressure over surface pressure", "units": "1", "positive": "down"},
}

HYDROMETEORS = ("qc", "qr", "qs", "qg")

# The variables that an analysis updates, and the bounds outside which a forecast has blown up.
STATE_BOUNDS = {
    "u": (-400.0, 400.0),
    "v": (-400.0, 400.0),
    "t": (80.0, 400.0),
    "q": (-0.05, 0.1),
    "ps": (2e4, 1.3e5),
    "w": (-150.0, 150.0),
    **dict.fromkeys(HYDROMETEORS, (-0.05, 0.1)),
    "x": (-1e3, 1e3),
}


def state_names(fields: xr.Dataset) -> list[str]:
    """List the state variables, those that an analysis updates, which these fields hold."""
    return [name for name in STATE_BOUNDS if name in fields.data_vars]  # a coordinate may be called x


def flatten_columns(fields: xr.Dataset, name: str, grid: Grid) -> Floats:
    """Return a variable's values with the horizontal axes flattened into one, as [..., column]."""
    values = fields.variables[name].values
    return values.reshape(*values.shape[: -len(grid.dims)], -1)


def with_values(fields: xr.Dataset, values: dict[str, Floats]) -> xr.Dataset:
    """Copy fields, giving some variables new values, which are cast to their old shape and type."""
    data = {name: fields.variables[name].values for name in fields.data_vars}
    data |= {name: new.reshape(data[name].shape).astype(data[name].dtype, copy=False) for name, new in values.items()}
    return fields.copy(data=data)


def add_increment(fields: xr.Dataset, increment: dict[str, Floats]) -> xr.Dataset:
    """Copy fields, with a change added to some variables, which keep their type."""
    return with_values(fields, {name: fields.variables[name].values + change for name, change in increment.items()})


def stack_members(members: Sequence[xr.Dataset], also: Sequence[str] = ()) -> xr.Dataset:
    """Stack the state variables, and those in `also`, along a new first axis `member`, with the first's coordinates."""
    first = members[0]
    stacked = {}
    for name in (*state_names(first), *also):
        values, like = np.stack([member.variables[name].values for member in members]), first.variables[name]
        stacked[name] = (("member", *like.dims), values, like.attrs)
    return xr.Dataset(stacked, first.coords)


def member_mean(values: Floats) -> Floats:
    """Average [member, ...] over the members, in double precision and in their order.

    NumPy's own order of summation, and so its last bit, depends on the shape.
    """
    total = np.zeros(values.shape[1:])
    for member in values:
        total += member
    return total / len(values)


def mean_and_spread(ensemble: xr.Dataset) -> xr.Dataset:
    """Compute the ensemble mean and spread of each state variable.

    Args:
        ensemble: Fields whose first axis is `member`.

    Returns:
        The mean under each variable's name, and the standard deviation, with k - 1 as divisor, as NAME_spread. That is
        NaN for one member.
    """
    moments = {}
    for name in state_names(ensemble):
        variable = ensemble.variables[name]
        values, dims = variable.values, variable.dims[1:]
        mean = member_mean(values)
        squares, deviation = np.zeros_like(mean), np.empty_like(mean)
        for member in values:
            squares += np.square(np.subtract(member, mean, out=deviation), out=deviation)
        spread = np.sqrt(squares / (len(values) - 1 or np.nan))
        moments[name] = (dims, mean.astype(values.dtype), variable.attrs)
        moments[f"{name}_spread"] = (dims, spread.astype(values.dtype), {"units": ATTRIBUTES[name]["units"]})
    return xr.Dataset(moments, ensemble.coords)


def list_without_spread(moments: xr.Dataset) -> list[str]:
    """List from what `mean_and_spread` gave the variables in which the members are the same, but for rounding."""

    def is_same(mean: Floats, spread: Floats) -> bool:
        return bool(spread.max() <= 1e-12 * max(mean.max(), -mean.min()))

    given = moments.variables
    return [name for name in state_names(moments) if is_same(given[name].values, given[f"{name}_spread"].values)]


def find_blow_up(fields: xr.Dataset) -> str | None:
    """Describe the first state variable that is not finite or is beyond STATE_BOUNDS, or return None."""
    for name in state_names(fields):
        values, (low, high) = fields.variables[name].values, STATE_BOUNDS[name]
        if not np.isfinite(values).all():
            return f"{name} is not finite"
        if values.min() < low or values.max() > high:
            return f"{name} spans {values.min():.4g} to {values.max():.4g}, beyond {low:g} to {high:g}"
    return None
