"""The statistics of the static B, from samples of background error that are read one at a time."""

from collections.abc import Iterator, Sequence
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.potentials import PotentialFit, extent_km
from cycleda.analysis.covariance.static import control_names
from cycleda.analysis.state_layout import StateLayout
from cycleda.base.errors import InputError
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats, Grid
from cycleda.grids.derivatives import gradient_operator
from cycleda.grids.modes import build_spectral_basis, min_length_scale_km

MIN_SAMPLES = 8
FORMAT = 1

_BAND_DEGREES = 10.0
_RIDGE = 1e-3
_KEPT_VARIANCE = 0.9999  # by the vertical EOFs
_MAX_HELD_BYTES = 2**23  # of the waves of psi and chi; more go to a temporary file


def train(samples: Sequence[Floats] | Floats, reference: xr.Dataset, form: str) -> xr.Dataset:
    """Estimate the statistics of the static B, which `StaticSqrt` applies.

    The samples are read up to four times: for their mean, which is removed, for the balance, for the standard
    deviations and for the correlations. Only one is held at a time.

    Args:
        samples: Background errors or their proxies, each [row, column] in SI units (see `StateLayout`).
        reference: A typical state on their grid, whose saturation turns q into pseudo relative humidity.
        form: `balanced` or `univariate`.

    Returns:
        For each control variable NAME_std [level, band of latitude], NAME_eofs [level, mode] and NAME_length_km [mode],
        and for a balanced B the `regression` [row, level] of `Balance`.

    Raises:
        InputError: There are fewer than MIN_SAMPLES, or a variable is the same in all.
    """
    if len(samples) < MIN_SAMPLES:
        raise InputError(f"a covariance needs at least {MIN_SAMPLES} samples, not {len(samples)}. Give more.")
    layout = StateLayout.of(reference)
    names, grid = control_names(layout, form), layout.grid
    latitude = grid.locations()[0]
    bands = np.linspace(latitude.min(), latitude.max(), int(np.ptp(latitude) / _BAND_DEGREES) + 2)
    found: dict[str, tuple[tuple[str, ...], Floats]] = {"band": (("band",), bands)}
    with single_threaded_blas(), SpooledTemporaryFile(_MAX_HELD_BYTES) as spool:
        errors = _ControlErrors(samples, reference)
        if "psi" in names:
            found["regression"] = (("row", "level"), errors.fit_balance(spool))
        std = _std_by_band(errors, bands)
        lengths, roughnesses = _roughness_table(grid)
        for name, rows, moments in zip(names, layout.rows.values(), _level_moments(errors, std, bands), strict=True):
            eofs, roughness = _vertical_modes(*moments)
            length = np.exp(np.interp(-np.log(roughness), -np.log(roughnesses), np.log(lengths)))
            level, mode = "level" if len(eofs) > 1 else "surface", f"{name}_mode"
            found |= {f"{name}_std": ((level, "band"), std[rows]), f"{name}_eofs": ((level, mode), eofs)}
            found[f"{name}_length_km"] = ((mode,), length)
    about = {"cycleda_covariance": FORMAT, "form": form, "samples": len(samples), "variables": " ".join(layout.rows)}
    geometry = {name: reference.variables[name] for name in ("latitude", "longitude", "level") if name in reference}
    return xr.Dataset(found, geometry, about | {"columns": layout.shape[1]})


class _ControlErrors:
    """The samples as control variables [row, column], scaled so that their mean square is the unbiased variance."""

    def __init__(self, samples: Sequence[Floats] | Floats, reference: xr.Dataset) -> None:
        self.layout = layout = StateLayout.of(reference)
        self.count, self._samples = len(samples), samples
        self._saturation = layout.humidity_scale(layout.pack(reference)) if "q" in layout.rows else None
        self._mean = _sample_mean(samples, layout)
        self._sine = np.sin(np.radians(layout.grid.locations()[0]))
        self._balance: tuple[PotentialFit, IO[bytes], Floats] | None = None

    def __iter__(self) -> Iterator[Floats]:
        """Each is overwritten by the next. After `fit_balance` they are psi and the unbalanced parts."""
        rows, error = self.layout.rows, np.empty(self.layout.shape)
        if self._balance:
            self._balance[1].seek(0)
        for sample in self._samples:
            np.subtract(sample, self._mean, out=error)
            error *= np.sqrt(self.count / (self.count - 1))
            if self._saturation is not None:
                error[rows["q"]] /= self._saturation
            if self._balance:
                potentials, spool, regression = self._balance
                error[rows["u"]], error[rows["v"]] = potentials.synthesise(np.load(spool))
                predictor = self._sine * error[rows["u"]]
                for own in rows.values():
                    error[own] -= regression[own] @ predictor
            yield error

    def fit_balance(self, spool: IO[bytes]) -> Floats:
        """Regress T and ps on every level of sin(latitude) psi, and chi on its own level. Return the coefficients.

        Finding psi and chi costs more than all the rest, so their waves are kept in `spool` for the later passes.
        """
        potentials, area, rows = PotentialFit(self.layout.grid), self.layout.grid.area_weights(), self.layout.rows
        u, v, levels = rows["u"], rows["v"], len(self.layout.sigma)
        cross, own = np.zeros((self.layout.shape[0], levels)), np.zeros((levels, levels))
        for error in self:
            np.save(spool, waves := potentials.fit(np.stack([error[u], error[v]])))
            error[u], error[v] = potentials.synthesise(waves)
            predictor = self._sine * error[u]
            cross += error @ (area * predictor).T
            own += predictor @ (area * predictor).T
        variance = np.diag(own) + 1e-300
        regression = np.linalg.solve(own + _RIDGE * np.diag(variance), cross.T).T
        regression[v] = np.diag(np.diag(cross[v]) / variance)
        regression[u] = regression[rows["q"]] = 0
        self._balance = potentials, spool, regression
        return regression


