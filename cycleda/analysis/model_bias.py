"""Estimating the forecast's bias from the analysis increments, and removing it (Dee and da Silva 1998)."""

import numpy as np
import xarray as xr

from cycleda.analysis.settings import ModelBias
from cycleda.base.threads import single_threaded_blas
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import add_increment, flatten_columns, state_names, with_values
from cycleda.grids.modes import build_spectral_basis

CORRECTED = ("u", "v", "t", "q", "ps", "x")
"""The state variables that have a bias. Vertical wind and cloud come and go with single storms."""


def update_bias(
    bias: xr.Dataset | None, background: xr.Dataset, analysis: xr.Dataset, settings: ModelBias, learns: bool = True
) -> xr.Dataset:
    """Return the bias to remove from the next forecast.

        b <- memory b - gain S(x_a - x_b)

    This is the form of Dee and da Silva's filter in which the bias's gain is a small multiple of the state's, so that
    it needs no second analysis (Dee 2005, Q. J. R. Meteorol. Soc. 131, 3323). S smooths horizontally.

    Args:
        bias: What was removed from this background, or None at the start.
        background: The mean forecast x_b, after that removal.
        analysis: The mean analysis x_a.
        settings: Give the gain, the memory and the length of S.
        learns: If not, as during the spin-up, the old estimate only fades.
    """
    names, grid, estimate = [name for name in state_names(analysis) if name in CORRECTED], grid_of(analysis), {}
    for name in names:
        increment = flatten_columns(analysis, name, grid).astype(float) - flatten_columns(background, name, grid)
        old = flatten_columns(bias, name, grid) if bias is not None else np.zeros(increment.shape)
        news = smooth(increment, grid, settings.length_km) if learns else 0
        estimate[name] = settings.memory * old - settings.gain * news
    fields = with_values(analysis[names], estimate).drop_attrs(deep=False)
    for name in names:
        fields[name].attrs = {"long_name": f"bias of the forecast's {name}", "units": analysis[name].attrs["units"]}
    return fields


def remove_bias(state: xr.Dataset, bias: xr.Dataset, share: float = 1.0) -> xr.Dataset:
    """Return a forecast less this `share` of the bias. No more water is taken from a point than it has."""
    change = {name: -share * bias.variables[name].values for name in state_names(bias)}
    if "q" in change:
        change["q"] = np.maximum(change["q"], -np.maximum(state.variables["q"].values, 0))
    return add_increment(state, change)


def smooth(fields: Floats, grid: Grid, length_km: float) -> Floats:
    """Average fields [..., column] with the weights exp(-d^2 / 2 L^2) and the columns' areas. L = 0 changes nothing."""
    if not length_km:
        return fields
    basis, areas = build_spectral_basis(grid, length_km), grid.area_weights()
    variances = basis.amplitudes(length_km) ** 2
    with single_threaded_blas():
        return basis(variances * basis.adjoint(areas * fields)) / basis(variances * basis.adjoint(areas))
