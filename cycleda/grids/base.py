"""What every horizontal grid offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]

EARTH_RADIUS_KM = 6371.0


def to_cartesian(latitude: Floats, longitude: Floats, radius: float = EARTH_RADIUS_KM) -> Floats:
    """Cartesian positions [n, 3] of points given in degrees."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    return radius * np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


@dataclass(frozen=True)
class Interpolation:
    """The linear map y[..., i] = sum_j weights[i, j] x[..., indices[i, j]] from a flattened grid to points."""

    indices: NDArray[np.intp]
    weights: Floats
    grid_size: int

    def __call__(self, x: Floats) -> Floats:
        return (x[..., self.indices] * self.weights).sum(axis=-1)

    def adjoint(self, y: Floats) -> Floats:
        x = np.zeros((*y.shape[:-1], self.grid_size))
        np.add.at(x, (..., self.indices), y[..., None] * self.weights)  # type: ignore[arg-type]
        return x


class Grid(ABC):
    """A set of columns. Arrays over it are flattened in the order of `dims`."""

    dims: tuple[str, ...]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def radius_km(self) -> float:
        """The radius of the sphere or circle along which distances are measured."""

    @abstractmethod
    def locations(self) -> tuple[Floats, Floats]:
        """The latitude and longitude of each column."""

    @abstractmethod
    def area_weights(self) -> Floats:
        """Each column's share of the domain."""

    @abstractmethod
    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        """Linear interpolation of a scalar or, with `vector`, of an eastward or northward component."""

    @abstractmethod
    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Latitudes and longitudes drawn evenly over the domain."""

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        """Which points lie within the domain."""
        return np.full(len(latitude), True)

    def positions(self, latitude: Floats, longitude: Floats) -> Floats:
        """Cartesian positions in km, for neighbour searches."""
        return to_cartesian(latitude, longitude, self.radius_km)
