"""The correlation C that localizes an ensemble's covariance, and its square root.

C is Gaussian in distance and in ln(sigma). Each row of the state has its own two widths. Between rows whose widths
differ it is the product of their square roots, which keeps it positive semi-definite, with ones on its diagonal.
"""

from dataclasses import dataclass

import numpy as np

from cycleda.analysis.covariance.static import remembered_modes
from cycleda.analysis.covariance.vertical import vertical_sqrt
from cycleda.analysis.settings import AnalysisSettings, VariableLocalization
from cycleda.analysis.state_layout import StateLayout
from cycleda.grids.base import Floats
from cycleda.observations.operators import load_operators

WIDER_THAN_LETKF = 1.5  # weights on R cut an observation's reach less sharply than weights on B do
_NEGLIGIBLE = 1e-7  # of the largest eigenvalue


@dataclass(frozen=True)
class Widths:
    """The L of exp(-d^2 / 2 L^2) for each row of the state."""

    km: Floats
    ln_p: Floats
    """Infinite for no vertical localization."""


def localization_widths(settings: AnalysisSettings, layout: StateLayout, surface_pa: float) -> Widths:
    """Turn the LETKF's widths, by level and by observed variable, into widths by row of the state.

    `hybrid.sigma_km` and `hybrid.sigma_ln_p` replace the general ones. A state variable takes the widths of the
    observed variable of its name or, failing that, the narrowest of those that measure it (q takes those of rh).

    Args:
        settings: The analysis settings.
        layout: The state's.
        surface_pa: The mean surface pressure, which gives each level its pressure.
    """
    letkf, hybrid, rows = settings.localization, settings.hybrid, layout.shape[0]
    if hybrid.sigma_km:
        km = np.full(rows, hybrid.sigma_km)
    elif isinstance(letkf.sigma_km, dict):
        hpa, by_level = np.array(sorted(letkf.sigma_km.items())).T
        pressure = layout.vertical.pressure(np.array(surface_pa))[layout.levels()]
        km = WIDER_THAN_LETKF * np.interp(np.log(pressure), np.log(100 * hpa), by_level)
    else:
        km = np.full(rows, WIDER_THAN_LETKF * letkf.sigma_km)
    ln_p = np.full(rows, hybrid.sigma_ln_p or WIDER_THAN_LETKF * (letkf.sigma_ln_p or np.inf))
    for name, own in layout.rows.items():
        if chosen := _widths_of(name, letkf.variables):
            km[own] *= min(one.horizontal_factor for one in chosen)
            if depths := [one.sigma_ln_p for one in chosen if one.sigma_ln_p]:
                ln_p[own] = WIDER_THAN_LETKF * min(depths)
    return Widths(km, ln_p)


def _widths_of(name: str, given: dict[str, VariableLocalization]) -> list[VariableLocalization]:
    if name in given:
        return [given[name]]
    operators = load_operators()
    return [widths for kind, widths in given.items() if kind in operators and name in operators[kind].fields]


class LocalizationSqrt:
    """The square root of C, from one member's control [mode, wave] to its weights alpha [row, column].

    Rows share a few horizontal fields: alpha[row] = sum_f mixing[profile_of[row], f] field_f. With one horizontal width
    these are the vertical modes. With several they are the leading eigenvectors of C within a column.

    Attributes:
        modes: The horizontal waves.
        mixing: [profile, field], where a profile is a level with its two widths.
        profile_of: The profile of each row of the state.
        shape: Of the control.
    """

    def __init__(self, layout: StateLayout, widths: Widths) -> None:
        profiles, self.profile_of = np.unique(
            np.c_[layout.levels(), widths.km, widths.ln_p], axis=0, return_inverse=True
        )
        levels, km, ln_p = profiles.T
        self.modes = remembered_modes(layout.grid, float(km.min()), float(km.max()))
        vertical = _vertical_modes(layout.sigma, levels.astype(int), ln_p)
        self.shape = vertical.shape[1], self.modes.size
        if np.ptp(km) == 0:
            self.mixing, self._spectra = vertical, self.modes.amplitudes(km[0])
            return
        amplitudes = np.array([self.modes.amplitudes(width) for width in km])
        self.mixing = _leading_vectors((vertical @ vertical.T) * (amplitudes @ amplitudes.T))[1]
        self._spectra = np.tensordot(amplitudes, self.mixing[:, :, None] * vertical[:, None, :], (0, 0))

    def coefficients(self, control: Floats) -> Floats:
        """Turn the controls of some members [member, mode, wave] into their fields' waves [wave, field, member]."""
        return self._spectra[:, None, None] * control.T if self._spectra.ndim == 1 else self._spectra @ control.T

    def adjoint(self, coefficients: Floats) -> Floats:
        """Apply the transpose of `coefficients`."""
        if self._spectra.ndim == 1:
            return (self._spectra[:, None, None] * coefficients).T
        return (self._spectra.transpose(0, 2, 1) @ coefficients).T


def _vertical_modes(sigma: Floats, levels: np.ndarray, widths: Floats) -> Floats:
    """[profile, mode]. Square roots of different widths are made symmetric, so that they act on the same noise."""
    roots = {width: vertical_sqrt(np.log(sigma) / width, 1e-3) for width in np.unique(widths)}
    if len(roots) == 1:
        return np.ascontiguousarray(roots[widths[0]][levels])
    symmetric = {}
    for width, root in roots.items():
        vectors, values, _ = np.linalg.svd(root, full_matrices=False)
        symmetric[width] = vectors * values @ vectors.T
    stacked = np.array([symmetric[width][level] for level, width in zip(levels, widths, strict=True)])
    variances, vectors = _leading_vectors(stacked @ stacked.T)
    return vectors * np.sqrt(variances)


def _leading_vectors(correlation: Floats) -> tuple[Floats, Floats]:
    variances, vectors = np.linalg.eigh(correlation)
    kept = variances > _NEGLIGIBLE * variances[-1]
    return variances[kept], np.ascontiguousarray(vectors[:, kept])
