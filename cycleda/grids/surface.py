"""A model's own 2 m and 10 m values, which a state carries as offsets from its lowest level.

An analysis changes the lowest level and leaves the offsets alone. The surface values therefore follow it, and keep the
stratification that the model's surface layer gave them.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats

WIND_FACTOR = "wind10_factor"
OFFSET_OF = {"t": "t2m_offset", "q": "q2m_offset", "u": "u10_offset", "v": "v10_offset"}
SURFACE_OFFSETS = (*OFFSET_OF.values(), WIND_FACTOR)

_CALM = 0.5  # m/s, below which the ratio of two speeds says nothing


def with_surface_values(state: xr.Dataset, *, t2m: Floats, q2m: Floats, u10: Floats, v10: Floats) -> xr.Dataset:
    """Add `SURFACE_OFFSETS` to a state, so that the observation operators give the model's own surface values.

        t2m = t + t2m_offset,    u10 = wind10_factor u + u10_offset,    with t and u on the lowest level

    The factor is the ratio of the two speeds, at most 1. q and v follow t and u.

    Args:
        state: One state, whose last level is the lowest.
        t2m: Temperature at 2 m in K, in the shape of `ps`.
        q2m: Specific humidity at 2 m in kg/kg.
        u10: Eastward wind at 10 m in m/s.
        v10: Northward wind at 10 m in m/s.
    """
    t, q, u, v = (state.variables[name].values[-1].astype(float) for name in OFFSET_OF)
    factor = np.minimum(np.hypot(np.hypot(u10, v10), _CALM) / np.hypot(np.hypot(u, v), _CALM), 1)
    found = t2m - t, q2m - q, u10 - factor * u, v10 - factor * v, factor
    like, units = state.variables["ps"], ("K", "kg kg-1", "m s-1", "m s-1", "1")
    riders = zip(SURFACE_OFFSETS, found, units, strict=True)
    return state.assign({name: (like.dims, np.asarray(x, like.dtype), {"units": unit}) for name, x, unit in riders})


def list_surface_offsets(fields: xr.Dataset) -> list[str]:
    """List those of `SURFACE_OFFSETS` that the fields carry."""
    return [name for name in SURFACE_OFFSETS if name in fields.data_vars]


def average_surface_offsets(members: Iterable[xr.Dataset]) -> dict[str, xr.Variable]:
    """Average the members' `SURFACE_OFFSETS`, which their mean state then carries. It has none unless all have them."""
    totals: dict[str, Floats] = {}
    for count, member in enumerate(members, 1):  # noqa: B007
        if not list_surface_offsets(member):
            return {}
        totals = {name: totals.get(name, 0.0) + member.variables[name].values.astype(float) for name in SURFACE_OFFSETS}
    own = member.variables
    return {name: own[name].copy(data=(total / count).astype(own[name].dtype)) for name, total in totals.items()}
