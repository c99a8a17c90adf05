"""Muto and Kotsuki's analysis: the LETKF on the amounts themselves, with an observation-number limit."""

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.letkf.kernel import Innovations, scale_innovations
from cycleda.analysis.letkf.localization import CUT_OFF
from cycleda.analysis.letkf.numba_internals import scale_row
from cycleda.analysis.letkf.simd import compiled, padded
from cycleda.analysis.letkf.transform import Workspace, make_workspace, transform, transform_by_svd
from cycleda.grids.base import Floats
from cycleda.precipitation.methods.base import Estimate, Gauges, Neighbours, normal_estimate
from cycleda.precipitation.settings import LetkfSettings

_TIE = 1 - 1e-9  # gauges as far as the first one that is left out are left out too, whatever the rounding


class Letkf:
    """Muto and Kotsuki's LETKF of daily amounts, with a limit on the number of gauges at each point.

      R_ii = error_factor ln(1 + max(y_i, 1))

    Each R_ii is divided by a Gaussian function of distance, whose scale shrinks where gauges are dense. The interval is
    that of the analysis ensemble's variance plus a gauge's error variance.
    """

    def __init__(self, settings: LetkfSettings, gauges: Gauges) -> None:
        self._settings, self.neighbours = settings, settings.gauges + 1
        self._innovations = scale_innovations(
            gauges.members.T, gauges.values, np.sqrt(self._error_variance(gauges.values))
        )

    def __call__(self, members: Floats, near: Neighbours) -> Estimate:
        roots, size = self._localization_roots(near), members.shape[1]
        counts, solved = (roots > 0).sum(axis=1), np.empty(len(members), bool)
        state, indices = np.array(members[:, None], dtype=float, order="C"), np.ascontiguousarray(near.indices)
        _update(
            state,
            (indices, roots, counts),
            self._innovations,
            make_workspace(size, 1, self.neighbours, np.float64),
            solved,
        )
        for point in np.flatnonzero(~solved):
            rows, weights = indices[point, : counts[point]], roots[point, : counts[point]]
            s = weights[:, None] * self._innovations.perturbations.reshape(-1, padded(size))[rows, :size]
            state[point] = transform_by_svd(state[point], s, weights * self._innovations.departures[rows], 1.0)
        mean = state[:, 0].mean(axis=1)
        return normal_estimate(mean, state[:, 0].var(axis=1, ddof=1) + self._error_variance(mean), counts)

    def _error_variance(self, amounts: Floats) -> Floats:
        """Their equation 2: ln(y + 1), and at least ln 2."""
        return self._settings.error_factor * np.log1p(np.maximum(amounts, 1))

    def _localization_roots(self, near: Neighbours) -> Floats:
        """Their equations 5 and 6. Where `gauges` or more lie within the radius, the cut-off moves to the next one."""
        limit, radius = self._settings.gauges, self._settings.radius_km
        last, following = near.distances[:, limit - 1], near.distances[:, limit]
        cut_off = np.where((last <= radius) & np.isfinite(following), following, radius)[:, None]
        distances = near.distances[:, :limit]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(distances < _TIE * cut_off, np.exp(-0.25 * (CUT_OFF * distances / cut_off) ** 2), 0.0)


@compiled
def _update(
    state: Floats,
    chosen: tuple[NDArray[np.intp], Floats, NDArray[np.intp]],
    observed: Innovations,
    work: Workspace,
    solved: NDArray[np.bool_],
) -> None:
    (indices, roots, counts), side = chosen, padded(state.shape[2])
    for point in range(len(state)):
        for i in range(counts[point]):
            gauge, root = indices[point, i], roots[point, i]
            scale_row(work.s, i * side, observed.perturbations, gauge * side, side, root, False)
            work.d[i] = root * observed.departures[gauge]
        solved[point] = counts[point] == 0 or transform(state[point], counts[point], 1.0, work)
