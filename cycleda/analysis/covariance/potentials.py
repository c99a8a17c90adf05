"""The stream function and velocity potential of a wind, by least squares."""

from functools import reduce
from itertools import islice

import numpy as np
from scipy import sparse

from cycleda.analysis.variational.solver import conjugate_gradients
from cycleda.grids.base import Floats, Grid
from cycleda.grids.derivatives import gradient_operator
from cycleda.grids.modes import build_spectral_basis, min_length_scale_km

_ITERATIONS = 25
_RIDGE = 1e-4
_MIN_COLUMNS_PER_NODE = 2  # from which the normal equations are cheaper as one matrix on the nodes


class PotentialFit:
    """Finds the psi and chi whose wind, k x grad psi + grad chi, best fits a given one.

    Both are sums of waves down to about a sixtieth of the domain. In a region, flow that could be either goes mostly to
    psi.
    """

    def __init__(self, grid: Grid) -> None:
        extent, gradient = extent_km(grid), gradient_operator(grid)
        self._modes = modes = build_spectral_basis(grid, max(min_length_scale_km(grid) / 2, extent / 60), extent / 10)
        scale = np.divide(1e3, modes.wavenumbers, out=np.zeros(modes.size), where=modes.wavenumbers > 0)
        self._prior = np.multiply.outer([1, 0.4], scale)[..., None]
        to_columns = sparse.block_diag([modes.interpolation] * 2, format="csr")
        to_wind = sparse.block_array([[-gradient.north, gradient.east], [gradient.east, gradient.north]], format="csr")
        area = sparse.diags_array(np.tile(grid.area_weights(), 2), format="csr")
        self._adjoint = [(area @ to_wind).T.tocsr(), to_columns.T]
        self._normal = [to_columns, to_wind, *self._adjoint]
        if to_columns.shape[0] >= _MIN_COLUMNS_PER_NODE * to_columns.shape[1]:
            weighted = area.sqrt() @ to_wind @ to_columns
            self._normal = [weighted.T.tocsr() @ weighted]

    def fit(self, wind: Floats) -> Floats:
        """Return the coefficients [2, wave, level] of psi and chi, for u and v as [2, level, column] in m/s."""

        def hessian(control: Floats) -> Floats:
            on_nodes = np.concatenate([self._modes.to_nodes(one) for one in self._prior * control])
            return self._to_control(self._normal, on_nodes) + _RIDGE * control

        downhill = self._to_control(self._adjoint, wind.transpose(0, 2, 1).reshape(-1, wind.shape[1]))
        for control, _ in islice(conjugate_gradients(hessian, downhill), _ITERATIONS):  # noqa: B007
            pass
        return self._prior * control

    def synthesise(self, coefficients: Floats) -> Floats:
        """Turn the result of `fit` into psi and chi as [2, level, column], in m2/s."""
        return self._modes(coefficients.transpose(0, 2, 1))

    def _to_control(self, matrices: list[sparse.sparray], fields: Floats) -> Floats:
        on_nodes = reduce(lambda values, matrix: matrix @ values, matrices, fields)
        return self._prior * np.stack([self._modes.from_nodes(half) for half in np.split(on_nodes, 2)])


def extent_km(grid: Grid) -> float:
    """Return the greatest distance from the grid's first column to another."""
    points = grid.positions(*grid.locations())
    return float(
        2 * grid.radius_km * np.arcsin(min(np.linalg.norm(points - points[0], axis=1).max() / (2 * grid.radius_km), 1))
    )