def _sample_mean(samples: Sequence[Floats] | Floats, layout: StateLayout) -> Floats:
    total, first, varies = np.zeros(layout.shape), samples[0], np.full(layout.shape[0], False)
    for sample in samples:
        total += sample
        varies |= (sample != first).any(axis=1)
    for name, rows in layout.rows.items():
        if not varies[rows].any():
            raise InputError(f"{name} is the same in all {len(samples)} samples. Give forecasts that differ.")
    total /= len(samples)
    return total


def _std_by_band(errors: _ControlErrors, bands: Floats) -> Floats:
    """The standard deviation [row, band], with Gaussian weights around each band's latitude."""
    grid = errors.layout.grid
    kernel = grid.area_weights() * np.exp(-0.5 * ((grid.locations()[0] - bands[:, None]) / _BAND_DEGREES) ** 2)
    squares = sum(np.square(error, out=error) @ kernel.T for error in errors)
    return np.sqrt(squares / errors.count / kernel.sum(axis=1))


def _level_moments(errors: _ControlErrors, std: Floats, bands: Floats) -> list[Floats]:
    """For each variable, the covariances [2, level, level] of its normalized errors and of their gradients."""
    grid, variables = errors.layout.grid, errors.layout.rows.values()
    latitude, root_area, gradient = grid.locations()[0], np.sqrt(grid.area_weights()), gradient_operator(grid)
    inverse_std = np.empty(errors.layout.shape)
    for inverse, by_band in zip(inverse_std, std, strict=True):
        at_columns = np.interp(latitude, bands, by_band)
        inverse[:] = np.divide(1, at_columns, out=np.zeros_like(at_columns), where=at_columns > 0)

    def covariance(fields: Floats) -> Floats:
        weighted = root_area[:, None] * fields
        return weighted.T @ weighted / errors.count

    moments = [np.zeros((2, rows.stop - rows.start, rows.stop - rows.start)) for rows in variables]
    for error in errors:
        error *= inverse_std
        for rows, (of_values, of_slopes) in zip(variables, moments, strict=True):
            fields = np.ascontiguousarray(error[rows].T)
            of_values += covariance(fields)
            of_slopes += covariance(gradient.east @ fields) + covariance(gradient.north @ fields)
    return moments


def _vertical_modes(of_values: Floats, of_slopes: Floats) -> tuple[Floats, Floats]:
    """The scaled EOFs [level, mode] of the correlation, and the roughness of each."""
    variances, vectors = np.linalg.eigh(of_values)
    kept = np.flatnonzero(np.cumsum(variances) > (1 - _KEPT_VARIANCE) * variances.sum())[::-1]
    variances, vectors = variances[kept], vectors[:, kept]
    return vectors * np.sqrt(variances), (vectors * (of_slopes @ vectors)).sum(axis=0) / variances


def _roughness_table(grid: Grid) -> tuple[Floats, Floats]:
    """Lengths, and the roughness that each has on this grid, with its truncation and its finite differences.

    Roughness is the mean square gradient over the mean square. It is 2 / L^2 on a fine grid.
    """
    lengths = np.geomspace(min_length_scale_km(grid) / 4, max(extent_km(grid) / 4, 2 * min_length_scale_km(grid)), 16)
    random, area, roughness = np.random.default_rng(0), grid.area_weights(), []
    for length in lengths:
        modes = build_spectral_basis(grid, length)
        signs = random.choice([-1.0, 1.0], (int(np.clip(20_000 // modes.size, 2, 32)), modes.size))
        fields = modes(signs * modes.amplitudes(length))
        slopes = sum((gradient_operator(grid)(one) ** 2).sum(axis=0) for one in fields)
        roughness.append((slopes @ area) / ((fields**2).sum(axis=0) @ area))
    return lengths, np.minimum.accumulate(roughness)
