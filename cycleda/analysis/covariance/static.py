"""The square root of the static B: horizontal waves, then vertical EOFs, standard deviations and the balance."""

from functools import lru_cache

import numpy as np
import xarray as xr

from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Covariance
from cycleda.analysis.variational.solver import CovarianceSqrt
from cycleda.grids.base import Floats
from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.modes import build_spectral_basis

remembered_modes = lru_cache(maxsize=8)(build_spectral_basis)


def control_names(layout: StateLayout, form: str) -> list[str]:
    """The control variable that stands in each state variable's rows."""
    balanced = form == "balanced" and {"u", "v"} <= layout.rows.keys()
    renamed = {"q": "rh"} | ({"u": "psi", "v": "chi"} if balanced else {})
    return [renamed.get(name, name) for name in layout.rows]


class StaticSqrt:
    """`statistics` come from `train`. Humidity increments scale with the saturation of `background` [row, column]."""

    def __init__(self, statistics: xr.Dataset, settings: Covariance, layout: StateLayout, background: Floats) -> None:
        self._layout, given = layout, {name: variable.values for name, variable in statistics.variables.items()}
        names, latitude = control_names(layout, statistics.attrs["form"]), layout.grid.locations()[0]
        self._vertical, lengths, chosen = [], [], {str(name): km for name, km in settings.length_km.items()}
        for name in names:
            trained = given[f"{name}_length_km"]
            length = np.full_like(trained, chosen[name]) if name in chosen else settings.length_factor * trained
            keeps_wind = length / trained if name in ("psi", "chi") else 1
            self._vertical.append(given[f"{name}_eofs"] * keeps_wind)
            lengths += list(length)
        self._modes = remembered_modes(layout.grid, float(min(lengths)), float(max(lengths)))
        self._amplitudes = np.array([self._modes.amplitudes(length) for length in lengths])
        profiles = np.concatenate([given[f"{name}_std"] for name in names])
        self._std = settings.std_factor * np.array([np.interp(latitude, given["band"], row) for row in profiles])
        self._std *= given.get("edge_taper", 1)
        if "q" in layout.rows:
            self._std[layout.rows["q"]] *= layout.humidity_scale(background)
        self._balance = Balance(layout, given["regression"]) if "psi" in names else None
        self.size = self._amplitudes.size

    def __call__(self, control: Floats) -> Floats:
        by_mode = control.reshape(self._amplitudes.shape) * self._amplitudes
        parts = np.split(by_mode, np.cumsum([eofs.shape[1] for eofs in self._vertical])[:-1])
        by_level = np.concatenate([eofs @ part for eofs, part in zip(self._vertical, parts, strict=True)])
        fields = self._std * self._modes(by_level)
        return self._balance(fields) if self._balance else fields

    def adjoint(self, increment: Floats) -> Floats:
        by_level = self._modes.adjoint(self._std * (self._balance.adjoint(increment) if self._balance else increment))
        rows = self._layout.rows.values()
        by_mode = np.concatenate([eofs.T @ by_level[own] for eofs, own in zip(self._vertical, rows, strict=True)])
        return (by_mode * self._amplitudes).ravel()


class Balance:
    """Adds the balanced parts of chi, T and ps, and then turns psi and chi into wind.

    A balanced part is a regression [row, level] on sin(latitude) psi, which is the geostrophic geopotential but for
    a constant. So it vanishes at the equator and turns sign across it.
    """

    def __init__(self, layout: StateLayout, regression: Floats) -> None:
        self._regression, self._wind = regression, WindFromPotentials(gradient_operator(layout.grid))
        self._sine = np.sin(np.radians(layout.grid.locations()[0]))
        self._psi, self._both = layout.rows["u"], slice(layout.rows["u"].start, layout.rows["v"].stop)

    def __call__(self, fields: Floats) -> Floats:
        total = fields + self._regression @ (self._sine * fields[self._psi])
        total[self._both] = self._wind(total[self._both].reshape(2, -1, len(self._sine))).reshape(-1, len(self._sine))
        return total

    def adjoint(self, increment: Floats) -> Floats:
        total, width = increment.copy(), len(self._sine)
        total[self._both] = self._wind.adjoint(increment[self._both].reshape(2, -1, width)).reshape(-1, width)
        total[self._psi] += self._sine * (self._regression.T @ total)
        return total


def draws(root: CovarianceSqrt, count: int, random: np.random.Generator) -> Floats:
    """Perturbations [count, row, column] with the covariance B and a mean of exactly zero."""
    drawn = np.array([root(random.standard_normal(root.size)) for _ in range(count)])
    return drawn - drawn.mean(axis=0)
