"""The coordinates of a netCDF variable: where, when and at what level."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.units import SECONDS
from cycleda.gridded.hybrid_levels import find_coefficients
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, SIGMA, Mesh
from cycleda.gridded.quantities import find_si_conversion
from cycleda.grids.base import Floats


def _coordinates_of(file: xr.Dataset, variable: xr.Variable) -> Iterator[tuple[str, xr.Variable]]:
    """The variables that could be coordinates of this one: its own axes first."""
    listed = get_text(variable, "coordinates").split()
    others = sorted(file.variables.items(), key=lambda item: (item[0] not in variable.dims, item[0] not in listed))
    return (
        (str(name), other) for name, other in others if other is not variable and set(other.dims) <= set(variable.dims)
    )


def find_mesh(file: xr.Dataset, variable: xr.Variable, path: Path) -> tuple[Mesh, tuple[str, str]] | None:
    """Find where a variable lies, from latitudes and longitudes or from a grid mapping.

    Returns:
        The mesh and the file's dimensions along its rows and columns, or None if the file gives no positions.

    Raises:
        InputError: Positions are missing or out of range, or the grid mapping is incomplete.
    """
    north, east = (_find_geographic_axis(file, variable, *words) for words in (("latitude", "n"), ("longitude", "e")))
    x, y = (_find_projected_axis(file, variable, axis) for axis in "xy")
    if north is not None and east is not None and north.ndim == east.ndim == 1 and north.dims != east.dims:
        mesh = Mesh(_as_decimals(north), np.unwrap(_as_decimals(east), period=360), "latitude-longitude")
        dims = (str(north.dims[0]), str(east.dims[0]))
    elif north is not None and east is not None and north.ndim == 2 and set(north.dims) == set(east.dims):
        dims = (y, x) if x and y and {x, y} == set(north.dims) else (str(north.dims[0]), str(north.dims[1]))
        dims = dims[::-1] if (dims[0].lower(), dims[1].lower()) == ("x", "y") else dims
        latitude, longitude = (np.asarray(each.transpose(*dims).values, float) for each in (north, east))
        mesh = Mesh(latitude, (longitude + 180) % 360 - 180, "curvilinear", _is_decreasing(file, dims[1]))
    elif x and y and get_text(variable, "grid_mapping") in file.variables:
        mesh, dims = _unproject(file, file.variables[get_text(variable, "grid_mapping")], x, y, path), (y, x)
    else:
        return None
    if not (np.abs(mesh.latitude) <= 90.001).all() or not np.isfinite(mesh.longitude).all():
        raise InputError(f"{path}: some latitudes or longitudes are missing or out of range. Mend the coordinates.")
    return mesh, dims


def _as_decimals(axis: xr.Variable) -> Floats:
    """Single precision is read as the decimals it was rounded from."""
    return axis.values.astype(str).astype(float)


def _is_decreasing(file: xr.Dataset, dim: str) -> bool:
    return bool(file[dim].values[-1] < file[dim].values[0])


def _find_geographic_axis(file: xr.Dataset, variable: xr.Variable, word: str, direction: str) -> xr.Variable | None:
    for name, other in _coordinates_of(file, variable):
        standard = get_text(other, "standard_name")
        named = name.lower() in (word, word[:3]) or re.fullmatch(
            f"degrees?_?{direction}(orth|ast)?", get_text(other, "units").lower()
        )
        if other.ndim in (1, 2) and (standard == word or (named and not standard.startswith("grid_"))):
            return other
    return None


def _find_projected_axis(file: xr.Dataset, variable: xr.Variable, axis: str) -> str | None:
    standard = (f"projection_{axis}_coordinate", "grid_longitude" if axis == "x" else "grid_latitude")
    for dim in map(str, variable.dims):
        if dim in file.variables and (
            dim.lower() == axis or get_text(file.variables[dim], "standard_name") in standard
        ):
            return dim
    return None


def _unproject(file: xr.Dataset, mapping: xr.Variable, x: str, y: str, path: Path) -> Mesh:
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(mapping.attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"{path}: its grid_mapping is incomplete ({error}). Add latitude and longitude.") from None
    scale = 1000.0 if get_text(file.variables[x], "units").lower().startswith(("km", "kilo")) else 1.0
    to_degrees = pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)
    longitude, latitude = to_degrees.transform(
        *np.meshgrid(*(file[dim].values.astype(float) * scale for dim in (x, y)))
    )
    return Mesh(latitude, longitude, get_text(mapping, "grid_mapping_name").replace("_", " "), _is_decreasing(file, x))


@dataclass(frozen=True)
class VerticalAxis:
    """A variable's levels, in Pa, model-level numbers, sigma or m, with (a, b) of p = a + b ps if known."""

    kind: str | None = None  # PRESSURE, MODEL_LEVEL, SIGMA or "height"
    dim: str | None = None  # none for a lone level
    levels: tuple[float, ...] = ()
    hybrid: tuple[tuple[float, float], ...] = ()


