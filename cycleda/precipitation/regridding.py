"""Conservative regridding to latitude-longitude pixels whose edges are multiples of their size."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cycleda.base.errors import InputError
from cycleda.grids.base import EARTH_RADIUS_KM, Floats, to_degrees
from cycleda.precipitation.cells import Cells

MAX_PIXELS = 30_000_000
_PARTS_ACROSS_PIXEL = 8
_SLIVER = 1e-9  # of a pixel: what rounding leaves where two edges coincide


@dataclass(frozen=True)
class Regridder:
    """A first-order conservative map from cells to pixels, whose centres are the axes given in degrees."""

    latitude: Floats
    longitude: Floats
    overlaps: sparse.csr_array  # [pixel, cell], in km2. Each column sums to its cell's area.

    def __call__(self, field: Floats) -> tuple[Floats, Floats]:
        """Average a field [row, column] over each pixel, leaving out the cells that are NaN.

        Returns:
            Each pixel's mean, and the area in km2 that had values, both [latitude, longitude]. The sum of mean times
            area is that of the field.
        """
        known, shape = np.isfinite(field.ravel()), (len(self.latitude), len(self.longitude))
        area = self.overlaps @ known.astype(float)
        with np.errstate(invalid="ignore"):
            mean = self.overlaps @ np.where(known, field.ravel(), 0.0) / area
        return mean.reshape(shape), area.reshape(shape)


def check_pixel_count(cells: Cells, degrees: float) -> None:
    """Raise InputError if pixels of this size in degrees would be too many for the grid."""
    if (count := cells.areas.sum() / (math.radians(degrees) * EARTH_RADIUS_KM) ** 2) > MAX_PIXELS / 2:
        raise InputError(
            f"regrid_degrees: {degrees:g} gives over {count:,.0f} pixels on this grid. Choose larger ones."
        )


def build_regridder(cells: Cells, degrees: float) -> Regridder:
    """Build the conservative map from cells to pixels of a size in degrees.

    Overlaps are exact for a grid with axes. Other cells are cut into parts, and each part goes to one pixel.
    """
    if cells.has_axes:
        rows, along = _overlaps(cells.edges[0] + 90, degrees, None)
        columns, across = _overlaps(cells.edges[1], degrees, round(360 / degrees))
        overlaps = sparse.csr_array(sparse.kron(along, across)) * EARTH_RADIUS_KM**2
    else:
        rows, columns, overlaps = _subdivide_cells(cells, degrees)
    return Regridder((rows + 0.5) * degrees - 90, (columns + 0.5) * degrees, overlaps)


def _overlaps(edges: Floats, degrees: float, around: int | None) -> tuple[NDArray[np.intp], sparse.csr_array]:
    """Along one axis: of longitude if `around` pixels circle the Earth, and else of degrees from the South Pole."""
    ordered = np.sort(edges) / degrees
    first, last = math.floor(ordered[0] + _SLIVER), math.ceil(ordered[-1] - _SLIVER)
    cuts = np.union1d(ordered, np.arange(first + 1, last))
    middles, angles = (cuts[1:] + cuts[:-1]) / 2, np.radians(cuts * degrees)
    sizes = np.diff(angles if around else -np.cos(angles)) * (np.diff(cuts) > _SLIVER)
    cell = np.clip(np.searchsorted(ordered, middles) - 1, 0, len(edges) - 2)
    pixel = np.clip(np.floor(middles).astype(np.intp), first, last - 1)
    if around and last - first > around:
        first, last = first + 1, first + 1 + around
    index = (pixel - first) % (last - first), cell if edges[0] < edges[-1] else len(edges) - 2 - cell
    return np.arange(first, last), sparse.csr_array((sizes, index), shape=(last - first, len(edges) - 1))


def _subdivide_cells(cells: Cells, degrees: float) -> tuple[NDArray[np.intp], NDArray[np.intp], sparse.csr_array]:
    width = math.degrees(math.sqrt(cells.areas.max()) / EARTH_RADIUS_KM)
    count = max(4, math.ceil(_PARTS_ACROSS_PIXEL * width / degrees))
    count = max(min(count, math.isqrt(4 * MAX_PIXELS // cells.areas.size)), 1)
    c, shares = cells.corners, (np.arange(count) + 0.5) / count
    middle = to_degrees(c.mean(axis=(0, 1)))[1]

    def pixels(points: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        north, east = to_degrees(points)
        east = (east - middle + 180) % 360 - 180 + middle
        row = np.minimum(np.floor((north + 90) / degrees), round(180 / degrees) - 1)
        return row.astype(np.intp), np.floor(east / degrees).astype(np.intp)

    def strip(down: float) -> Floats:
        side = c[:-1] * (1 - down) + c[1:] * down
        return side[:, :-1] + shares[:, None, None, None] * np.diff(side, axis=1)

    spans = np.array([[(part.min(), part.max()) for part in pixels(strip(down))] for down in shares])
    rows, columns = (np.arange(spans[:, axis].min(), spans[:, axis].max() + 1) for axis in (0, 1))
    columns = columns[: round(360 / degrees)]
    overlaps = sparse.csr_array((len(rows) * len(columns), cells.areas.size))
    sizes, cell = np.tile(cells.areas.ravel() / count**2, count), np.tile(np.arange(cells.areas.size), count)
    for down in shares:
        row, column = pixels(strip(down))
        pixel = (row - rows[0]) * len(columns) + (column - columns[0]) % len(columns)
        overlaps += sparse.csr_array((sizes, (pixel.ravel(), cell)), shape=overlaps.shape)
    return rows, columns, overlaps
