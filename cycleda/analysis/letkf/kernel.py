"""The LETKF over many points: search, localize, transform, and fall back where a transform fails."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.letkf.localization import CUT_OFF, Nearby, Sites, Taper, find_neighbours, localize, make_nearby
from cycleda.analysis.letkf.neighbours import Cells, Indices, bin_points, cell_keys
from cycleda.analysis.letkf.numba_internals import scale_row
from cycleda.analysis.letkf.simd import compiled, empty_aligned, padded
from cycleda.analysis.letkf.transform import Workspace, make_workspace, transform, transform_by_svd
from cycleda.base.errors import RunError
from cycleda.grids.base import Floats


class Innovations(NamedTuple):
    """The observations' side of the LETKF, scaled by their errors but not yet localized.

    Attributes:
        perturbations: S = R^-1/2 Y / sqrt(k - 1), [observation, padded members], flat.
        departures: d = R^-1/2 (y - mean H(x)) / sqrt(k - 1), [observation].
        variances: The diagonal of S S', which is the ensemble's variance over the error's, [observation].
    """

    perturbations: Floats
    departures: Floats
    variances: Floats


class Points(NamedTuple):
    """The columns of points to analyse. All but the positions are [column, level].

    Attributes:
        positions: Cartesian coordinates, [column, axis].
        heights: The vertical coordinate, as for the observations. NaN turns vertical localization off.
        sigmas: The horizontal width of the localization, in the unit of the positions.
        inflation: A factor on the background covariance, wherever an observation is in reach.
    """

    positions: Floats
    heights: Floats
    sigmas: Floats
    inflation: Floats

    def part(self, columns: slice | Indices) -> "Points":
        """Return a contiguous float64 copy of some columns, as the compiled code needs it."""
        return Points(*(np.array(array[columns], dtype=float, order="C") for array in self))


class _Progress(NamedTuple):
    keys: Indices
    pending: NDArray[np.bool_]
    sums: Floats


def scale_innovations(equivalents: Floats, values: Floats, errors: Floats) -> Innovations:
    """Form S and d from the observations and the members' equivalents.

    Args:
        equivalents: H(x) of each member, [member, observation].
        values: The observed values, [observation].
        errors: The standard deviations of their errors, [observation], in the same units.
    """
    members, rows = len(equivalents), np.array(equivalents.T, dtype=float, order="C")
    mean, scale = rows.mean(axis=1), errors * math.sqrt(members - 1)
    s = np.zeros((len(rows), padded(members)))
    with np.errstate(over="ignore"):  # the solver reports it
        rows -= mean[:, None]
        np.divide(rows, scale[:, None], out=s[:, :members])
        return Innovations(s.ravel(), (values - mean) / scale, np.square(s).sum(axis=1))


class Solver:
    """A set of observations, ready to analyse any points. Threads may share it.

    A point that fails in float32 is tried in float64, and one that fails there is solved by an SVD.

    Args:
        scaled: S and d.
        places: Where the observations are.
        reach: How they are localized.
        max_sigma: The largest horizontal sigma of any point, times the largest horizontal factor.
        precision: "float64" or "float32", the type of the matrix products.
    """

    def __init__(self, scaled: Innovations, places: Sites, reach: Taper, max_sigma: float, precision: str) -> None:
        self.reach, self.places = reach, Sites(*(np.array(part, dtype=float, order="C") for part in places))
        distance = reach.chord(CUT_OFF * max_sigma)
        self.cells = bin_points(self.places.positions, distance, reach.radius or np.abs(places.positions).max())
        aligned = empty_aligned(scaled.perturbations.size, precision)
        with np.errstate(over="ignore"):
            aligned[:] = scaled.perturbations
        self._by_precision = [scaled._replace(perturbations=aligned)]
        if precision != "float64":
            self._by_precision.append(scaled)

    def update(self, state: Floats, points: Points) -> Floats:
        """Replace the background by the analysis at some points.

        Args:
            state: The members' values, [column, level, variable, member], contiguous float64, updated in place. The
                identity matrix becomes the weights W for which the analysis is x W.
            points: Where those columns are.

        Returns:
            What adaptive inflation needs, [column, level, 3]: each point's sums over its observations of 1, of the
            squared departure over r, and of the ensemble's variance over r, each times the localization weight.

        Raises:
            RunError: A point has no finite solution.
        """
        shape, count = state.shape[:2], len(self.places.heights)
        progress = _Progress(cell_keys(points.positions, self.cells.width), np.ones(shape, bool), np.zeros((*shape, 3)))
        near = make_nearby(count)
        for scaled in self._by_precision:
            work = make_workspace(state.shape[3], state.shape[2], count, scaled.perturbations.dtype)
            _update_columns(state, points, progress, scaled, (self.cells, self.places, self.reach), (near, work))
            if not progress.pending.any():
                return progress.sums
        for column, level in np.argwhere(progress.pending):
            position = points.positions[column]
            found = find_neighbours(self.cells, position, progress.keys[column], self.places, self.reach, near)
            used = localize(near, found, points.heights[column, level], points.sigmas[column, level], self.reach)
            factor = math.sqrt(points.inflation[column, level])
            state[column, level] = self._solve_by_svd(state[column, level], near, used, factor, position)
        return progress.sums

    def _solve_by_svd(self, x: Floats, near: Nearby, used: int, factor: float, position: Floats) -> Floats:
        scaled, rows, roots = self._by_precision[-1], near.chosen[:used], near.roots[:used]
        s = scaled.perturbations.reshape(len(scaled.departures), -1)[rows, : x.shape[1]]
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            s, d = factor * roots[:, None] * s, roots * scaled.departures[rows]
            if np.isfinite(s).all() and np.isfinite(analysis := transform_by_svd(x, s, d, factor)).all():
                return analysis
        raise RunError(
            f"the LETKF has no finite solution at position {position.round(3).tolist()}. "
            f"Look for absurd values or errors among the {used} observations in reach"
        )


@compiled
def _update_columns(
    state: Floats,
    points: Points,
    progress: _Progress,
    scaled: Innovations,
    search: tuple[Cells, Sites, Taper],
    buffers: tuple[Nearby, Workspace],
) -> None:
    (cells, places, reach), (near, work), members = search, buffers, state.shape[3]
    side = padded(members)
    for column in range(len(state)):
        found = find_neighbours(cells, points.positions[column], progress.keys[column], places, reach, near)
        for level in range(state.shape[1]):
            if not progress.pending[column, level]:
                continue
            count = localize(near, found, points.heights[column, level], points.sigmas[column, level], reach)
            factor, weight, misfit, variance = math.sqrt(points.inflation[column, level]), 0.0, 0.0, 0.0
            for i in range(count):
                j, root = near.chosen[i], near.roots[i]
                scale_row(work.s, i * side, scaled.perturbations, j * side, side, factor * root, False)
                work.d[i] = departure = root * scaled.departures[j]
                weight += root * root
                misfit += departure * departure
                variance += root * root * scaled.variances[j]
            sums = progress.sums[column, level]
            sums[0], sums[1], sums[2] = weight, misfit * (members - 1), variance
            solved = count == 0 or (misfit < 1e30 and transform(state[column, level], count, factor, work))
            progress.pending[column, level] = not solved
