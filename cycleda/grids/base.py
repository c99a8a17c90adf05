"""What every horizontal grid offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]

EARTH_RADIUS_KM = 6371.0


def to_cartesian(latitude: Floats, longitude: Floats, radius: float = EARTH_RADIUS_KM) -> Floats:
    """Convert latitudes and longitudes [...] in degrees to positions [..., 3] in the unit of `radius`."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    return radius * np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def to_degrees(points: Floats) -> tuple[Floats, Floats]:
    """Convert Cartesian positions [..., 3] of any length to latitudes and longitudes [...] in degrees."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def east_and_north(latitude: Floats, longitude: Floats) -> Floats:
    """Return the unit vectors [2, ..., 3] that point east and north at positions [...] in degrees."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    east = np.stack([-np.sin(lam), np.cos(lam), 0 * lam], axis=-1)
    return np.stack([east, np.stack([-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)], axis=-1)])


class Closure(NamedTuple):
    """How a 2-D grid closes on itself: along `axis`, index i + `period` is the same place as i."""

    axis: int
    period: int

    def count_copies(self, size: int) -> NDArray[np.intp]:
        """Count how often each of `size` indices along the axis is in the grid, as 0 and 360 degrees both may be."""
        place = np.arange(size) % self.period
        return np.bincount(place)[place]


@dataclass(frozen=True)
class Interpolation:
    """The linear map y[..., i] = sum_j weights[i, j] x[..., indices[i, j]] from a flattened grid to points."""

    indices: NDArray[np.intp]
    weights: Floats
    grid_size: int

    def __call__(self, x: Floats) -> Floats:
        """Interpolate fields [..., column] to the points, giving [..., point]."""
        first, *others = zip(self.indices.T, self.weights.T, strict=True)
        y = x.take(first[0], axis=-1) * first[1]
        for indices, weights in others:  # corner by corner, which is faster than gathering all at once
            y += x.take(indices, axis=-1) * weights
        return y

    def adjoint(self, y: Floats) -> Floats:
        """Apply the transpose, from [..., point] to [..., column]."""
        x = np.zeros((*y.shape[:-1], self.grid_size))
        np.add.at(x, (..., self.indices), y[..., None] * self.weights)  # type: ignore[arg-type]
        return x


class Grid(ABC):
    """A horizontal grid, as a set of columns. Arrays over it are flattened in the order of `dims`."""

    dims: tuple[str, ...]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The length of each of `dims`."""

    @property
    @abstractmethod
    def radius_km(self) -> float:
        """The radius of the sphere or circle along which distances are measured."""

    @property
    def closure(self) -> Closure | None:
        """The axis along which a 2-D grid goes around the Earth, if it does."""
        return None

    @property
    def is_periodic(self) -> bool:
        """Whether a 2-D grid goes around the Earth along its last axis."""
        return self.closure is not None and self.closure.axis == 1

    @abstractmethod
    def locations(self) -> tuple[Floats, Floats]:
        """Return the latitudes and longitudes [column], in degrees."""

    @abstractmethod
    def area_weights(self) -> Floats:
        """Return each column's share of the domain's area [column]. The shares sum to 1."""

    @abstractmethod
    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        """Build the linear interpolation from the columns to points.

        Args:
            latitude: Of the points [point], in degrees north.
            longitude: In degrees east.
            vector: Whether the field is an eastward or northward component, which changes sign across a pole.
                Where both components are known, `winds.build_wind_interpolation` is more exact.
        """

    @abstractmethod
    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw latitudes and longitudes [count] in degrees, uniformly over the domain's area."""

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        """Say which of the points [point], given in degrees, lie within the domain."""
        return np.full(len(latitude), True)

    def median_spacings_km(self) -> list[float]:
        """Return the median distance between neighbouring rows, and columns, of a 2-D grid."""
        points = self.positions(*self.locations()).reshape(*self.shape, 3)
        return [np.median(np.linalg.norm(np.diff(points, axis=axis), axis=-1)) for axis in (0, 1)]

    def positions(self, latitude: Floats, longitude: Floats) -> Floats:
        """Convert points in degrees to Cartesian positions [point, 3] in km, for neighbour searches."""
        return to_cartesian(latitude, longitude, self.radius_km)
