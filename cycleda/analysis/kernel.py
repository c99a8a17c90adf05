"""The compiled LETKF (Hunt et al. 2007): one small ensemble transform for each grid point.

With k members, S = R^-1/2 Y / sqrt(k - 1), d = R^-1/2 (y - mean(Y)) / sqrt(k - 1) and A = I + S'S, a point's
perturbations X become X A^-1/2 and its mean moves by X A^-1 S'd. Localization scales R^-1.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from cycleda.analysis.neighbours import Cells, bin_points, within
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats

CUT_OFF = 2 * np.sqrt(10 / 3)
_CHUNK = 64
_WORST_CONDITION = 1e5


class Reach(NamedTuple):
    """The localization. Positions are Cartesian; with a radius, distances are arcs on that sphere."""

    sigma: float
    vertical_sigma: float = np.inf
    radius: float = 0.0
    gaspari_cohn: bool = False


class Innovations(NamedTuple):
    perturbations: Floats  # S, [observation, member]
    departures: Floats  # d
    positions: Floats
    heights: Floats  # in the unit of `vertical_sigma`; NaN reaches every level


def innovations(equivalents: Floats, values: Floats, errors: Floats, positions: Floats, heights: Floats) -> Innovations:
    """Scale observations and their equivalents [member, observation] for the kernel."""
    mean, scale = equivalents.mean(axis=0), errors * np.sqrt(len(equivalents) - 1)
    parts = (((equivalents - mean) / scale).T, (values - mean) / scale, positions, heights)
    return Innovations(*(np.array(part, dtype=float, order="C") for part in parts))


def update(state: Floats, positions: Floats, heights: Floats, seen: Innovations, reach: Reach, threads: int) -> None:
    """Analyse state[column, level, variable, member] in place. The result does not depend on `threads`."""
    if not len(seen.departures):
        return
    distance = CUT_OFF * reach.sigma
    if reach.radius:
        distance = (
            2 * reach.radius * np.sin(distance / (2 * reach.radius)) if distance < np.pi * reach.radius else np.inf
        )
    cells = bin_points(seen.positions, distance)
    positions, heights = np.array(positions, dtype=float, order="C"), np.array(heights, dtype=float, order="C")

    def chunk(first: int) -> None:
        part = slice(first, first + _CHUNK)
        _update_columns(state[part], positions[part], heights[part], seen, cells, reach)

    with single_threaded_blas():
        if threads == 1 or len(state) <= _CHUNK:
            _update_columns(state, positions, heights, seen, cells, reach)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(chunk, range(0, len(state), _CHUNK)))


@njit(cache=True, nogil=True)
def _update_columns(
    state: Floats, positions: Floats, heights: Floats, seen: Innovations, cells: Cells, reach: Reach
) -> None:
    count, members = seen.perturbations.shape
    near: NDArray[np.int64] = np.empty(count, np.int64)
    horizontal, s, d = np.empty(count), np.empty((count, members)), np.empty(count)
    for column in range(len(state)):
        found = within(cells, positions[column], near, horizontal)
        for i in range(found):
            distance = horizontal[i]
            if reach.radius:
                distance = 2 * reach.radius * np.arcsin(min(distance / (2 * reach.radius), 1.0))
            horizontal[i] = _taper(distance / reach.sigma, reach.gaspari_cohn)
        for level in range(state.shape[1]):
            used = 0
            for i in range(found):
                j, weight = near[i], horizontal[i]
                gap = abs(seen.heights[j] - heights[column, level]) / reach.vertical_sigma
                if gap > 0:
                    weight *= _taper(gap, reach.gaspari_cohn)
                if weight > 0:
                    root = np.sqrt(weight)
                    for member in range(members):
                        s[used, member] = root * seen.perturbations[j, member]
                    d[used] = root * seen.departures[j]
                    used += 1
            if used:
                _transform(state[column, level], s[:used], d[:used])


@njit(cache=True, nogil=True)
def _taper(sigmas: float, gaspari_cohn: bool) -> float:
    if sigmas >= CUT_OFF:
        return 0.0
    if not gaspari_cohn:
        return np.exp(-0.5 * sigmas * sigmas)
    r = 2 * sigmas / CUT_OFF
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    return (2 - r) ** 4 * (r * r + 2 * r - 0.5) / (12 * r)


@njit(cache=True, nogil=True)
def _transform(x: Floats, s: Floats, d: Floats) -> None:
    """Update x[variable, member] in place."""
    mean = (x.sum(axis=1) / x.shape[1]).reshape(-1, 1)
    spread = x - mean
    converged = False
    if 4 * len(s) > s.shape[1]:
        root, converged = _inverse_root(s.T @ s)
    if converged:
        shift, scaled = root @ (root @ (d @ s)), spread @ root
    else:  # few or very precise observations: with S = U diag(g) V', A^-1/2 = I + V ((1 + g^2)^-1/2 - 1) V'
        u, g, vt = np.linalg.svd(s, full_matrices=False)
        u, vt = np.ascontiguousarray(u), np.ascontiguousarray(vt)
        shift = (g / (1 + g * g) * (d @ u)) @ vt
        scaled = spread + ((spread @ vt.T) * (1 / np.sqrt(1 + g * g) - 1)) @ vt
    x[:] = mean + (spread @ shift).reshape(-1, 1) + scaled


@njit(cache=True, nogil=True)
def _inverse_root(gram: Floats) -> tuple[Floats, bool]:
    """(I + gram)^-1/2 by coupled Newton-Schulz steps, each scaled for the known range of the eigenvalues."""
    identity = np.eye(len(gram))
    largest = 1 + np.sqrt(np.sum(gram * gram))
    if not largest < _WORST_CONDITION:
        return identity, False
    y, z, low = (identity + gram) / largest, identity, 1 / np.sqrt(largest)
    product = y
    while low < 1 - 1e-14:
        scale = np.sqrt(3 / (1 + low + low * low))
        step = 1.5 * scale * identity - 0.5 * scale**3 * product
        y, z = y @ step, step @ z
        product = z @ y
        low = 0.5 * scale * low * (3 - (scale * low) ** 2)
    return z / np.sqrt(largest), np.abs(product - identity).max() < 1e-10
