"""The variables that ride along with a program's state, as a run's classic netCDF files hold them."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cycleda.base.netcdf import TYPE_ATTRIBUTE
from cycleda.base.typed_netcdf import narrow_integers
from cycleda.gridded.member_layout import MemberLayout
from cycleda.gridded.netcdf_files import get_text
from cycleda.grids.fields import ATTRIBUTES, STATE_BOUNDS

_PREFIX = "cycleda_"  # before a name that means something else to cycleda, as ERA5's w does
_WORDS = "cycleda_words"  # the axis along which an integer that exceeds int32 is split


def read_riders(layout: MemberLayout, record: dict[str, int]) -> dict[str, xr.Variable]:
    """Read the variables of one record that are neither state nor grid nor time, unchanged, on the state's axes."""
    stored, axes = layout.stored, {dim: axis for axis, dim in layout.dims.items()}
    frame = {"time", "precip", *layout.coordinates, *layout.clocks, *layout.dims.values()}
    frame |= {source.label for source in layout.sources.values()}
    frame |= {get_text(stored.variables[name], "bounds") for name in layout.clocks}
    riders = {}
    for label in map(str, stored.data_vars):
        if label not in frame and stored.variables[label].size:
            variable = _flip_levels(layout, stored.variables[label].isel(record, missing_dims="ignore"))
            dims = [axes.get(str(dim), _PREFIX * (dim in layout.dims) + str(dim)) for dim in variable.dims]
            name = _PREFIX * (label in ATTRIBUTES or label in STATE_BOUNDS) + label
            riders[name] = _to_classic(xr.Variable(dims, variable.values, variable.attrs))
    return riders


def restore_riders(layout: MemberLayout, state: xr.Dataset) -> dict[str, xr.Variable]:
    """Undo `read_riders` for the variables of a state that are not state variables."""
    riders = {}
    for name in map(str, state.data_vars):
        if name not in ATTRIBUTES:
            variable, label = _from_classic(state.variables[name]), name.removeprefix(_PREFIX)
            dims = [layout.dims.get(str(dim), str(dim).removeprefix(_PREFIX)) for dim in variable.dims]
            variable = _flip_levels(layout, xr.Variable(dims, variable.values, variable.attrs))
            own = layout.stored.variables[label].dims if label in layout.stored.variables else ()
            riders[label] = variable.set_dims([*(d for d in own if d in layout.time_dims), *variable.dims])
            if set(own) == set(riders[label].dims):
                riders[label] = riders[label].transpose(*own)
    return riders


def _flip_levels(layout: MemberLayout, variable: xr.Variable) -> xr.Variable:
    reverse = {layout.dims["level"]: slice(None, None, -1)} if layout.is_bottom_up else {}
    return variable.isel(reverse, missing_dims="ignore")


def _to_classic(variable: xr.Variable) -> xr.Variable:
    dims, values = variable.dims, variable.values
    attributes = {name: _to_classic_attribute(value) for name, value in variable.attrs.items()}
    if values.dtype.kind in "iu" and values.dtype != np.int32:
        typed = {n: np.ravel(v).tolist() for n, v in variable.attrs.items() if np.asarray(v).dtype == values.dtype}
        attributes[TYPE_ATTRIBUTE] = json.dumps([values.dtype.name, typed])
        if (values := narrow_integers(values)).dtype.kind == "f":
            dims, values = (*dims, _WORDS), variable.values.astype("<u8")[..., None].view("<i4")
            attributes = {name: value for name, value in attributes.items() if name not in typed}
        elif "_FillValue" in attributes and attributes["_FillValue"].dtype != values.dtype:
            del attributes["_FillValue"]
    return xr.Variable(dims, values, attributes)


def _from_classic(variable: xr.Variable) -> xr.Variable:
    dims, values, attributes = variable.dims, variable.values, dict(variable.attrs)
    if TYPE_ATTRIBUTE not in attributes:
        return variable
    kind, typed = json.loads(attributes.pop(TYPE_ATTRIBUTE))
    if _WORDS in dims:
        dims, values = dims[:-1], np.ascontiguousarray(values, "<i4").view("<u8")[..., 0]
    return xr.Variable(dims, values.astype(kind), attributes | {n: np.array(v, kind) for n, v in typed.items()})


def _to_classic_attribute(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        return value if isinstance(value, str | bytes) else " ".join(map(str, array.ravel()))
    return narrow_integers(array)[()]
