"""Global latitude-longitude grids, regular or Gaussian."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cycleda.grids.base import EARTH_RADIUS_KM, Closure, Floats, Grid, Interpolation


def count_columns_per_turn(longitude: Floats) -> int:
    """Return how many evenly spaced longitudes make one turn, or 0 if these are uneven or fall short of a turn."""
    steps = 180 - (180 - np.diff(longitude)) % 360
    count = round(360 / max(abs(steps.mean()), 1e-9))
    is_even = np.abs(steps * np.sign(steps[0]) * count / 360 - 1).max() < 1e-2
    is_whole = count == len(longitude) or abs(abs(steps[:count].sum()) - 360) < 3.6 / count
    return count if count <= len(longitude) and is_even and is_whole else 0


@dataclass(frozen=True, eq=False)
class GlobalGrid(Grid):
    """Latitudes in either order, and evenly spaced longitudes from any origin, whose last may repeat the first."""

    latitude: Floats
    longitude: Floats
    dims: tuple[str, ...] = ("latitude", "longitude")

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

    @cached_property
    def closure(self) -> Closure:
        return Closure(1, count_columns_per_turn(self.longitude) or len(self.longitude))

    def locations(self) -> tuple[Floats, Floats]:
        return np.repeat(self.latitude, len(self.longitude)), np.tile(self.longitude, len(self.latitude))

    def area_weights(self) -> Floats:
        pole = np.copysign(90, self.latitude[-1])
        edges = np.concatenate([[-pole], (self.latitude[1:] + self.latitude[:-1]) / 2, [pole]])
        bands = np.abs(np.diff(np.sin(np.radians(edges)))) / 2
        return (bands[:, None] / (self.closure.period * self.closure.count_copies(len(self.longitude)))).ravel()

    def interpolation(self, latitude: Floats, longitude: Floats, vector: bool = False) -> Interpolation:
        """Interpolate bilinearly. Poleward of the last row, the other row is that one across the pole."""
        width, count = len(self.longitude), self.closure.period
        per_turn = count if (self.longitude[1] - self.longitude[0]) % 360 <= 180 else -count  # negative if westward
        order = np.argsort(self.latitude)
        rows = np.concatenate([order[:1], order, order[-1:]])
        along = np.concatenate([-180 - self.latitude[rows[:1]], self.latitude[order], 180 - self.latitude[rows[-1:]]])
        south = np.clip(np.searchsorted(along, latitude, side="right") - 1, 0, len(along) - 2)
        gap = along[south + 1] - along[south]
        north_share = np.divide(latitude - along[south], gap, out=np.zeros(len(south)), where=gap > 0)

        indices, weights = [], []
        for row, share in ((south, 1 - north_share), (south + 1, north_share)):
            beyond_pole = (row == 0) | (row == len(along) - 1)
            west, east_share = np.divmod((longitude + 180 * beyond_pole - self.longitude[0]) * per_turn / 360, 1)
            signed = np.where(beyond_pole & vector, -share, share)
            indices += [rows[row] * width + (west.astype(np.intp) + step) % count for step in (0, 1)]
            weights += [signed * (1 - east_share), signed * east_share]
        return Interpolation(np.stack(indices, axis=-1), np.stack(weights, axis=-1), len(self.latitude) * width)

    def random_locations(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        return np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(-180, 180, count)
