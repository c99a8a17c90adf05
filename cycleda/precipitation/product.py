"""A day's fields as a CF dataset."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from cycleda.gridded.pieces import Mesh
from cycleda.grids.base import Floats
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.methods.base import INTERVAL
from cycleda.precipitation.regridding import Regridder

_TOTAL = {"units": "kg m-2", "cell_methods": "time: sum"}
_ATTRIBUTES: dict[str, dict[str, str]] = {
    "precip": _TOTAL | {"standard_name": "precipitation_amount", "long_name": "analysed precipitation"},
    "precip_lower": _TOTAL | {"long_name": f"lower end of the {INTERVAL:.0%} interval for a gauge"},
    "precip_upper": _TOTAL | {"long_name": f"upper end of the {INTERVAL:.0%} interval for a gauge"},
    "background": _TOTAL | {"long_name": "first guess: the ensemble mean"},
    "gauge_count": {"units": "1", "long_name": "number of gauges that the cell's analysis used"},
}


def build_product(fields: dict[str, Floats], cells: Cells, end: datetime, source: str) -> xr.Dataset:
    """Lay out one day's map as a CF dataset, with cell areas and time bounds.

    Args:
        fields: The analysis, its bounds and the background in mm, and the gauge count, each [row, column].
        cells: Their grid.
        end: When the day ends.
        source: The text of the global attribute `source`.
    """
    dataset = _cf_dataset(fields, cells.mesh, cells.areas, end, source)
    dataset["precip"].attrs["ancillary_variables"] = "precip_lower precip_upper gauge_count"
    return dataset


def regrid_product(fields: dict[str, Floats], regrid: Regridder, end: datetime, source: str) -> xr.Dataset:
    """Regrid a day's analysis and background conservatively, and lay them out as a CF dataset.

    The bounds are left out, since a mean of bounds bounds nothing. `cell_area` is the mapped part of each pixel.
    """
    (precip, area), (background, _) = regrid(fields["precip"]), regrid(fields["background"])
    mesh = Mesh(regrid.latitude, regrid.longitude, "")
    return _cf_dataset({"precip": precip, "background": background}, mesh, area, end, source)


def _cf_dataset(fields: dict[str, Floats], mesh: Mesh, areas: Floats, end: datetime, source: str) -> xr.Dataset:
    """The time is the day's middle, so that tools which sum by date do so rightly."""
    hours = (end - datetime(1970, 1, 1, tzinfo=UTC)).total_seconds() / 3600
    clock = {"standard_name": "time", "units": "hours since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
    north, east = ((mesh.dims[0],), (mesh.dims[1],)) if mesh.latitude.ndim == 1 else (mesh.dims, mesh.dims)
    coordinates = {
        "time": ("time", [hours - 12], clock | {"bounds": "time_bounds"}),
        "latitude": (north, mesh.latitude, {"standard_name": "latitude", "units": "degrees_north"}),
        "longitude": (east, mesh.longitude, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    placed = {} if mesh.latitude.ndim == 1 else {"coordinates": "latitude longitude"}
    common = placed | {"cell_measures": "area: cell_area", "_FillValue": np.float32(np.nan)}
    variables: dict[str, Any] = {
        name: (("time", *mesh.dims), field[None].astype(np.float32), _ATTRIBUTES[name] | common)
        for name, field in fields.items()
    }
    variables["time_bounds"] = ("time", "bounds"), [[hours - 24, hours]]
    area = placed | {"standard_name": "cell_area", "units": "m2"}
    variables["cell_area"] = mesh.dims, (1e6 * areas).astype(np.float32), area
    attributes = {"Conventions": "CF-1.8", "title": "Daily precipitation", "source": source}
    return xr.Dataset(variables, coordinates, attributes)
