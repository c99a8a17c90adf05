"""Limited-area grids: regional latitude and longitude axes, or any smooth mesh given by its 2-D coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cycleda.grids.base import EARTH_RADIUS_KM, Floats, Grid, Interpolation, to_cartesian, to_degrees

_EDGE_TOLERANCE = 1e-3  # of a cell: coordinates stored in single precision are rounded by about that much
_NEWTON_STEPS = 6
_MAX_MOVES = 8


@dataclass(frozen=True, eq=False)
class RegionalGrid(Grid):
    """Latitudes and longitudes as [row, column], in any order and across any meridian.

    Interpolation is bilinear in the cell that holds a point. A field that is linear in latitude and longitude is
    reproduced exactly, except within 5 degrees of a pole, where cells are drawn on the pole's tangent plane.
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

    def locations(self) -> tuple[Floats, Floats]:
        return self.latitude.ravel(), self.longitude.ravel()

    def area_weights(self) -> Floats:
        points = to_cartesian(self.latitude, self.longitude)
        areas = np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1))), axis=-1).ravel()
        return areas / areas.sum()

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        return np.all(np.abs(self._locate(latitude, longitude)[1] - 0.5) <= 0.5 + _EDGE_TOLERANCE, axis=1)

    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        """Interpolate bilinearly. A point outside the grid gets a value from the edge."""
        cell, share = self._locate(latitude, longitude)
        weights = _bilinear_weights(np.clip(np.nan_to_num(share), -_EDGE_TOLERANCE, 1 + _EDGE_TOLERANCE))
        return Interpolation(self._corners(cell), weights, self.latitude.size)

    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        areas = self.area_weights().reshape(self.latitude.shape)[:-1, :-1]
        cells = np.unravel_index(random.choice(areas.size, count, p=areas.ravel() / areas.sum()), areas.shape)
        corners = to_cartesian(*self.locations())[self._corners(np.stack(cells, axis=1))]
        points = np.einsum("nc,nca->an", _bilinear_weights(random.uniform(0.02, 0.98, (count, 2))), corners)
        return to_degrees(points.T)

    @cached_property
    def _cell_tree(self) -> KDTree:
        points = to_cartesian(self.latitude, self.longitude)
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
        last, targets = np.array(self.latitude.shape) - 2, to_cartesian(latitude, longitude)
        distance, nearest = self._cell_tree.query(np.nan_to_num(targets))
        cell = np.stack(np.unravel_index(nearest, tuple(last + 1)), axis=1)
        share, moving = np.empty(cell.shape), np.arange(len(cell))
        for _ in range(_MAX_MOVES):
            share[moving] = self._invert_bilinear(cell[moving], latitude[moving], longitude[moving])
            step = np.nan_to_num(np.sign(share - 0.5) * (np.abs(share - 0.5) > 0.5 + 1e-9)).astype(np.intp)
            moved = np.clip(cell + step, 0, last)
            moving = np.flatnonzero((moved != cell).any(axis=1))
            cell = moved
        share[moving] = self._invert_bilinear(cell[moving], latitude[moving], longitude[moving])
        share[~(distance < EARTH_RADIUS_KM)] = np.nan  # a tangent plane also shows the far side of the Earth
        return cell, share

    def _corners(self, cell: NDArray[np.intp]) -> NDArray[np.intp]:
        width = self.latitude.shape[1]
        return (cell[:, :1] * width + cell[:, 1:]) + np.array([0, 1, width, width + 1])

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


def _cross(a: NDArray[np.complexfloating], b: NDArray[np.complexfloating]) -> Floats:
    return a.real * b.imag - a.imag * b.real


def _bilinear_weights(share: Floats) -> Floats:
    row, column = share.T
    return np.stack([(1 - row) * (1 - column), (1 - row) * column, row * (1 - column), row * column], axis=1)
