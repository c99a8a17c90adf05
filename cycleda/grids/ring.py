"""The periodic line of toy models."""

from dataclasses import dataclass

import numpy as np

from cycleda.grids.base import Floats, Grid, Interpolation

SPACING_KM = 1000.0


@dataclass(frozen=True)
class Ring(Grid):
    """Points 1,000 km apart on an equator, so that lengths and positions are given as on any other grid."""

    size: int
    dims = ("point",)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def radius_km(self) -> float:
        return self.size * SPACING_KM / (2 * np.pi)

    def locations(self) -> tuple[Floats, Floats]:
        return np.zeros(self.size), np.arange(self.size) * 360 / self.size

    def area_weights(self) -> Floats:
        return np.full(self.size, 1 / self.size)

    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        west, share = np.divmod(longitude * self.size / 360, 1)
        indices = ((west[:, None] + [0, 1]) % self.size).astype(np.intp)
        return Interpolation(indices, np.stack([1 - share, share], axis=-1), self.size)

    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        return np.zeros(count), random.uniform(0, 360, count)
