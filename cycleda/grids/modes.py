"""Smooth fields as sums of waves: spherical harmonics on a globe or belt, and Fourier modes on a ring or a region.

With independent coefficients of the right amplitudes the field has the correlation exp(-d^2 / 2 L^2). That makes the
random patterns of the forecast, and the square roots of the covariances in a variational analysis.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.special import sph_legendre_p_all

from cycleda.grids.base import Floats, Grid
from cycleda.grids.regional import has_axes
from cycleda.grids.ring import SPACING_KM, Ring
from cycleda.grids.sphere import GlobalGrid

_MAX_KL = 4.5  # k L beyond which waves are left out; they hold 4e-5 of the variance
_RESOLVED_KL = 2.75  # k L of the grid's shortest wave, at which the length scale comes out 5 % too long
_MARGIN = 3.5  # L between a region and its periodic image; the correlation across it is 0.002


class SpectralBasis(ABC):
    """A spectral basis: a linear map from coefficients to fields on a grid. Each wave has a mean square of 1."""

    wavenumbers: Floats
    """Of each coefficient, in radians a km."""
    interpolation: sparse.csr_array
    """[column, node], from the nodes on which the waves are summed. They may be the columns themselves."""

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.wavenumbers)

    def amplitudes(self, length_km: float) -> Floats:
        """Compute the coefficients' standard deviations [size] for a Gaussian correlation and unit variance.

          a_k^2 = exp(-k^2 L^2 / 2) / sum_j exp(-k_j^2 L^2 / 2)

        Args:
            length_km: L in the correlation exp(-d^2 / 2 L^2).
        """
        variance = np.exp(-0.5 * (self.wavenumbers * length_km) ** 2)
        return np.sqrt(variance / variance.sum())

    @abstractmethod
    def __call__(self, coefficients: Floats) -> Floats:
        """Synthesise fields [..., column] from coefficients [..., size]."""

    @abstractmethod
    def adjoint(self, fields: Floats) -> Floats:
        """Apply the transpose, from [..., column] to [..., size]. This is not the inverse transform."""

    def to_nodes(self, coefficients: Floats) -> Floats:
        """Synthesise fields [node, field] from coefficients [size, field], as a new array in C order."""
        return np.ascontiguousarray(self(coefficients.T).T)

    def from_nodes(self, fields: Floats) -> Floats:
        """Apply the transpose of `to_nodes`."""
        return self.adjoint(fields.T).T


def build_spectral_basis(grid: Grid, shortest_km: float, longest_km: float | None = None) -> SpectralBasis:
    """Build the spectral basis that a range of correlation length scales needs, as far as a grid resolves it.

    Args:
        grid: One that goes around the Earth gets spherical harmonics, a ring Hartley waves, and a region plane waves.
        shortest_km: The shortest length scale, which sets the truncation.
        longest_km: The longest, which sets the margin between a region and its periodic image. By default, the
            shortest.
    """
    max_wavenumber = min(_MAX_KL / shortest_km, _max_wavenumber(grid))
    if isinstance(grid, GlobalGrid):
        return _SphericalHarmonics(grid, max_wavenumber)
    if grid.closure:
        latitude, longitude = (degrees.reshape(grid.shape) for degrees in grid.locations())
        if has_axes(latitude, longitude):
            return _SphericalHarmonics(GlobalGrid(latitude[:, 0], longitude[0]), max_wavenumber)
        return _InterpolatedHarmonics(grid, max_wavenumber)
    if isinstance(grid, Ring):
        return _RingWaves(grid, max_wavenumber)
    return _PlaneWaves(grid, max_wavenumber, _MARGIN * (longest_km or shortest_km))


def min_length_scale_km(grid: Grid) -> float:
    """Return the shortest correlation length scale that the grid resolves to 5 %."""
    return _RESOLVED_KL / _max_wavenumber(grid)


def _max_wavenumber(grid: Grid) -> float:
    """In two dimensions, a wave of three grid lengths, as in a spectral model."""
    if isinstance(grid, GlobalGrid):
        return (min(grid.closure.period, 2 * len(grid.latitude)) + 2) // 3 / grid.radius_km
    if isinstance(grid, Ring):
        return np.pi / SPACING_KM
    return float(2 * np.pi / (3 * max(grid.median_spacings_km())))


def _sines_and_cosines(angles: Floats, count: int) -> tuple[Floats, Floats]:
    """Wavenumbers 0, 1, 1, 2, 2 and so on, and those waves as [wave, point]."""
    numbers = (np.arange(2 * count + 1) + 1) // 2
    phase = numbers[:, None] * angles
    waves = np.sqrt(2) * np.where(np.arange(len(numbers))[:, None] % 2, np.cos(phase), np.sin(phase))
    waves[0] = 1
    return numbers.astype(float), waves


class _SphericalHarmonics(SpectralBasis):
    def __init__(self, grid: GlobalGrid, max_wavenumber: float) -> None:
        truncation = max(math.ceil(max_wavenumber * grid.radius_km - 1e-9) - 1, 1)
        orders, self._zonal = _sines_and_cosines(np.radians(grid.longitude), truncation)
        colatitude = np.radians(90 - grid.latitude)
        rows = [sph_legendre_p_all(truncation, truncation, angle)[0, :, : truncation + 1].T for angle in colatitude]
        self._legendre = np.sqrt(4 * np.pi) * np.stack(rows, axis=-1)[orders.astype(int)]  # [wave, degree, row]
        self._waves, self._degrees = np.nonzero(orders[:, None] <= np.arange(truncation + 1))
        self.wavenumbers = np.sqrt(self._degrees * (self._degrees + 1.0)) / grid.radius_km
        self.interpolation = sparse.eye_array(math.prod(grid.shape), format="csr")

    def __call__(self, coefficients: Floats) -> Floats:
        flat, (waves, degrees, _) = coefficients.reshape(-1, self.size), self._legendre.shape
        triangle = np.zeros((waves, degrees, len(flat)))
        triangle[self._waves, self._degrees] = flat.T
        by_row = triangle.transpose(0, 2, 1) @ self._legendre
        return (by_row.reshape(waves, -1).T @ self._zonal).reshape(*coefficients.shape[:-1], -1)

    def adjoint(self, fields: Floats) -> Floats:
        waves, _, rows = self._legendre.shape
        by_row = (self._zonal @ fields.reshape(-1, self._zonal.shape[1]).T).reshape(waves, -1, rows)
        triangle = self._legendre @ by_row.transpose(0, 2, 1)
        return triangle[self._waves, self._degrees].T.reshape(*fields.shape[:-1], -1)


class _InterpolatedHarmonics(SpectralBasis):
    """Spherical harmonics for a curved mesh, summed on a latitude-longitude lattice and interpolated cubically."""

    def __init__(self, grid: Grid, max_wavenumber: float) -> None:
        (latitude, longitude), rows = grid.locations(), max(math.ceil(np.pi * grid.radius_km * max_wavenumber), 4)
        step, offsets = 180 / rows, np.arange(-1, 3)
        (row, down), (column, across) = np.divmod((latitude + 90) / step - 0.5, 1), np.divmod(longitude / step, 1)
        row, column = row.astype(int)[:, None, None] + offsets[:, None], column.astype(int)[:, None, None] + offsets
        column = (column + rows * ((row < 0) | (row >= rows))) % (2 * rows)  # beyond a pole lies the opposite meridian
        row = np.minimum(np.maximum(row, -1 - row), 2 * rows - 1 - row)
        lattice = GlobalGrid((np.arange(row.min(), row.max() + 1) + 0.5) * step - 90, np.arange(2 * rows) * step)
        self._harmonics = _SphericalHarmonics(lattice, max_wavenumber)
        self.wavenumbers = self._harmonics.wavenumbers
        weights = _catmull_rom(down)[:, :, None] * _catmull_rom(across)[:, None, :]
        entries = weights.ravel(), ((row - row.min()) * 2 * rows + column).ravel(), 16 * np.arange(len(row) + 1)
        self.interpolation = sparse.csr_array(entries, (len(row), math.prod(lattice.shape)))

    def __call__(self, coefficients: Floats) -> Floats:
        on_nodes = self.to_nodes(coefficients.reshape(-1, self.size).T)
        return (self.interpolation @ on_nodes).T.reshape(*coefficients.shape[:-1], -1)

    def adjoint(self, fields: Floats) -> Floats:
        on_nodes = self.interpolation.T @ fields.reshape(-1, fields.shape[-1]).T
        return self.from_nodes(on_nodes).T.reshape(*fields.shape[:-1], -1)

    def to_nodes(self, coefficients: Floats) -> Floats:
        return self._harmonics.to_nodes(coefficients)

    def from_nodes(self, fields: Floats) -> Floats:
        return self._harmonics.from_nodes(fields)


class _RingWaves(SpectralBasis):
    """Hartley's waves cos + sin, which are their own transpose. Wavenumbers k and -k share an amplitude."""

    def __init__(self, grid: Ring, max_wavenumber: float) -> None:
        wavenumbers = np.abs(np.fft.fftfreq(grid.size, SPACING_KM / (2 * np.pi)))
        self._points, self._kept = grid.size, np.flatnonzero(wavenumbers <= max_wavenumber * (1 + 1e-9))
        self.wavenumbers = wavenumbers[self._kept]
        self.interpolation = sparse.eye_array(grid.size, format="csr")

    def __call__(self, coefficients: Floats) -> Floats:
        padded = np.zeros((*coefficients.shape[:-1], self._points))
        padded[..., self._kept] = coefficients
        return self._hartley(padded)

    def adjoint(self, fields: Floats) -> Floats:
        return self._hartley(fields)[..., self._kept]

    @staticmethod
    def _hartley(values: Floats) -> Floats:
        spectrum = np.fft.fft(values)
        return spectrum.real - spectrum.imag


