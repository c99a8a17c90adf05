"""Random fields that are Gaussian-correlated in space and AR(1) in time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import sph_legendre_p_all

from cycleda.grids.base import Floats, Grid
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid


@dataclass(frozen=True)
class Basis:
    """Turns `size` independent standard normal coefficients into a field of unit variance: [t, size] -> [t, *grid]."""

    size: int
    synthesise: Callable[[Floats], Floats]


def basis(grid: Grid, length_km: float) -> Basis:
    """The modes that give the correlation exp(-d^2 / 2 L^2), as far as the grid resolves it."""
    length = length_km / grid.radius_km
    if isinstance(grid, GlobalGrid):
        return _spherical_harmonics(tuple(grid.latitude), len(grid.longitude), length)
    if isinstance(grid, Ring):
        return _fourier_modes(grid.size, length)
    raise TypeError(f"there are no random patterns for a {type(grid).__name__}")


def evolve(coefficients: Floats, steps: int, step_over_tau: float, random: np.random.Generator) -> Floats:
    """The next values of c' = phi c + sqrt(1 - phi^2) noise, with phi = exp(-dt / tau), as [steps, size]."""
    phi = np.exp(-step_over_tau)
    series = np.sqrt(1 - phi**2) * random.standard_normal((steps, len(coefficients)))
    for step in range(steps):
        series[step] += phi * coefficients
        coefficients = series[step]
    return series


@lru_cache(maxsize=8)
def _spherical_harmonics(latitude: tuple[float, ...], longitudes: int, length: float) -> Basis:
    """Each harmonic of degree n >= 1 has a variance proportional to exp(-n (n + 1) L^2 / 2)."""
    truncation = (longitudes - 1) // 3
    degree = np.arange(truncation + 1)
    variance = np.exp(-degree * (degree + 1) * length**2 / 2) * (degree > 0)
    variance *= 4 * np.pi / np.sum((2 * degree + 1) * variance)
    legendre = sph_legendre_p_all(truncation, truncation, np.radians(90 - np.array(latitude)))[0, :, : truncation + 1]
    weighted = np.ascontiguousarray((legendre * np.sqrt(variance)[:, None, None]).transpose(1, 0, 2))
    weighted[1:] /= np.sqrt(2)  # the inverse transform counts each order m > 0 twice
    orders, degrees = np.triu_indices(truncation + 1)

    def synthesise(coefficients: Floats) -> Floats:
        triangle = np.zeros((truncation + 1, 2 * len(coefficients), truncation + 1))
        triangle[orders, :, degrees] = coefficients.reshape(-1, len(orders)).T
        fourier = np.einsum("mtn,mny->tym", triangle, weighted)  # no BLAS: its sums depend on the thread count
        return np.fft.irfft(fourier[0::2] + 1j * fourier[1::2], longitudes, norm="forward")

    return Basis(2 * len(orders), synthesise)


def _fourier_modes(points: int, length: float) -> Basis:
    """Wavenumber k >= 1 has a variance proportional to exp(-k^2 L^2 / 2)."""
    wavenumber = np.arange(1, (points + 1) // 2)
    variance = np.exp(-(wavenumber**2) * length**2 / 2)
    amplitude = np.sqrt(variance / variance.sum()) / 2

    def synthesise(coefficients: Floats) -> Floats:
        modes = (coefficients[:, 0::2] + 1j * coefficients[:, 1::2]) * amplitude
        return np.fft.irfft(np.pad(modes, ((0, 0), (1, 0))), points, norm="forward")

    return Basis(2 * len(wavenumber), synthesise)
