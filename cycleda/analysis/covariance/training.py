"""The statistics of the static B, from samples of background error."""

from itertools import islice

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import control_names
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.solver import conjugate_gradients
from cycleda.base.errors import InputError
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats, Grid
from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.modes import build_spectral_basis, min_length_scale_km

MIN_SAMPLES = 8
FORMAT = 1

_BAND_DEGREES = 10.0
_RIDGE = 1e-3
_KEPT_VARIANCE = 0.9999  # by the vertical EOFs


def train(samples: Floats, reference: xr.Dataset, form: str) -> xr.Dataset:
    """`samples` are [sample, row, column]. Their mean is removed. `reference` is a typical state on their grid."""
    if len(samples) < MIN_SAMPLES:
        raise InputError(f"a covariance needs at least {MIN_SAMPLES} samples, not {len(samples)}. Give more.")
    layout = StateLayout.of(reference)
    names, grid = control_names(layout, form), layout.grid
    errors = (samples - samples.mean(axis=0, dtype=float)) * np.sqrt(len(samples) / (len(samples) - 1))
    for name, rows in layout.rows.items():
        if not np.ptp(samples[:, rows], axis=0).any():
            raise InputError(f"{name} is the same in all {len(samples)} samples. Give forecasts that differ.")
    if "q" in layout.rows:
        errors[:, layout.rows["q"]] /= layout.humidity_scale(layout.pack(reference))

    latitude = grid.locations()[0]
    bands = np.linspace(latitude.min(), latitude.max(), int(np.ptp(latitude) / _BAND_DEGREES) + 2)
    found: dict[str, tuple[tuple[str, ...], Floats]] = {"band": (("band",), bands)}
    with single_threaded_blas():
        if "psi" in names:
            u, v = layout.rows["u"], layout.rows["v"]
            errors[:, u], errors[:, v] = potentials(grid, np.stack([errors[:, u], errors[:, v]]))
            found["regression"] = (("row", "level"), _remove_balanced_part(errors, layout))
        lengths, roughnesses = _roughness_table(grid)
        for name, rows in zip(names, layout.rows.values(), strict=True):
            std, eofs, roughness = _structure(errors[:, rows], grid, bands)
            length = np.exp(np.interp(-np.log(roughness), -np.log(roughnesses), np.log(lengths)))
            level, mode = "level" if len(std) > 1 else "surface", f"{name}_mode"
            found |= {f"{name}_std": ((level, "band"), std), f"{name}_eofs": ((level, mode), eofs)}
            found[f"{name}_length_km"] = ((mode,), length)
    about = {"cycleda_covariance": FORMAT, "form": form, "samples": len(samples), "variables": " ".join(layout.rows)}
    geometry = {name: reference.variables[name] for name in ("latitude", "longitude", "level") if name in reference}
    return xr.Dataset(found, geometry, about | {"columns": layout.shape[1]})


def potentials(grid: Grid, wind: Floats) -> Floats:
    """The [psi, chi] whose wind best fits [u, v]. In a region, flow that could be either goes mostly to psi."""
    extent = _extent_km(grid)
    modes = build_spectral_basis(grid, max(min_length_scale_km(grid) / 2, extent / 60), extent / 10)
    scale = np.divide(1e3, modes.wavenumbers, out=np.zeros(modes.size), where=modes.wavenumbers > 0)
    prior = np.multiply.outer([1, 0.4], scale)[:, None]
    to_wind, area = WindFromPotentials(gradient_operator(grid)), grid.area_weights()

    def back(residual: Floats) -> Floats:
        return prior * modes.adjoint(to_wind.adjoint(area * residual))

    def fit(one: Floats) -> Floats:
        steps = conjugate_gradients(lambda c: back(to_wind(modes(prior * c))) + 1e-4 * c, back(one))
        *_, (coefficients, _) = islice(steps, 25)
        return modes(prior * coefficients)

    return np.stack([fit(wind[:, sample]) for sample in range(wind.shape[1])], axis=1)


def _remove_balanced_part(errors: Floats, layout: StateLayout) -> Floats:
    """Regress T and ps on every level of sin(latitude) psi, and chi on its own level. Return the coefficients."""
    area, rows = layout.grid.area_weights(), layout.rows
    predictor = errors[:, rows["u"]] * np.sin(np.radians(layout.grid.locations()[0]))
    cross = sum(error @ (area * one).T for error, one in zip(errors, predictor, strict=True))
    own = sum(one @ (area * one).T for one in predictor)
    variance = np.diag(own) + 1e-300
    regression = np.linalg.solve(own + _RIDGE * np.diag(variance), np.transpose(cross)).T
    regression[rows["v"]] = np.diag(np.diag(np.asarray(cross)[rows["v"]]) / variance)
    regression[rows["u"]] = regression[rows["q"]] = 0
    errors -= regression @ predictor
    return regression


def _structure(errors: Floats, grid: Grid, bands: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviation [level, band], the scaled EOFs [level, mode] of the correlation, and their roughness."""
    latitude, area = grid.locations()[0], grid.area_weights()
    kernel = area * np.exp(-0.5 * ((latitude - bands[:, None]) / _BAND_DEGREES) ** 2)
    std = np.sqrt(np.mean(errors**2, axis=0) @ kernel.T / kernel.sum(axis=1))
    at_columns = np.array([np.interp(latitude, bands, row) for row in std])
    normal = np.divide(errors, at_columns, out=np.zeros_like(errors), where=at_columns > 0)
    variances, vectors = np.linalg.eigh(sum(one @ (area * one).T for one in normal) / len(normal))
    kept = np.flatnonzero(np.cumsum(variances) > (1 - _KEPT_VARIANCE) * variances.sum())[::-1]
    return std, vectors[:, kept] * np.sqrt(variances[kept]), _roughness(vectors[:, kept].T @ normal, grid)


def _roughness(fields: Floats, grid: Grid) -> Floats:
    """The mean square gradient over the mean square, of [sample, field, column]. It is 2 / L^2 on a fine grid."""
    slopes = sum((gradient_operator(grid)(one) ** 2).sum(axis=0) for one in fields)
    return (slopes @ grid.area_weights()) / ((fields**2).sum(axis=0) @ grid.area_weights())


def _roughness_table(grid: Grid) -> tuple[Floats, Floats]:
    """Lengths, and the roughness that each has on this grid, with its truncation and its finite differences."""
    lengths = np.geomspace(min_length_scale_km(grid) / 4, max(_extent_km(grid) / 4, 2 * min_length_scale_km(grid)), 16)
    random, roughness = np.random.default_rng(0), []
    for length in lengths:
        modes = build_spectral_basis(grid, length)
        signs = random.choice([-1.0, 1.0], (int(np.clip(20_000 // modes.size, 2, 32)), 1, modes.size))
        roughness.append(_roughness(modes(signs * modes.amplitudes(length)), grid)[0])
    return lengths, np.minimum.accumulate(roughness)


def _extent_km(grid: Grid) -> float:
    points = grid.positions(*grid.locations())
    return float(
        2 * grid.radius_km * np.arcsin(min(np.linalg.norm(points - points[0], axis=1).max() / (2 * grid.radius_km), 1))
    )