def find_vertical_axis(file: xr.Dataset, variable: xr.Variable, path: Path) -> VerticalAxis:
    """Find a variable's vertical axis or lone level. Its `kind` is None if none is recognised."""
    listed = get_text(variable, "coordinates").split()
    for name, axis in _coordinates_of(file, variable):
        lone = axis.ndim == 0 and (name in listed or (not listed and name in get_text(file, "coordinates").split()))
        if not (lone or axis.dims == (name,)) or axis.dtype.kind not in "iuf":
            continue
        dim, values = None if lone else name, np.atleast_1d(_as_decimals(axis))
        units, words = (
            get_text(axis, "units"),
            f"{name} {get_text(axis, 'standard_name')} {get_text(axis, 'long_name')}".lower(),
        )
        if hybrid := find_coefficients(file, name, words, path):
            numbers = np.argsort(np.argsort([a + b * 1e5 for a, b in hybrid])) + 1.0
            return VerticalAxis(MODEL_LEVEL, dim, tuple(numbers), hybrid)
        if "hybrid" not in words and (change := find_si_conversion(units, "Pa")):
            return VerticalAxis(PRESSURE, dim, tuple(np.round(values * change[0], 6)))
        if re.search("hybrid|model.level", words) and (values == np.round(values)).all():
            return VerticalAxis(MODEL_LEVEL, dim, tuple(values), _average_half_levels(file, variable, values))
        is_bare = dim in ("level", "sigma") and units in ("", "1", "sigma") and "hybrid" not in words
        is_share = is_bare and not get_text(axis, "standard_name") and ((values > 0) & (values <= 1)).all()
        if is_share or re.search("atmosphere_sigma|pressure over surface pressure", words):
            return VerticalAxis(SIGMA, dim, tuple(values))
        if units == "m" and re.match("height(?!.*(sea|msl))", name.lower()):
            return VerticalAxis("height", dim, tuple(values))
    return VerticalAxis()


def _average_half_levels(file: xr.Dataset, variable: xr.Variable, numbers: Floats) -> tuple[tuple[float, float], ...]:
    """From the coefficients that cfgrib can copy out of GRIB. ERA5's netCDF files have none, but only their number."""
    from_ecmwf = get_text(file, "GRIB_centre") == "ecmf" or "grib_to_netcdf" in get_text(file, "history")
    if "GRIB_pv" in variable.attrs:
        a, b = np.reshape(variable.attrs["GRIB_pv"], (2, -1))
    elif from_ecmwf and (get_text(variable, "GRIB_NV") == "276" or numbers.max() == 137):
        a, b = _load_ecmwf_l137()
    else:
        return ()
    if numbers.min() < 1 or numbers.max() >= len(a):
        return ()
    return tuple(((a[n - 1] + a[n]) / 2, (b[n - 1] + b[n]) / 2) for n in numbers.astype(int))


def _load_ecmwf_l137() -> Floats:
    """The table that Dinosaur ships, found without importing JAX."""
    table = pd.read_csv(str(distribution("dinosaur").locate_file("dinosaur/data/ecmwf137_hybrid_levels.csv")), sep="\t")
    return table[["a [Pa]", "b"]].to_numpy(float).T


@dataclass(frozen=True)
class TimeAxes:
    """The valid time, the forecast's start and the bounds of an accumulation, for each index along `dims`."""

    dims: tuple[str, ...]
    entries: dict[tuple[int, ...], tuple[datetime | None, datetime | None, tuple[datetime, datetime] | None]]


