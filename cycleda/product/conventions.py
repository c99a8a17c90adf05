"""The product's variables and coordinates, as they are stored under the CF conventions."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cycleda.gridded.quantities import ATTRIBUTES
from cycleda.grids.base import Floats, to_cartesian
from cycleda.product.pressure_levels import Arrays

CONVENTIONS = "CF-1.8"
SPREAD = "_spread"
_FILL = np.float32(1e20)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME_ENCODING = {"units": "minutes since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_VALID_TIME = _TIME_ENCODING | {"standard_name": "time", "long_name": "valid time"}
_LONG_NAMES = {
    "u": "eastward wind",
    "v": "northward wind",
    "t": "temperature",
    "z": "geopotential height",
    "q": "specific humidity",
    "ps": "surface pressure",
    "precip": "precipitation in the interval that ends at the valid time",
}


class AnalysisMetadata(NamedTuple):
    """What went into one analysis: the number of assimilated values, and the global reanalysis's weight."""

    observations: int
    reanalysis_weight: float


def analysis_dataset(
    fields: Arrays, like: xr.Dataset, pressures: Floats, time: datetime, interval: timedelta, inputs: AnalysisMetadata
) -> xr.Dataset:
    """Lay out one analysis as a CF dataset, in single precision with fill values.

    Args:
        fields: Name -> [pressure, row, column] or [row, column] in SI units, with NaN for no value.
        like: Any state of the model, for its coordinates.
        pressures: The levels, in Pa.
        time: The valid time.
        interval: The accumulation period of the precipitation, which gives `time` its bounds.
        inputs: Stored beside the fields.
    """
    counted = {"long_name": "number of observed values that were assimilated", "units": "1"}
    weight = {"long_name": "weight of the forecast from the global reanalysis", "units": "1"}
    return xr.Dataset(
        _cf_variables({name: values[None] for name, values in fields.items()}, like, ("time",), [])
        | _spatial_coordinates(like, pressures)
        | {
            "time": ("time", _epoch_minutes([time]), _VALID_TIME | {"axis": "T", "bounds": "time_bounds"}),
            "time_bounds": (("time", "bounds"), _epoch_minutes([time - interval, time])[None]),
            "observations": ("time", np.array([inputs.observations], np.int32), counted),
            "reanalysis_weight": ("time", np.array([inputs.reanalysis_weight]), weight),
        }
    )


def reforecast_dataset(
    forecasts: Sequence[Arrays], like: xr.Dataset, pressures: Floats, start: datetime, interval: timedelta
) -> xr.Dataset:
    """Lay out one forecast as a CF dataset, along `lead` and `reference_time`.

    Args:
        forecasts: The fields after each interval, each as for `analysis_dataset`.
        like: Any state of the model, for its coordinates.
        pressures: The levels, in Pa.
        start: The forecast's initial time.
        interval: The step in lead, and the accumulation period of the precipitation, which gives `lead` its bounds.
    """
    fields = {name: np.stack([one[name] for one in forecasts])[:, None] for name in forecasts[0]}
    times = _epoch_minutes([start + step * interval for step in range(len(forecasts) + 1)])[:, None]
    dims = ("lead", "reference_time")
    start_attributes = {"standard_name": "forecast_reference_time", "axis": "T", "long_name": "start of the forecast"}
    lead = {"standard_name": "forecast_period", "long_name": "time since the start of the forecast", "units": "hours"}
    hours = (times[:, 0] - times[0]) / 60
    return xr.Dataset(
        _cf_variables(fields, like, dims, ["time"])
        | _spatial_coordinates(like, pressures)
        | {
            "reference_time": ("reference_time", times[0], _TIME_ENCODING | start_attributes),
            "lead": ("lead", hours[1:], lead | {"bounds": "lead_bounds"}),
            "lead_bounds": (("lead", "bounds"), np.stack([hours[:-1], hours[1:]], axis=-1)),
            "time": (dims, times[1:], _VALID_TIME),
        }
    )


def extract_fields(stored: xr.Dataset, pressures: Floats) -> Arrays:
    """Read back the fields of an `analysis_dataset` on pressures in Pa, with NaN at those that it lacks."""
    chosen = stored.reindex(pressure=pressures).isel(time=0)
    arrays = {str(name): each.values for name, each in chosen.data_vars.items() if "_FillValue" in each.attrs}
    return {name: np.where(values == _FILL, np.nan, values) for name, values in arrays.items()}


def _epoch_minutes(times: Sequence[datetime]) -> Floats:
    return np.array([(time - _EPOCH) / timedelta(minutes=1) for time in times])


def _horizontal_dims(like: xr.Dataset) -> tuple[str, str]:
    return ("latitude", "longitude") if like.variables["latitude"].ndim == 1 else ("y", "x")


def _spatial_coordinates(like: xr.Dataset, pressures: Floats) -> dict[str, Any]:
    vertical = {"standard_name": "air_pressure", "long_name": "pressure", "units": "Pa", "positive": "down"}
    space: dict[str, Any] = {"pressure": ("pressure", pressures, vertical | {"axis": "Z"})}
    dims = _horizontal_dims(like)
    for name, dim, axis, way in zip(("latitude", "longitude"), dims, "YX", ("north", "east"), strict=True):
        values = like.variables[name].values.astype(float)
        attributes = {"standard_name": name, "long_name": name, "units": f"degrees_{way}"}
        if values.ndim == 1:
            space[name] = (name, values, attributes | {"axis": axis})
        else:
            space |= {name: (dims, values, attributes), dim: _distance_axis(like, dim)}
    return space


def _distance_axis(like: xr.Dataset, dim: str) -> tuple[str, Floats, dict[str, str]]:
    """An axis for a grid whose projection is unknown. Only latitude and longitude place its points."""
    latitude, longitude = (like.variables[name].values.astype(float) for name in ("latitude", "longitude"))
    points = to_cartesian(latitude, longitude)
    line = points[len(points) // 2] if dim == "x" else points[:, points.shape[1] // 2]
    metres = np.round(1e3 * np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=-1)))
    words = f"distance along the grid's middle {'row' if dim == 'x' else 'column'}"
    attributes = {"standard_name": f"projection_{dim}_coordinate", "long_name": words, "units": "m"}
    return dim, metres, attributes | {"axis": dim.upper()}


def _cf_variables(fields: Arrays, like: xr.Dataset, leading: tuple[str, ...], auxiliary: list[str]) -> dict[str, Any]:
    horizontal, variables = _horizontal_dims(like), {}
    auxiliary = auxiliary + (["latitude", "longitude"] if horizontal == ("y", "x") else [])
    for name, values in fields.items():
        plain = name.removesuffix(SPREAD)
        attributes: dict[str, Any] = {key: ATTRIBUTES[plain][key] for key in ("standard_name", "units")}
        method = "sum" if plain == "precip" else "point"
        attributes |= {"long_name": _LONG_NAMES[plain], "cell_methods": f"{leading[0]}: {method}"}
        if name != plain:
            attributes["standard_name"] += " standard_error"
            attributes["long_name"] = f"ensemble standard deviation of {_LONG_NAMES[plain]}"
        elif name + SPREAD in fields:
            attributes["ancillary_variables"] = name + SPREAD
        if auxiliary:
            attributes["coordinates"] = " ".join(auxiliary)
        dims = (*leading, *["pressure"] * (values.ndim - len(leading) - 2), *horizontal)
        stored = np.where(np.isnan(values), _FILL, values).astype(np.float32)
        variables[name] = (dims, stored, attributes | {"_FillValue": _FILL})
    return variables
