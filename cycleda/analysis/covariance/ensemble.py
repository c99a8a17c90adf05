"""The extended control variable (Lorenc 2003): dx = sum_k alpha_k x'_k, with smooth fields alpha_k.

That is the square root of C o P, the ensemble covariance times a correlation C that is Gaussian in distance and in
ln(sigma).
"""

import numpy as np

from cycleda.analysis.covariance.static import remembered_modes
from cycleda.analysis.covariance.vertical import vertical_sqrt
from cycleda.analysis.letkf.simd import compiled
from cycleda.analysis.state_layout import StateLayout
from cycleda.grids.base import Floats


class EnsembleSqrt:
    """`perturbations` are [member, row, column], scaled so that their squares sum to the variance."""

    def __init__(self, perturbations: Floats, layout: StateLayout, sigma_km: float, sigma_ln_p: float | None) -> None:
        self._perturbations, self._levels = perturbations, layout.levels()
        self._modes = remembered_modes(layout.grid, sigma_km, sigma_km)
        self._amplitudes = self._modes.amplitudes(sigma_km)
        self._vertical = vertical_sqrt(np.log(layout.sigma) / (sigma_ln_p or np.inf), 1e-3)
        self._shape = len(perturbations), self._vertical.shape[1], self._modes.size
        self.size = int(np.prod(self._shape))

    def __call__(self, control: Floats) -> Floats:
        increment = np.zeros(self._perturbations.shape[1:])
        for member, coefficients in zip(self._perturbations, control.reshape(self._shape), strict=True):
            _add_products(
                increment, member, self._vertical @ self._modes(coefficients * self._amplitudes), self._levels
            )
        return increment

    def adjoint(self, increment: Floats) -> Floats:
        control, alpha = np.empty(self._shape), np.empty((len(self._vertical), increment.shape[1]))
        increment = np.ascontiguousarray(increment)
        for member, coefficients in zip(self._perturbations, control, strict=True):
            _sum_by_level(increment, member, alpha, self._levels)
            coefficients[:] = self._modes.adjoint(self._vertical.T @ alpha) * self._amplitudes
        return control.ravel()


@compiled
def _add_products(increment: Floats, member: Floats, alpha: Floats, levels: np.ndarray) -> None:
    for row in range(len(levels)):
        total, own, weight = increment[row], member[row], alpha[levels[row]]
        for column in range(len(total)):
            total[column] += weight[column] * own[column]


@compiled
def _sum_by_level(increment: Floats, member: Floats, alpha: Floats, levels: np.ndarray) -> None:
    alpha[:] = 0
    for row in range(len(levels)):
        total, own, weight = alpha[levels[row]], member[row], increment[row]
        for column in range(len(total)):
            total[column] += weight[column] * own[column]
