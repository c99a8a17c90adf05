"""The localized covariance of an ensemble, through the extended control variable (Lorenc 2003)."""

from functools import partial

import numpy as np
from scipy import sparse

from cycleda.analysis.covariance import kernels
from cycleda.analysis.covariance.kernels import BLOCK, Points, Stencils
from cycleda.analysis.covariance.localization import LocalizationSqrt
from cycleda.analysis.covariance.perturbations import EnsemblePerturbations
from cycleda.analysis.covariance.sqrt import Jacobians, Term
from cycleda.base.threads import in_threads
from cycleda.grids.base import Floats

_CHUNK_COLUMNS = 2048


class EnsembleSqrt:
    """The square root of C o P, where P is the ensemble's covariance and C a correlation that localizes it.

        dx(t) = sum_k alpha_k x'_k(t),    alpha_k = C^1/2 v_k

    The weights alpha do not change in time, so with perturbations at several times this is 4DEnVar (Liu et al. 2008).
    The ensemble is never held: `terms` keeps the perturbations at the points that H touches, and a whole increment is
    summed as the members are read.

    Args:
        perturbations: The x'_k.
        localization: C^1/2.
        threads: How many members are read, or columns summed, at once.
    """

    def __init__(self, perturbations: EnsemblePerturbations, localization: LocalizationSqrt, threads: int = 1) -> None:
        self._perturbations, self._localization, self._threads = perturbations, localization, threads
        self._shape = len(perturbations), *localization.shape
        self.size = int(np.prod(self._shape))

    def __call__(self, control: Floats, slot: int | None = None) -> Floats:
        localization, controls = self._localization, control.reshape(self._shape)
        increment, modes = np.zeros(self._perturbations.layout.shape), localization.modes

        def weighted(member: int, perturbation: Floats) -> tuple[Floats, Floats]:
            waves = localization.coefficients(controls[member : member + 1])[..., 0]
            return perturbation, modes.interpolation @ modes.to_nodes(waves)

        def add(members: list[tuple[Floats, Floats]], first: int) -> None:
            for perturbation, fields in members:
                alpha = localization.mixing @ fields[first : first + _CHUNK_COLUMNS].T
                kernels.add_products(increment, perturbation, alpha, localization.profile_of, first)

        for members in self._perturbations.in_batches(weighted, slot, self._threads):
            in_threads(partial(add, members), range(0, increment.shape[1], _CHUNK_COLUMNS), self._threads)
            del members  # before the next are read
        return increment

    def terms(self, jacobians: Jacobians) -> list[Term]:
        (rows, columns), count = self._perturbations.layout.shape, len(self._perturbations)
        joined = sparse.hstack(list(jacobians.values()), format="csr")
        slot_of, flat = np.divmod(joined.indices.astype(np.int64), rows * columns)
        keys, entries = np.unique(
            (flat % columns * rows + flat // columns) * len(jacobians) + slot_of, return_inverse=True
        )
        column, row, slot_of = np.unravel_index(keys, (columns, rows, len(jacobians)))
        jacobian = sparse.csr_array((joined.data, entries, joined.indptr), (joined.shape[0], len(keys)))
        touched, starts = np.unique(column, return_index=True)
        points = Points(np.append(starts, len(keys)), self._localization.profile_of[row].astype(np.int32))

        blocks = np.zeros((-(-count // BLOCK), len(keys), BLOCK), self._perturbations.dtype)
        for index, slot in enumerate(jacobians):
            own = np.flatnonzero(slot_of == index)
            values = self._perturbations.at_points(row[own], column[own], slot, self._threads)
            for member, at_points in enumerate(values):
                blocks[member // BLOCK, own, member % BLOCK] = at_points
        stencils = Stencils.of(self._localization.modes.interpolation[touched])
        return [
            self._term(min(BLOCK, count - BLOCK * index), block, stencils, points, jacobian)
            for index, block in enumerate(blocks)
        ]

    def _term(self, count: int, block: Floats, stencils: Stencils, points: Points, jacobian: sparse.csr_array) -> Term:
        localization, modes, transpose = self._localization, self._localization.modes, jacobian.T
        common, width = (stencils, points, localization.mixing, block), BLOCK * localization.mixing.shape[1]

        def forward(control: Floats) -> Floats:
            controls, values = np.zeros((BLOCK, *localization.shape)), np.empty(len(block))
            controls[:count] = control.reshape(count, *localization.shape)
            on_nodes = modes.to_nodes(localization.coefficients(controls).reshape(-1, width))
            kernels.weigh_members(*common, on_nodes, np.empty(width), values)
            return jacobian @ values

        def adjoint(departures: Floats) -> Floats:
            on_nodes = np.zeros((modes.interpolation.shape[1], width))
            kernels.weigh_members_adjoint(*common, on_nodes, np.empty(width), transpose @ departures)
            return localization.adjoint(modes.from_nodes(on_nodes).reshape(modes.size, -1, BLOCK))[:count].ravel()

        return Term(count * int(np.prod(localization.shape)), forward, adjoint)
