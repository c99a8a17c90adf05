"""The 2 m and 10 m values that a user's file has beside a model state."""

import numpy as np
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError
from cycleda.gridded.cf import identify_quantity, is_grid_relative
from cycleda.gridded.member_layout import MemberLayout
from cycleda.gridded.member_variables import Source, find_conversion_to_si
from cycleda.grids.levels import Levels
from cycleda.grids.surface import with_surface_values

_UNITS_OF = {"t2m": "t", "q2m": "q", "td2m": "t", "u10": "u", "v10": "v"}
_MAX_DIFFERENCES = {"t2m_offset": 40.0, "q2m_offset": 0.03, "u10_offset": 100.0, "v10_offset": 100.0}


def find_surface_sources(layout: MemberLayout) -> dict[str, Source]:
    """Find t2m, u10, v10, and q2m or td2m, by the names that `open_fields` knows. It is all of them or none."""
    if not {"u", "v", "ps"} <= set(layout.names):
        return {}
    file, grid = layout.file, {layout.dims[axis] for axis in layout.sizes("ps")}
    sources = {}
    for label in map(str, file.data_vars):
        variable = file.variables[label]
        is_flat = {dim for dim, size in variable.sizes.items() if size > 1} - set(layout.time_dims) == grid
        if is_flat and (name := identify_quantity(label, variable)[0]) in _UNITS_OF:
            try:
                sources[name] = Source(label, name, find_conversion_to_si(file, label, _UNITS_OF[name], layout.path))
            except InputError:  # the state does not need it
                continue
    return sources if {"t2m", "u10", "v10"} <= set(sources) and {"q2m", "td2m"} & set(sources) else {}


def add_surface_values(layout: MemberLayout, record: dict[str, int], state: xr.Dataset) -> xr.Dataset:
    """Give the state of one record the file's own surface values, as `with_surface_values` does.

    It is returned as it is if they are absent, incomplete or far from its lowest level, or if it is on pressure levels.
    """
    if not (sources := find_surface_sources(layout)) or not Levels.of(state).b.any():
        return state
    own = {name: layout.read_surface_field(source, record) for name, source in sources.items()}
    with np.errstate(all="ignore"):
        if (dewpoint := own.pop("td2m", None)) is not None and "q2m" not in own:
            own["q2m"] = air.specific_humidity(air.saturation_vapour_pressure(dewpoint), state.variables["ps"].values)
        label = sources["u10"].label
        if is_grid_relative(layout.file, label, layout.file.variables[label]):
            own["u10"], own["v10"] = layout.rotate_to_earth(own["u10"], own["v10"])
        found = with_surface_values(state, **own)
    is_sound = all((np.abs(found.variables[name].values) < most).all() for name, most in _MAX_DIFFERENCES.items())
    return found if is_sound else state
