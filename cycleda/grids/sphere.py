"""Global latitude-longitude grids, regular or Gaussian."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cycleda.grids.base import EARTH_RADIUS_KM, Floats, Grid, Interpolation


@dataclass(frozen=True, eq=False)
class GlobalGrid(Grid):
    """Latitudes in either order, and evenly spaced eastward longitudes from any origin."""

    latitude: Floats
    longitude: Floats
    dims = ("latitude", "longitude")

    @classmethod
    @cache
    def gaussian(cls, rows: int) -> "GlobalGrid":
        """Return the Gaussian grid of `rows` latitudes, south to north, and twice as many longitudes."""
        sines, _ = np.polynomial.legendre.leggauss(rows)
        return cls(np.degrees(np.arcsin(sines)), np.arange(2 * rows) * 180 / rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.latitude), len(self.longitude)

    @property
    def radius_km(self) -> float:
        return EARTH_RADIUS_KM

    def locations(self) -> tuple[Floats, Floats]:
        return np.repeat(self.latitude, len(self.longitude)), np.tile(self.longitude, len(self.latitude))

    def area_weights(self) -> Floats:
        pole = np.copysign(90, self.latitude[-1])
        edges = np.concatenate([[-pole], (self.latitude[1:] + self.latitude[:-1]) / 2, [pole]])
        bands = np.abs(np.diff(np.sin(np.radians(edges)))) / 2
        return np.repeat(bands / len(self.longitude), len(self.longitude))

    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        """Interpolate bilinearly. Poleward of the last row, the other row is that one across the pole."""
        count = len(self.longitude)
        order = np.argsort(self.latitude)
        rows = np.concatenate([order[:1], order, order[-1:]])
        along = np.concatenate([-180 - self.latitude[rows[:1]], self.latitude[order], 180 - self.latitude[rows[-1:]]])
        south = np.clip(np.searchsorted(along, latitude, side="right") - 1, 0, len(along) - 2)
        gap = along[south + 1] - along[south]
        north_share = np.divide(latitude - along[south], gap, out=np.zeros(len(south)), where=gap > 0)

        indices, weights = [], []
        for row, share in ((south, 1 - north_share), (south + 1, north_share)):
            beyond_pole = (row == 0) | (row == len(along) - 1)
            west, east_share = np.divmod((longitude + 180 * beyond_pole - self.longitude[0]) * count / 360, 1)
            signed = np.where(beyond_pole & vector, -share, share)
            indices += [rows[row] * count + (west.astype(np.intp) + step) % count for step in (0, 1)]
            weights += [signed * (1 - east_share), signed * east_share]
        return Interpolation(np.stack(indices, axis=-1), np.stack(weights, axis=-1), len(self.latitude) * count)

    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        return np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(-180, 180, count)
