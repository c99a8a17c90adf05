"""Horizontal derivatives by centred differences, on any grid and also at the poles. Lengths are in metres."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cycleda.grids.base import Floats, Grid, east_and_north
from cycleda.grids.ring import SPACING_KM, Ring
from cycleda.grids.sphere import GlobalGrid

EARTH_ROTATION = 7.292e-5


@dataclass(frozen=True)
class Gradient:
    """The linear map from [..., column] to its eastward and northward derivatives [2, ..., column]."""

    east: sparse.csr_array
    north: sparse.csr_array

    def __call__(self, fields: Floats) -> Floats:
        """Differentiate fields [..., column], giving d/dx and d/dy per metre as [2, ..., column]."""
        flat = np.ascontiguousarray(fields.reshape(-1, fields.shape[-1]).T)
        return np.stack([(self.east @ flat).T, (self.north @ flat).T]).reshape(2, *fields.shape)

    def adjoint(self, slopes: Floats) -> Floats:
        """Apply the transpose, from [2, ..., column] to [..., column]."""
        east, north = slopes.reshape(2, -1, slopes.shape[-1])
        return (self.east.T @ east.T + self.north.T @ north.T).T.reshape(slopes.shape[1:])


@dataclass(frozen=True)
class WindFromPotentials:
    """The linear map from streamfunction psi and velocity potential chi to the wind, V = k x grad psi + grad chi."""

    gradient: Gradient

    def __call__(self, potentials: Floats) -> Floats:
        """Turn psi and chi [2, ..., column] in m2/s into u and v of the same shape, in m/s."""
        (psi_x, chi_x), (psi_y, chi_y) = self.gradient(potentials)
        return np.stack([chi_x - psi_y, psi_x + chi_y])

    def adjoint(self, wind: Floats) -> Floats:
        """Apply the transpose, from u and v to psi and chi, both [2, ..., column]."""
        u, v = wind
        return self.gradient.adjoint(np.stack([[v, u], [-u, v]]))


@lru_cache(maxsize=4)
def gradient_operator(grid: Grid) -> Gradient:
    """Build the horizontal gradient operator of a grid. It is cached.

    Each column's gradient is that of the plane that fits the differences across its two pairs of neighbours. On a ring
    it is the forward difference, with no northward part.
    """
    if isinstance(grid, Ring):
        ahead = sparse.eye_array(grid.size, k=1) + sparse.eye_array(grid.size, k=1 - grid.size)
        return Gradient(sparse.csr_array(ahead - sparse.eye_array(grid.size)) / (1e3 * SPACING_KM), 0 * ahead.tocsr())
    pairs, points = _neighbours(grid), 1e3 * grid.positions(*grid.locations())
    steps = np.einsum("cpx,acx->cpa", points[pairs[..., 1]] - points[pairs[..., 0]], east_and_north(*grid.locations()))
    weights = np.linalg.inv(steps)[..., None] * [-1, 1]  # [column, axis, pair, end]
    east, north = (
        sparse.csr_array((weights[:, axis].ravel(), pairs.ravel(), 4 * np.arange(len(pairs) + 1)), (len(pairs),) * 2)
        for axis in (0, 1)
    )
    return Gradient(east, north)


def absolute_vorticity(grid: Grid, u: Floats, v: Floats) -> Floats:
    """Compute the absolute vorticity, k . curl V + 2 Omega sin(latitude).

    The wind's Cartesian components are smooth scalars everywhere, so they are what is differenced.

    Args:
        grid: The wind's grid.
        u: Eastward wind [..., column], in m/s.
        v: Northward wind, of the same shape.

    Returns:
        The vorticity [..., column], in 1/s.
    """
    east, north = east_and_north(*grid.locations()).transpose(0, 2, 1)
    by_x, by_y = gradient_operator(grid)(u[..., None, :] * east + v[..., None, :] * north)
    return (by_x * north - by_y * east).sum(axis=-2) + 2 * EARTH_ROTATION * np.sin(np.radians(grid.locations()[0]))


def _neighbours(grid: Grid) -> NDArray[np.intp]:
    """[column, pair, end]. At a region's edge a column is its own neighbour."""
    index, latitude = np.arange(np.prod(grid.shape)).reshape(grid.shape), grid.locations()[0]
    padded = np.pad(index, 1, mode="edge")
    up, down, left, right = (part.copy() for part in (padded[:-2], padded[2:], padded[:, :-2], padded[:, 2:]))
    ends = [up[:, 1:-1], down[:, 1:-1], left[1:-1], right[1:-1]]
    if grid.closure:
        axis, period = grid.closure
        up, down, left, right = ends if axis == 1 else (part.T for part in (*ends[2:], *ends[:2]))
        index = index if axis == 1 else index.T

        def roll(values: NDArray[np.intp], shift: int) -> NDArray[np.intp]:
            return values[..., (np.arange(index.shape[1]) - shift) % period]

        left[:], right[:] = roll(index, 1), roll(index, -1)
        for beyond, row, inner in ((up, 0, 1), (down, -1, -2)):
            if (np.abs(latitude[index[row]]) > 90 - 1e-3).all():
                beyond[row] = roll(index[inner], period // 2)
                left[row], right[row] = (roll(index[inner], turn * (period // 4)) for turn in (1, -1))
            elif isinstance(grid, GlobalGrid):
                beyond[row] = roll(index[row], period // 2)
    return np.stack(ends, axis=-1).reshape(-1, 2, 2)
