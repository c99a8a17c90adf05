"""Limited-area grids: regional latitude and longitude axes, or any smooth mesh given by its 2-D coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cycleda.base.errors import InputError
from cycleda.grids.base import EARTH_RADIUS_KM, Closure, Floats, Grid, Interpolation, to_cartesian, to_degrees

_EDGE_TOLERANCE = 1e-3  # of a cell: coordinates stored in single precision are rounded by about that much
_NEWTON_STEPS = 6
_MAX_MOVES = 8
_MAX_REPEATS = 8  # columns at one end of a closed grid that are also at the other
_MAX_SEAM = 1.5  # the gap that closes a grid, over the steps beside it


def has_axes(latitude: Floats, longitude: Floats) -> bool:
    """Tell whether a mesh [row, column] in degrees has one latitude to a row and one longitude to a column."""
    return bool(max(np.abs(latitude - latitude[:, :1]).max(), np.abs(longitude - longitude[:1]).max()) < 1e-4)


@dataclass(frozen=True, eq=False)
class RegionalGrid(Grid):
    """Latitudes and longitudes as [row, column], in any order and across any meridian.

    Interpolation is bilinear in the cell that holds a point. A field that is linear in latitude and longitude is
    reproduced exactly, except within 5 degrees of a pole, where cells are drawn on the pole's tangent plane.
    A grid that goes around the Earth, as a belt does, has cells across its seam too.
    """

    latitude: Floats
    longitude: Floats
    dims: tuple[str, ...] = ("y", "x")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.latitude.shape

    @property
    def radius_km(self) -> float:
        return EARTH_RADIUS_KM

    @cached_property
    def closure(self) -> Closure | None:
        for axis in (1, 0):
            if period := _find_period(*(np.moveaxis(each, axis, 0) for each in (self.latitude, self.longitude))):
                return Closure(axis, period)
        return None

    def locations(self) -> tuple[Floats, Floats]:
        return self.latitude.ravel(), self.longitude.ravel()

    def area_weights(self) -> Floats:
        points = to_cartesian(self.latitude, self.longitude)
        steps: list[Floats] = [np.gradient(points, axis=axis) for axis in (0, 1)]
        if self.closure:
            axis, period = self.closure
            index, copies = np.arange(self.shape[axis]), self.closure.count_copies(self.shape[axis])
            across = points.take((index + 1) % period, axis) - points.take((index - 1) % period, axis)
            steps[axis] = across / np.expand_dims(2 * copies, (1 - axis, 2))
        areas = np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1).ravel()
        return areas / areas.sum()

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        return np.all(np.abs(self._locate(latitude, longitude)[1] - 0.5) <= 0.5 + _EDGE_TOLERANCE, axis=1)

    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        """Interpolate bilinearly. A point outside the grid gets a value from the edge."""
        cell, share = self._locate(latitude, longitude)
        weights = _bilinear_weights(np.clip(np.nan_to_num(share), -_EDGE_TOLERANCE, 1 + _EDGE_TOLERANCE))
        return Interpolation(self._corners(cell), weights, self.latitude.size)

    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        areas = self.area_weights().reshape(self.shape)[: self._cells[0], : self._cells[1]]
        cells = np.unravel_index(random.choice(areas.size, count, p=areas.ravel() / areas.sum()), areas.shape)
        corners = to_cartesian(*self.locations())[self._corners(np.stack(cells, axis=1))]
        points = np.einsum("nc,nca->an", _bilinear_weights(random.uniform(0.02, 0.98, (count, 2))), corners)
        return to_degrees(points.T)

    @cached_property
    def _cells(self) -> NDArray[np.intp]:
        """How many there are along each axis."""
        cells = np.array(self.shape) - 1
        if self.closure:
            cells[self.closure.axis] = self.closure.period
        return cells

    @cached_property
    def _cell_tree(self) -> KDTree:
        points = to_cartesian(self.latitude, self.longitude)
        if self.closure:
            points = points.take([*range(self.closure.period), 0], self.closure.axis)
        return KDTree((points[:-1, :-1] + points[1:, :-1] + points[:-1, 1:] + points[1:, 1:]).reshape(-1, 3) / 4)

    @cached_property
    def _location_cache(self) -> dict[bytes, tuple[NDArray[np.intp], Floats]]:
        """Every member and variable asks about the same points."""
        return {}

    def _locate(self, latitude: Floats, longitude: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Each point's cell [n, 2], and its place there, from 0 to 1 if it is inside."""
        key = latitude.tobytes() + longitude.tobytes()
        if (result := self._location_cache.get(key)) is None:
            if len(self._location_cache) >= 64:
                self._location_cache.clear()
            result = self._location_cache[key] = self._search(latitude, longitude)
        return result

    def _search(self, latitude: Floats, longitude: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Start in the nearest cell, and walk towards the point."""
        if min(self.shape) < 2:
            raise InputError("A grid needs at least two rows and two columns. Cut out a larger area.")
        last, targets = self._cells - 1, to_cartesian(latitude, longitude)
        distance, nearest = self._cell_tree.query(np.nan_to_num(targets))
        cell = np.stack(np.unravel_index(nearest, tuple(last + 1)), axis=1)
        share, moving = np.empty(cell.shape), np.arange(len(cell))
        for _ in range(_MAX_MOVES):
            share[moving] = self._invert_bilinear(cell[moving], latitude[moving], longitude[moving])
            step = np.nan_to_num(np.sign(share - 0.5) * (np.abs(share - 0.5) > 0.5 + 1e-9)).astype(np.intp)
            moved = np.clip(self._wrap(cell + step), 0, last)
            moving = np.flatnonzero((moved != cell).any(axis=1))
            cell = moved
        share[moving] = self._invert_bilinear(cell[moving], latitude[moving], longitude[moving])
        share[~(distance < EARTH_RADIUS_KM)] = np.nan  # a tangent plane also shows the far side of the Earth
        return cell, share

    def _corners(self, cell: NDArray[np.intp]) -> NDArray[np.intp]:
        corners = self._wrap(cell[:, None] + np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))
        return corners[..., 0] * self.shape[1] + corners[..., 1]

    def _wrap(self, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        """Bring indices [..., 2] within one turn of a closed grid, in place."""
        if self.closure:
            indices[..., self.closure.axis] %= self.closure.period
        return indices

    def _invert_bilinear(self, cell: NDArray[np.intp], latitude: Floats, longitude: Floats) -> Floats:
        """Invert the cell's bilinear map by Newton's method, with positions as complex numbers."""
        north, east = (values[self._corners(cell)] for values in self.locations())
        turn = (east[:, :1] - longitude[:, None] + 180) % 360 - 180 + (east - east[:, :1] + 180) % 360 - 180
        corners = turn + 1j * (north - latitude[:, None])
        if self.dims != ("latitude", "longitude"):
            polar = (90 - np.abs(north)) * np.exp(1j * np.radians(turn)) - (90 - np.abs(latitude))[:, None]
            corners = np.where(np.abs(north).max(axis=1, keepdims=True) > 85, polar, corners)
        a, b, c, d = corners.T
        row, column, twist = np.full(len(cell), 0.5), np.full(len(cell), 0.5), a - b - c + d
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                down, across = c - a + twist * column, b - a + twist * row
                residual, area = a + (b - a) * column + down * row, _cross(down, across)
                row, column = row - _cross(residual, across) / area, column - _cross(down, residual) / area
            converged = np.abs(residual) <= 1e-6 * np.abs(d - a)
        return np.where(converged[:, None], np.stack([row, column], axis=1), np.nan)


def _find_period(latitude: Floats, longitude: Floats) -> int:
    """After how many indices along its first axis a mesh comes back to its start, or 0 if it does not."""

    def distance(first: int, second: int) -> Floats:
        one, other = (to_cartesian(latitude[index], longitude[index]) for index in (first, second))
        return np.linalg.norm(one - other, axis=-1)

    if (size := len(latitude)) < 4:
        return 0
    step = np.maximum(distance(0, 1), distance(-1, -2)) + 1e-6  # a row on a pole has no steps
    for period in range(size - 1, max(size - 1 - _MAX_REPEATS, 2), -1):
        if (distance(0, period) <= 1e-2 * step).all():
            return period
    return size if (distance(0, -1) <= _MAX_SEAM * step).all() else 0


def _cross(a: NDArray[np.complexfloating], b: NDArray[np.complexfloating]) -> Floats:
    return a.real * b.imag - a.imag * b.real


def _bilinear_weights(share: Floats) -> Floats:
    row, column = share.T
    return np.stack([(1 - row) * (1 - column), (1 - row) * column, row * (1 - column), row * column], axis=1)
