"""Fields moved to another horizontal grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from cycleda.base.errors import InputError
from cycleda.gridded.pieces import WIND_COMPONENTS
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid, east_and_north, to_cartesian
from cycleda.grids.winds import WINDS

_MAX_SAMPLES = 16  # along each side of a target cell


def regrid(fields: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """Interpolate fields to another horizontal grid.

    Interpolation is bilinear. Where the new cells are at least twice as wide as the old, each gets the mean of the
    bilinear surface over it, so that small scales are not aliased. Winds are interpolated as vectors, which matters
    near a pole. A point outside the old grid, or one that draws on a missing value, is NaN.

    Args:
        fields: Variables that have the grid's two dimensions are moved. They keep their other dimensions, in front.
        like: Anything with the new grid's `latitude` and `longitude`, in degrees.

    Raises:
        InputError: A grid has no positions, lies on a moving nest, or has fewer than two rows or columns.
    """
    weights = _RegridWeights(_unit_vectors(fields), _unit_vectors(like), grid_of(fields))
    old, new = weights.grid.dims, grid_of(like).dims

    def apply_weights(matrix: sparse.csr_array, name: str) -> xr.Variable:
        variable = fields.variables[name]
        leading = {dim: size for dim, size in variable.sizes.items() if dim not in old}
        values = np.full((*leading.values(), len(weights.inside)), np.nan, np.result_type(variable.dtype, np.float32))
        for index in np.ndindex(*leading.values()):
            slab = variable.isel(dict(zip(leading, index, strict=True))).load().transpose(*old).values
            values[index][weights.inside] = matrix @ slab.ravel()
        return xr.Variable(
            (*leading, *new), values.reshape(*leading.values(), *weights.target.shape[:2]), variable.attrs
        )

    names = [
        str(name)
        for name, each in fields.variables.items()
        if set(old) <= set(each.dims) and name not in ("latitude", "longitude")
    ]
    moved = {}
    for pair in WINDS:
        if set(pair) <= set(names):
            for name, row in zip(pair, weights.rotate_winds(fields, like), strict=True):
                from_u, from_v = (apply_weights(matrix, source) for matrix, source in zip(row, pair, strict=True))
                moved[name] = (from_u + from_v).copy()
                moved[name].attrs = dict(fields.variables[name].attrs)
    for name in names:
        if name not in moved:
            moved[name] = apply_weights(
                weights.matrix(vector=True) if name in WIND_COMPONENTS else weights.scalar, name
            )
    rest = fields.drop_dims(old)
    place = {name: like.variables[name] for name in ("latitude", "longitude")}
    result = rest.assign_coords(place).assign({name: moved[name] for name in names})
    result.attrs = {name: value for name, value in fields.attrs.items() if name != "grid"}
    return result.set_coords([name for name in names if name in fields.coords])


def _latitude_longitude(fields: xr.Dataset) -> tuple[Floats, Floats]:
    """Latitude and longitude as [row, column]."""
    latitude, longitude = (np.asarray(fields.variables[name].values, float) for name in ("latitude", "longitude"))
    if latitude.ndim == 1:
        longitude, latitude = np.meshgrid(longitude, latitude)
    return latitude, longitude


def _unit_vectors(fields: xr.Dataset) -> Floats:
    if "latitude" not in fields.variables or "longitude" not in fields.variables:
        raise InputError("These fields have no latitude and longitude. Give fields that lie on the Earth.")
    if fields.variables["latitude"].ndim > 2:
        raise InputError("These fields lie on a moving nest. Select one time first.")
    points = to_cartesian(*_latitude_longitude(fields), 1.0)
    if points.ndim < 3 or min(points.shape[:2]) < 2:
        raise InputError("A grid needs at least two rows and two columns. Cut out a larger area.")
    return points


def _median_spacing(points: Floats) -> float:
    """The side of a typical cell."""
    down, across = points[1:, :-1] - points[:-1, :-1], points[:-1, 1:] - points[:-1, :-1]
    return float(np.sqrt(np.median(np.linalg.norm(np.cross(down, across), axis=-1))))


def _to_degrees(points: Floats) -> tuple[Floats, Floats]:
    x, y, z = points.reshape(-1, 3).T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


@dataclass
class _RegridWeights:
    """Matrices from the old grid to those points of the new one that lie inside it."""

    source: Floats
    target: Floats
    grid: Grid

    @cached_property
    def inside(self) -> NDArray[np.bool_]:
        return self.grid.contains(*_to_degrees(self.target))

    @cached_property
    def scalar(self) -> sparse.csr_array:
        return self.matrix(vector=False)

    def matrix(self, vector: bool) -> sparse.csr_array:
        count = int(np.clip(_median_spacing(self.target) / _median_spacing(self.source) + 0.01, 1, _MAX_SAMPLES))
        offsets = (np.arange(count) + 0.5) / count - 0.5
        centre, down, across = (
            each.reshape(-1, 1, 3)[self.inside] for each in (self.target, *np.gradient(self.target, axis=(0, 1)))
        )
        samples = centre + down * np.repeat(offsets, count)[:, None] + across * np.tile(offsets, count)[:, None]
        shape = (len(centre), self.source.size // 3)
        if not len(centre):
            return sparse.csr_array(shape)
        places = _to_degrees(samples)
        within = self.grid.contains(*places).reshape(len(centre), -1)
        within |= ~within.any(axis=1, keepdims=True)  # a domain smaller than a cell: its edge stands in
        found = self.grid.interpolation(*places, vector=vector)
        weights = np.where(np.abs(found.weights) < 1e-7, 0, found.weights) * (
            within / within.sum(axis=1, keepdims=True)
        ).reshape(-1, 1)
        rows = np.repeat(np.arange(len(centre)), weights.size // len(centre))
        matrix = sparse.csr_array((weights.ravel(), (rows, found.indices.ravel())), shape)
        matrix.eliminate_zeros()  # or a missing neighbour of no weight would spread
        return matrix

    def rotate_winds(self, fields: xr.Dataset, like: xr.Dataset) -> list[list[sparse.csr_array]]:
        """[[u from u, u from v], [v from u, v from v]]: each old wind is projected on the new east and north."""
        matrix = self.scalar.tocoo()
        old = east_and_north(*(each.ravel()[matrix.col] for each in _latitude_longitude(fields)))
        new = east_and_north(*(each.ravel()[self.inside][matrix.row] for each in _latitude_longitude(like)))
        return [
            [sparse.csr_array((matrix.data * (a * b).sum(axis=1), matrix.coords), matrix.shape) for b in old]
            for a in new
        ]
