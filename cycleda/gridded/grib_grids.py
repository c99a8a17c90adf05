"""Where the values of a GRIB message lie."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.gridded.grib_decoder import Keys, decode_keys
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
_ANGLES = (
    "LoV", "LaD", "Latin1", "Latin2", "orientationOfTheGrid", "latitudeOfFirstGridPoint", "longitudeOfFirstGridPoint",
)  # fmt: skip
_KEYS = (
    "gridType", "gridName", "Ni", "Nj", "N", "numberOfDataPoints", "southPoleOnProjectionPlane",
    "iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning",
    "earthIsOblate", "earthMajorAxisInMetres", "earthMinorAxisInMetres", "radius",
    *(f"D{axis}InMetres" for axis in "ijxy"), *(f"{name}InDegrees" for name in _ANGLES),
)  # fmt: skip
MAX_POINTS = 100_000_000
_MAX_GAUSSIAN_N = 8000  # its latitudes cost N^2


@dataclass(frozen=True, eq=False)
class Scanning:
    """A message's mesh and the order of its values.

    Attributes:
        by_column: Values run down the columns.
        zigzag: Every second line runs backwards.
        row_lengths: The number of points in each row of a reduced Gaussian grid.
    """

    mesh: Mesh
    by_column: bool = False
    zigzag: bool = False
    row_lengths: NDArray[np.intp] | None = None

    def arrange(self, values: Floats) -> Floats:
        """Arrange a message's flat values as [row, column]. A reduced grid is filled out to its longest row."""
        rows, columns = self.mesh.shape
        if self.row_lengths is not None:
            return np.stack([_expand_row(row, columns) for row in np.split(values, np.cumsum(self.row_lengths)[:-1])])
        lines = values.reshape((columns, rows) if self.by_column else (rows, columns))
        if self.zigzag:
            lines[1::2] = lines[1::2, ::-1].copy()
        return lines.T if self.by_column else lines


def _expand_row(row: Floats, columns: int) -> Floats:
    """Each value goes unchanged to the nearest column, and the columns between are interpolated."""
    places = np.round(np.arange(len(row) + 1) * columns / len(row))
    return np.interp(np.arange(columns), places, np.append(row, row[0]))


def read_scanning(content: bytes, path: Path) -> Scanning:
    """Work out the mesh and scanning order of one whole message from the file at `path`.

    Raises:
        InputError: The kind of grid is not read, or it has too many points.
        ValueError: The description of the grid is damaged.
    """
    keys = decode_keys(content, _KEYS)
    kind = keys["gridType"]
    if kind not in _KINDS:
        raise InputError(
            f"{path}: cycleda does not read grids of type '{kind}'. Ask the provider for a latitude-longitude grid, "
            "or convert the file with CDO (sp2gp for spherical harmonics, remapbil for the rest)."
        )
    if (points := keys["numberOfDataPoints"]) > MAX_POINTS:
        raise InputError(f"{path}: a field of {points:,} points is damaged, or over {MAX_POINTS:,}. Cut out a region.")
    if kind.endswith("_gg") and not 0 < keys["N"] <= _MAX_GAUSSIAN_N:
        raise ValueError(f"no Gaussian grid has N = {keys['N']}")
    if kind == "reduced_gg":
        return _read_reduced_scanning(content, keys, path)
    columns, rows = keys["Ni"], keys["Nj"]
    if columns * rows != points:
        raise ValueError(f"a grid of {columns:,} x {rows:,} is said to have {points:,} points")
    by_column = bool(keys["jPointsAreConsecutive"])
    if kind in ("lambert", "polar_stereographic", "mercator"):
        latitude, longitude = _compute_positions(keys, kind, rows, columns)
    else:
        listed = decode_keys(content, names := ("latitudes", "longitudes"), arrays=True)
        latitude, longitude = (listed[name].reshape(rows, columns, order="F" if by_column else "C") for name in names)
    if kind.startswith("regular"):
        mesh = Mesh(latitude[:, 0], np.unwrap(longitude[0], period=360), _KINDS[kind])
    else:
        mesh = Mesh(latitude, (longitude + 180) % 360 - 180, _KINDS[kind], bool(keys["iScansNegatively"]))
    return Scanning(mesh, by_column, bool(keys["alternativeRowScanning"]))


def _compute_positions(keys: Keys, kind: str, rows: int, columns: int) -> tuple[Floats, Floats]:
    """ecCodes' own positions for these grids ignore the order in which the points are scanned."""
    import pyproj

    def degrees(name: str) -> float:
        return float(keys[f"{name}InDegrees"])

    terms: dict[str, Any]
    if kind == "lambert":
        terms = {"proj": "lcc", "lon_0": degrees("LoV"), "lat_1": degrees("Latin1"), "lat_2": degrees("Latin2")}
    elif kind == "mercator":
        terms = {"proj": "merc", "lon_0": degrees("longitudeOfFirstGridPoint"), "lat_ts": degrees("LaD")}
    else:
        pole = -1 if keys["southPoleOnProjectionPlane"] else 1
        terms = {"proj": "stere", "lon_0": degrees("orientationOfTheGrid"), "lat_0": 90 * pole}
        terms["lat_ts"] = abs(degrees("LaD")) * pole
    if keys["earthIsOblate"]:
        terms |= {"a": keys["earthMajorAxisInMetres"], "b": keys["earthMinorAxisInMetres"]}
    else:
        terms["R"] = keys["radius"]
    projection = pyproj.Proj(**terms)
    x, y = projection(degrees("longitudeOfFirstGridPoint"), degrees("latitudeOfFirstGridPoint"))
    dx, dy = (keys[f"D{axis}InMetres"] for axis in ("ij" if kind == "mercator" else "xy"))
    x += np.arange(columns) * (-dx if keys["iScansNegatively"] else dx)
    y += np.arange(rows) * (dy if keys["jScansPositively"] else -dy)
    x, y = np.meshgrid(x, y)
    longitude, latitude = projection(x, y, inverse=True)
    return latitude, longitude


def _read_reduced_scanning(content: bytes, keys: Keys, path: Path) -> Scanning:
    lengths = decode_keys(content, ["pl"])["pl"]
    if len(lengths) != 2 * keys["N"] or lengths.sum() != keys["numberOfDataPoints"]:
        raise InputError(f"{path} holds only part of a reduced Gaussian grid. Ask the provider for a regular grid.")
    latitude = decode_keys(content, ["gaussianLatitudes"], arrays=True)["gaussianLatitudes"]
    longitude = keys["longitudeOfFirstGridPointInDegrees"] + np.arange(lengths.max()) * 360 / lengths.max()
    kind = f"reduced Gaussian {keys['gridName']} of {lengths.sum():,} points, filled out"
    return Scanning(Mesh(latitude[:: -1 if keys["jScansPositively"] else 1], longitude, kind), row_lengths=lengths)