class _PlaneWaves(SpectralBasis):
    """Waves on an equidistant map around the region's centre, whatever its own projection.

    They are summed on a regular lattice and interpolated cubically, so the cost is linear in the number of columns.
    """

    def __init__(self, grid: Grid, max_wavenumber: float, margin_km: float) -> None:
        step, numbers, self._axes, indices, weights = 1.2 / max_wavenumber, [], [], [], []
        for km in _project_equidistant(grid):
            period = np.ptp(km) + margin_km
            node, share = np.divmod((km - km.min()) / step, 1)
            nodes = step * np.arange(int(node.max()) + 4)
            along, waves = _sines_and_cosines(
                2 * np.pi * nodes / period, math.ceil(max_wavenumber * period / (2 * np.pi))
            )
            numbers.append(2 * np.pi * along / period)
            self._axes.append(waves)
            indices.append(node.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32))
            weights.append(_catmull_rom(share))
        self.wavenumbers = np.hypot(numbers[0][:, None], numbers[1]).ravel()
        (down, across), count = (axis.shape[1] for axis in self._axes), len(indices[0])
        corners = (indices[0][:, :, None] * across + indices[1][:, None, :]).ravel()
        products = (weights[0][:, :, None] * weights[1][:, None, :]).ravel()
        self.interpolation = sparse.csr_array((products, corners, 16 * np.arange(count + 1)), (count, down * across))

    def __call__(self, coefficients: Floats) -> Floats:
        first, second = self._axes
        lattice = first.T @ coefficients.reshape(-1, len(first), len(second)) @ second
        return (self.interpolation @ lattice.reshape(len(lattice), -1).T).T.reshape(*coefficients.shape[:-1], -1)

    def adjoint(self, fields: Floats) -> Floats:
        first, second = self._axes
        lattice = (self.interpolation.T @ fields.reshape(-1, fields.shape[-1]).T).T
        return (first @ lattice.reshape(-1, first.shape[1], second.shape[1]) @ second.T).reshape(*fields.shape[:-1], -1)

    def to_nodes(self, coefficients: Floats) -> Floats:
        (first, second), count = self._axes, coefficients.shape[1]
        across = second.T @ np.ascontiguousarray(coefficients).reshape(len(first), len(second), count)
        return (first.T @ across.reshape(len(first), -1)).reshape(-1, count)

    def from_nodes(self, fields: Floats) -> Floats:
        (first, second), count = self._axes, fields.shape[1]
        across = (first @ fields.reshape(first.shape[1], -1)).reshape(len(first), -1, count)
        return (second @ across).reshape(-1, count)


def _project_equidistant(grid: Grid) -> Floats:
    """Positions [2, column] in km. Distances are within 2 % up to 2,000 km from the centre, and 7 % up to 4,000."""
    points = grid.positions(*grid.locations()) / grid.radius_km
    centre = points.mean(axis=0) / np.linalg.norm(points.mean(axis=0))
    first = np.cross(centre, points[grid.shape[1] - 1] - points[0])
    first /= np.linalg.norm(first)
    arc = np.arccos(np.clip(points @ centre, -1, 1))
    return grid.radius_km * np.stack([points @ first, points @ np.cross(first, centre)]) / np.sinc(arc / np.pi)


def _catmull_rom(share: Floats) -> Floats:
    """The weights of four nodes, for points between the middle two."""
    cubic = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
    return np.einsum("np,pc->nc", share[:, None] ** np.arange(4), cubic)
