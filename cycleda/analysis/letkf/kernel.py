"""The LETKF over many points: search, localize, transform, and fall back where a transform fails."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.letkf.localization import CUT_OFF, Nearby, Places, Reach, choose, find_neighbours, nearby_buffers
from cycleda.analysis.letkf.neighbours import Cells, Indices, bin_points, cell_keys
from cycleda.analysis.letkf.simd import compiled, padded, scale_row
from cycleda.analysis.letkf.transform import Workspace, transform, transform_by_svd, workspace
from cycleda.base.errors import RunError
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats


class Innovations(NamedTuple):
    perturbations: Floats  # S, flat, with a padded row for each observation
    departures: Floats  # d
    variances: Floats  # the diagonal of S S'


class Points(NamedTuple):
    """Columns of points. All but the positions [column, axis] are [column, level]."""

    positions: Floats
    heights: Floats
    sigmas: Floats
    inflation: Floats  # a factor on the background covariance, wherever an observation is in reach

    def part(self, columns: slice | Indices) -> "Points":
        return Points(*(np.array(array[columns], dtype=float, order="C") for array in self))


class _Progress(NamedTuple):
    keys: Indices
    pending: NDArray[np.bool_]
    sums: Floats


def innovations(equivalents: Floats, values: Floats, errors: Floats) -> Innovations:
    """Scale observations and their equivalents [member, observation]."""
    members, rows = len(equivalents), np.array(equivalents.T, dtype=float, order="C")
    mean, scale = rows.mean(axis=1), errors * math.sqrt(members - 1)
    s = np.zeros((len(rows), padded(members)))
    with np.errstate(over="ignore"):  # the solver reports it
        rows -= mean[:, None]
        np.divide(rows, scale[:, None], out=s[:, :members])
        return Innovations(s.ravel(), (values - mean) / scale, np.square(s).sum(axis=1))


class Solver:
    """A set of observations, ready to analyse any points whose sigma is at most `widest`. Threads may share it."""

    def __init__(self, seen: Innovations, places: Places, reach: Reach, widest: float, precision: str) -> None:
        self.reach, self.places = reach, Places(*(np.array(part, dtype=float, order="C") for part in places))
        distance = reach.chord(CUT_OFF * widest)
        self.cells = bin_points(self.places.positions, distance, reach.radius or np.abs(places.positions).max())
        with np.errstate(over="ignore"):
            self._attempts = [seen._replace(perturbations=seen.perturbations.astype(precision, copy=False))]
        if precision != "float64":
            self._attempts.append(seen)

    def update(self, state: Floats, points: Points) -> Floats:
        """Analyse state[column, level, variable, member] in place.

        Return each point's weighted sums of 1, d^2 / r and the ensemble's variance / r, as [column, level, 3].
        """
        shape, count = state.shape[:2], len(self.places.heights)
        progress = _Progress(cell_keys(points.positions, self.cells.width), np.ones(shape, bool), np.zeros((*shape, 3)))
        near = nearby_buffers(count)
        for seen in self._attempts:
            work = workspace(state.shape[3], state.shape[2], count, seen.perturbations.dtype)
            _update(state, points, progress, seen, (self.cells, self.places, self.reach), (near, work))
            if not progress.pending.any():
                return progress.sums
        for column, level in np.argwhere(progress.pending):
            position = points.positions[column]
            found = find_neighbours(self.cells, position, progress.keys[column], self.places, self.reach, near)
            used = choose(near, found, points.heights[column, level], points.sigmas[column, level], self.reach)
            factor = math.sqrt(points.inflation[column, level])
            state[column, level] = self._fall_back(state[column, level], near, used, factor, position)
        return progress.sums

    def weights(self, members: int, points: Points) -> tuple[Floats, Floats]:
        """The matrices W [column, level, k, k] for which the analysis is x W, and the sums that `update` returns."""
        weights = np.tile(np.eye(members), (*points.heights.shape, 1, 1))
        return weights, self.update(weights, points)

    def _fall_back(self, x: Floats, near: Nearby, used: int, factor: float, position: Floats) -> Floats:
        seen, rows, roots = self._attempts[-1], near.chosen[:used], near.roots[:used]
        s = seen.perturbations.reshape(len(seen.departures), -1)[rows, : x.shape[1]]
        with np.errstate(all="ignore"):
            s, d = factor * roots[:, None] * s, roots * seen.departures[rows]
            try:
                if np.isfinite(s).all() and np.isfinite(analysis := transform_by_svd(x, s, d, factor)).all():
                    return analysis
            except np.linalg.LinAlgError:
                pass
        raise RunError(
            f"the LETKF has no finite solution at position {position.round(3).tolist()}. "
            f"Look for absurd values or errors among the {used} observations in reach"
        )


def in_chunks(function: Callable[[slice], None], count: int, size: int, threads: int) -> None:
    """Call a function on consecutive slices of range(count)."""
    chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    with single_threaded_blas():
        if threads == 1 or len(chunks) == 1:
            for chunk in chunks:
                function(chunk)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(function, chunks))


@compiled
def _update(
    state: Floats,
    points: Points,
    progress: _Progress,
    seen: Innovations,
    search: tuple[Cells, Places, Reach],
    buffers: tuple[Nearby, Workspace],
) -> None:
    (cells, places, reach), (near, work), members = search, buffers, state.shape[3]
    side = padded(members)
    for column in range(len(state)):
        found = find_neighbours(cells, points.positions[column], progress.keys[column], places, reach, near)
        for level in range(state.shape[1]):
            if not progress.pending[column, level]:
                continue
            count = choose(near, found, points.heights[column, level], points.sigmas[column, level], reach)
            factor, weight, misfit, variance = math.sqrt(points.inflation[column, level]), 0.0, 0.0, 0.0
            for i in range(count):
                j, root = near.chosen[i], near.roots[i]
                scale_row(work.s, i * side, seen.perturbations, j * side, side, factor * root, False)
                work.d[i] = departure = root * seen.departures[j]
                weight += root * root
                misfit += departure * departure
                variance += root * root * seen.variances[j]
            sums = progress.sums[column, level]
            sums[0], sums[1], sums[2] = weight, misfit * (members - 1), variance
            solved = count == 0 or (misfit < 1e30 and transform(state[column, level], count, factor, work))
            progress.pending[column, level] = not solved
