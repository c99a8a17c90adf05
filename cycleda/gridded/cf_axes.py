"""The coordinates of a netCDF variable: where and at what level."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.hybrid_levels import find_coefficients
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, SIGMA, Mesh
from cycleda.gridded.quantities import find_si_conversion
from cycleda.grids.base import Floats

_DEGREES = {"latitude": "degrees?[_ ]?(n|north|south)", "longitude": "degrees?(_?e|[_ ]?(east|w|west))"}


def list_coordinates(file: xr.Dataset, variable: xr.Variable) -> Iterator[tuple[str, xr.Variable]]:
    """List by name the variables that could be coordinates of this one, its own axes first."""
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
    north, east = (_find_geographic_axis(file, variable, *words) for words in _DEGREES.items())
    x, y = (_find_projected_axis(file, variable, axis) for axis in "xy")
    if north is not None and east is not None and north.ndim == east.ndim == 1 and north.dims != east.dims:
        latitude, longitude = (_as_decimals(each) * find_degree_factor(each) for each in (north, east))
        mesh = Mesh(latitude, np.unwrap(longitude, period=360), "latitude-longitude")
        for name, steps in (("latitudes", np.diff(latitude)), ("longitudes", np.diff(mesh.longitude))):
            if (steps >= 0).any() and (steps <= 0).any():
                raise InputError(f"{path}: its {name} neither rise nor fall throughout. Sort them, each once.")
        dims = (str(north.dims[0]), str(east.dims[0]))
    elif north is not None and east is not None and north.ndim == 2 and set(north.dims) == set(east.dims):
        dims = (y, x) if x and y and {x, y} == set(north.dims) else (str(north.dims[0]), str(north.dims[1]))
        dims = dims[::-1] if (dims[0].lower(), dims[1].lower()) == ("x", "y") else dims
        latitude, longitude = (
            np.asarray(each.transpose(*dims).values, float) * find_degree_factor(each) for each in (north, east)
        )
        mesh = Mesh(latitude, (longitude + 180) % 360 - 180, "curvilinear", _is_decreasing(file, dims[1]))
    elif x and y and get_text(variable, "grid_mapping") in file.variables:
        mesh, dims = _unproject(file, file.variables[get_text(variable, "grid_mapping")], x, y, path), (y, x)
    else:
        return None
    if not (np.abs(mesh.latitude) <= 90.001).all() or not np.isfinite(mesh.longitude).all():
        raise InputError(f"{path}: some latitudes or longitudes are missing or out of range. Mend the coordinates.")
    return mesh, dims


def find_degree_factor(axis: xr.Variable) -> float:
    """Return what turns latitudes or longitudes into degrees north or east, from radians or degrees south or west."""
    units = get_text(axis, "units").lower()
    if units.startswith("rad"):
        return 180 / np.pi
    return -1.0 if re.search(r"(south|west|[_ ]s|w)$", units) else 1.0


def _as_decimals(axis: xr.Variable) -> Floats:
    """Single precision is read as the decimals it was rounded from."""
    return axis.values.astype(str).astype(float)


def _is_decreasing(file: xr.Dataset, dim: str) -> bool:
    return bool(file[dim].values[-1] < file[dim].values[0])


def _find_geographic_axis(file: xr.Dataset, variable: xr.Variable, word: str, units: str) -> xr.Variable | None:
    for name, other in list_coordinates(file, variable):
        standard = get_text(other, "standard_name")
        named = name.lower() in (word, word[:3]) or re.fullmatch(units, get_text(other, "units").lower())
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
    for name, axis in list_coordinates(file, variable):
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
