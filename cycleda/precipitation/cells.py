"""A mesh as cells with edges and areas. Each point stands for the cell around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cycleda.gridded.pieces import Mesh
from cycleda.grids import GlobalGrid, RegionalGrid
from cycleda.grids.base import EARTH_RADIUS_KM, Floats, Interpolation, to_cartesian, to_degrees


@dataclass(frozen=True)
class Cells:
    """The cells around the points of a mesh, with their edges and areas."""

    mesh: Mesh

    @property
    def has_axes(self) -> bool:
        """Whether the mesh has 1-D latitudes and longitudes, and is not curvilinear."""
        return self.mesh.latitude.ndim == 1

    @cached_property
    def centres(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes as [row, column]."""
        if self.has_axes:
            north, east = np.broadcast_arrays(self.mesh.latitude[:, None], self.mesh.longitude)
            return north, east
        return self.mesh.latitude, self.mesh.longitude

    @cached_property
    def edges(self) -> tuple[Floats, Floats]:
        """The latitudes [row + 1] and longitudes [column + 1] of the edges, in degrees, if the mesh has axes."""
        return np.clip(_midpoints(self.mesh.latitude), -90, 90), _midpoints(np.unwrap(self.mesh.longitude, period=360))

    @cached_property
    def corners(self) -> Floats:
        """The corners as unit vectors [row + 1, column + 1, 3]."""
        if self.has_axes:
            return to_cartesian(*np.meshgrid(*self.edges, indexing="ij"), radius=1.0)
        points = _midpoints(_midpoints(to_cartesian(*self.centres, radius=1.0)).swapaxes(0, 1)).swapaxes(0, 1)
        return points / np.linalg.norm(points, axis=-1, keepdims=True)

    @cached_property
    def areas(self) -> Floats:
        """The areas [row, column], in km2."""
        if self.has_axes:
            north, east = np.radians(self.edges[0]), np.radians(self.edges[1])
            return EARTH_RADIUS_KM**2 * np.abs(np.outer(np.diff(np.sin(north)), np.diff(east)))
        c = self.corners
        diagonals = np.cross(c[1:, 1:] - c[:-1, :-1], c[1:, :-1] - c[:-1, 1:])
        return EARTH_RADIUS_KM**2 * np.linalg.norm(diagonals, axis=-1) / 2

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        """Say which points, given in degrees, lie in a cell."""
        if not self.has_axes:
            return RegionalGrid(*to_degrees(self.corners)).contains(latitude, longitude)
        north, east = self.edges
        along = self._is_periodic | ((longitude - east.min()) % 360 <= np.ptp(east))
        return along & (latitude >= north.min()) & (latitude <= north.max())

    def interpolation(self, latitude: Floats, longitude: Floats) -> Interpolation:
        """Build the bilinear interpolation to points in degrees.

        The outer half of an outermost cell takes the value at the edge.
        """
        if not self.has_axes:
            return RegionalGrid(*self.centres).interpolation(latitude, longitude)
        if self._is_periodic:
            within = np.clip(latitude, self.mesh.latitude.min(), self.mesh.latitude.max())
            return GlobalGrid(self.mesh.latitude, self.mesh.longitude).interpolation(within, longitude)
        return RegionalGrid(*self.centres, self.mesh.dims).interpolation(latitude, longitude)

    @cached_property
    def _is_periodic(self) -> bool:
        steps = np.diff(self.edges[1])
        return bool(np.abs(steps * len(steps) / 360 - 1).max() < 1e-2)


def _midpoints(values: Floats) -> Floats:
    """The midpoints along the first axis, continued by half a step at both ends."""
    longer = np.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
    return (longer[1:] + longer[:-1]) / 2
