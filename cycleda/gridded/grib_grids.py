"""Where the values of a GRIB message lie."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import eccodes
import numpy as np
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.gridded.pieces import Mesh
from cycleda.grids.base import Floats

_KINDS = {
    "regular_ll": "latitude-longitude",
    "regular_gg": "Gaussian",
    "reduced_gg": "reduced Gaussian",
    "lambert": "Lambert conformal",
    "polar_stereographic": "polar stereographic",
    "mercator": "Mercator",
    "rotated_ll": "rotated latitude-longitude",
}


def key(handle: Any, name: str) -> Any:
    return eccodes.codes_get(handle, name) if eccodes.codes_is_defined(handle, name) else None


@dataclass(frozen=True, eq=False)
class Layout:
    mesh: Mesh
    by_column: bool = False
    zigzag: bool = False
    row_lengths: NDArray[np.intp] | None = None

    def arranged(self, values: Floats) -> Floats:
        """A message's values as [row, column]."""
        rows, columns = self.mesh.shape
        if self.row_lengths is not None:
            return np.stack([_filled(row, columns) for row in np.split(values, np.cumsum(self.row_lengths)[:-1])])
        lines = values.reshape((columns, rows) if self.by_column else (rows, columns))
        if self.zigzag:
            lines[1::2] = lines[1::2, ::-1].copy()
        return lines.T if self.by_column else lines


def _filled(row: Floats, columns: int) -> Floats:
    """Each value goes unchanged to the nearest column, and the columns between are interpolated."""
    places = np.round(np.arange(len(row) + 1) * columns / len(row))
    return np.interp(np.arange(columns), places, np.append(row, row[0]))


def layout_of(handle: Any, path: Path) -> Layout:
    kind = key(handle, "gridType")
    if kind not in _KINDS:
        raise InputError(
            f"{path}: cycleda does not read grids of type '{kind}'. Ask the provider for a latitude-longitude grid, "
            "or convert the file with CDO (sp2gp for spherical harmonics, remapbil for the rest)."
        )
    if kind == "reduced_gg":
        return _reduced(handle, path)
    columns, rows = key(handle, "Ni"), key(handle, "Nj")
    by_column = bool(key(handle, "jPointsAreConsecutive"))
    if kind in ("lambert", "polar_stereographic", "mercator"):
        latitude, longitude = _projected(handle, kind, rows, columns)
    else:
        listed = (eccodes.codes_get_array(handle, name) for name in ("latitudes", "longitudes"))
        latitude, longitude = (each.reshape(rows, columns, order="F" if by_column else "C") for each in listed)
    if kind.startswith("regular"):
        mesh = Mesh(latitude[:, 0], np.unwrap(longitude[0], period=360), _KINDS[kind])
    else:
        mesh = Mesh(latitude, (longitude + 180) % 360 - 180, _KINDS[kind], bool(key(handle, "iScansNegatively")))
    return Layout(mesh, by_column, bool(key(handle, "alternativeRowScanning")))


def _projected(handle: Any, kind: str, rows: int, columns: int) -> tuple[Floats, Floats]:
    """ecCodes' own positions for these grids ignore the order in which the points are scanned."""
    import pyproj

    def degrees(name: str) -> float:
        return float(key(handle, f"{name}InDegrees"))

    terms: dict[str, Any]
    if kind == "lambert":
        terms = {"proj": "lcc", "lon_0": degrees("LoV"), "lat_1": degrees("Latin1"), "lat_2": degrees("Latin2")}
    elif kind == "mercator":
        terms = {"proj": "merc", "lon_0": degrees("longitudeOfFirstGridPoint"), "lat_ts": degrees("LaD")}
    else:
        pole = -1 if key(handle, "southPoleOnProjectionPlane") else 1
        terms = {"proj": "stere", "lon_0": degrees("orientationOfTheGrid"), "lat_0": 90 * pole}
        terms["lat_ts"] = abs(degrees("LaD")) * pole
    if key(handle, "earthIsOblate"):
        terms |= {"a": key(handle, "earthMajorAxisInMetres"), "b": key(handle, "earthMinorAxisInMetres")}
    else:
        terms["R"] = key(handle, "radius")
    projection = pyproj.Proj(**terms)
    x, y = projection(degrees("longitudeOfFirstGridPoint"), degrees("latitudeOfFirstGridPoint"))
    dx, dy = (key(handle, f"D{axis}InMetres") for axis in ("ij" if kind == "mercator" else "xy"))
    x += np.arange(columns) * (-dx if key(handle, "iScansNegatively") else dx)
    y += np.arange(rows) * (dy if key(handle, "jScansPositively") else -dy)
    x, y = np.meshgrid(x, y)
    longitude, latitude = projection(x, y, inverse=True)
    return latitude, longitude


def _reduced(handle: Any, path: Path) -> Layout:
    lengths = eccodes.codes_get_array(handle, "pl")
    if len(lengths) != 2 * key(handle, "N") or lengths.sum() != key(handle, "numberOfDataPoints"):
        raise InputError(f"{path} holds only part of a reduced Gaussian grid. Ask the provider for a regular grid.")
    latitude = np.array(list(eccodes.codes_get_gaussian_latitudes(key(handle, "N"))))
    longitude = key(handle, "longitudeOfFirstGridPointInDegrees") + np.arange(lengths.max()) * 360 / lengths.max()
    kind = f"reduced Gaussian {key(handle, 'gridName')} of {lengths.sum():,} points, filled out"
    return Layout(Mesh(latitude[:: -1 if key(handle, "jScansPositively") else 1], longitude, kind), row_lengths=lengths)