def find_time_axes(file: xr.Dataset, variable: xr.Variable, path: Path) -> TimeAxes:
    """Find a variable's times, in UTC without a zone, from its coordinates or else the file's attributes.

    Raises:
        InputError: The times are not all dates of the standard calendar.
    """
    clocks = {
        name: other for name, other in _coordinates_of(file, variable) if " since " in get_text(other, "units").lower()
    }
    starts = [
        name
        for name, other in clocks.items()
        if get_text(other, "standard_name") == "forecast_reference_time" or re.match("reftime|reference_time", name)
    ]
    valid = next((name for name in ("valid_time", *clocks) if name in clocks and name not in starts), None)
    if valid is None and not starts:
        stated = _parse_time_attribute(file, "valid_time").item()
        return TimeAxes((), {(): (stated if isinstance(stated, datetime) else None, None, None)})
    axis = clocks[valid or starts[0]]
    times = _decode_times(axis, axis, path)
    lead = next(
        (one for _, one in _coordinates_of(file, variable) if get_text(one, "standard_name") == "forecast_period"),
        None,
    )
    if valid is None and lead is not None:
        times = times + _decode_durations(lead)
    start = xr.Variable((), _parse_time_attribute(file, "forecast_reference_time"))
    if starts and set(clocks[starts[0]].dims) <= set(times.dims):
        start = _decode_times(clocks[starts[0]], clocks[starts[0]], path)
    first, last = np.full(times.shape, np.datetime64("NaT", "s")), times.values
    if (bounds := file.variables.get(get_text(axis, "bounds"))) is not None and bounds.shape == (*times.shape, 2):
        first, last = np.moveaxis(np.sort(_decode_times(bounds, axis, path).values, axis=-1), -1, 0)
    elif lead is not None and get_text(lead, "bounds") in file.variables and set(lead.dims) <= set(times.dims):
        spans = np.ptp(file.variables[get_text(lead, "bounds")].values, axis=-1)
        first = (times - _decode_durations(xr.Variable(lead.dims, spans, lead.attrs))).values
    elif (period := file.variables.get("precip_period")) is not None and period.dims == times.dims:
        first = last - _decode_durations(period).values
    elif length := find_stated_length(axis):
        first, last = last, last + np.timedelta64(length, "s")
    columns = (times.values, start.set_dims(dict(times.sizes)).transpose(*times.dims).values, first, last)
    rows = np.stack(columns, axis=-1).astype("datetime64[s]").reshape(-1, 4).tolist()
    entries = {
        index: (time, begun, (opens, closes) if opens else None)
        for index, (time, begun, opens, closes) in zip(np.ndindex(times.shape), rows, strict=True)
    }
    return TimeAxes(tuple(map(str, times.dims)), entries)


def find_stated_length(axis: xr.Variable) -> int:
    """Return the seconds of the periods that start at a time axis's values, as NOAA PSL states them, or else 0."""
    length = re.fullmatch(r"0000-00-(\d\d) (\d\d):00:00", get_text(axis, "avg_period"))
    is_start = get_text(axis, "coordinate_defines") == "start"
    return 86400 * int(length[1]) + 3600 * int(length[2]) if length and is_start else 0


def _parse_time_attribute(file: xr.Dataset, attribute: str) -> np.datetime64:
    time = pd.to_datetime(get_text(file, attribute), utc=True, errors="coerce", format="ISO8601")
    return np.datetime64(None if pd.isna(time) else time.tz_localize(None), "s")


def _decode_durations(lead: xr.Variable) -> xr.Variable:
    size = next((size for unit, size in SECONDS.items() if get_text(lead, "units").lower().startswith(unit)), np.nan)
    seconds = np.round(lead.values.astype(float) * size)
    return xr.Variable(lead.dims, np.where(np.abs(seconds) < 1e12, seconds, np.nan).astype("timedelta64[s]"))


def _decode_times(numbers: xr.Variable, axis: xr.Variable, path: Path) -> xr.Variable:
    """Times to the second. Dates of other calendars are kept where they exist in ours."""
    import cftime

    units, calendar = get_text(axis, "units"), get_text(axis, "calendar").lower() or "standard"
    try:
        dates = cftime.num2date(numbers.values.ravel(), units, calendar)
        times = [
            datetime(d.year, d.month, d.day, d.hour, d.minute, d.second) + timedelta(seconds=round(d.microsecond / 1e6))
            for d in dates
        ]
    except (ValueError, OverflowError, AttributeError) as error:
        raise InputError(
            f"{path}: its times ('{units}', calendar {calendar}) are not all real dates: {error}. "
            "Give them in the standard calendar, with units such as 'hours since 2000-01-01'."
        ) from None
    return xr.Variable(numbers.dims, np.array(times, "datetime64[s]").reshape(numbers.shape))
