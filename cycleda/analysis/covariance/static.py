"""The square root of the static B: horizontal waves, then vertical EOFs, standard deviations and the balance."""

from collections.abc import Iterator
from copy import copy, deepcopy
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy import sparse

from cycleda.analysis.covariance import kernels
from cycleda.analysis.covariance.sqrt import CovarianceSqrt, Jacobians, Term
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Covariance
from cycleda.base.threads import in_threads
from cycleda.grids.base import Floats
from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.modes import build_spectral_basis

remembered_modes = lru_cache(maxsize=8)(build_spectral_basis)


def control_names(layout: StateLayout, form: str) -> list[str]:
    """Return the control variable that stands in each state variable's rows, for a `balanced` or `univariate` B."""
    balanced = form == "balanced" and {"u", "v"} <= layout.rows.keys()
    renamed = {"q": "rh"} | ({"u": "psi", "v": "chi"} if balanced else {})
    return [renamed.get(name, name) for name in layout.rows]


class StaticSqrt:
    """The square root of the static B, which is the same at every time slot.

        U = (balance) (standard deviations) (horizontal waves) (vertical EOFs)

    Args:
        statistics: What `train` returns, or a covariance file holds.
        settings: Changes to its sizes and lengths.
        layout: The state's.
        background: The state [row, column] with whose saturation the increments of humidity scale.
        threads: How many variables are worked on at once.
    """

    def __init__(
        self, statistics: xr.Dataset, settings: Covariance, layout: StateLayout, background: Floats, threads: int = 1
    ) -> None:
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
        self._splits = np.cumsum([eofs.shape[1] for eofs in self._vertical])[:-1]

        def standard_deviation(name: str) -> Floats:
            std = np.array([np.interp(latitude, given["band"], row) for row in given[f"{name}_std"]])
            std *= settings.std_factor
            std *= given.get("edge_taper", 1)
            if name == "rh":
                std *= layout.humidity_scale(background)
            return np.ascontiguousarray(std.T)

        self._std = in_threads(standard_deviation, names, threads)  # of each variable, as [column, level]
        self._balance = Balance(layout, given["regression"]) if "psi" in names else None
        self.size, self._threads = self._amplitudes.size, threads

    def __call__(self, control: Floats, slot: int | None = None) -> Floats:
        by_mode = np.split(control.reshape(self._amplitudes.shape) * self._amplitudes, self._splits)
        fields, rows = np.empty(self._layout.shape), list(self._layout.rows.values())

        def fill(variable: int) -> None:
            on_columns = self._modes(self._vertical[variable] @ by_mode[variable])
            np.multiply(self._std[variable].T, on_columns, out=fields[rows[variable]])

        in_threads(fill, range(len(rows)), self._threads)
        return self._balance.apply(fields) if self._balance else fields

    def scaled(self, factor: float) -> "StaticSqrt":
        """Return the square root of `factor` times B."""
        scaled = copy(self)
        scaled._amplitudes = factor**0.5 * self._amplitudes
        return scaled

    def adjoint(self, increment: Floats) -> Floats:
        """Apply U' to an increment [row, column]."""
        fields = self._balance.adjoint(increment) if self._balance else increment
        parts = zip(self._vertical, self._std, self._layout.rows.values(), strict=True)
        by_mode = np.concatenate([eofs.T @ self._modes.adjoint(std.T * fields[rows]) for eofs, std, rows in parts])
        return (by_mode * self._amplitudes).ravel()

    def terms(self, jacobians: Jacobians) -> list[Term]:
        first, *others = jacobians.values()
        jacobian, stencils = sum(others, first), kernels.Stencils.of(self._modes.interpolation)
        if self._balance:
            jacobian = self._balance.through_the_wind(jacobian)
        return in_threads(lambda n: self._term(n, jacobian, stencils), range(len(self._std)), self._threads)

    def _term(self, variable: int, jacobian: sparse.csr_array, stencils: kernels.Stencils) -> Term:
        """One control variable's. The fields are [column, level] here."""
        modes, eofs, std = self._modes, self._vertical[variable], self._std[variable]
        amplitudes, (name, rows) = (
            np.split(self._amplitudes, self._splits)[variable],
            [*self._layout.rows.items()][variable],
        )
        own = _by_column(jacobian, np.arange(rows.start, rows.stop), len(std))
        balanced = [self._balance.balanced_part(jacobian)] if self._balance and name == "u" else []

        def forward(control: Floats) -> Floats:
            fields, waves = np.empty(std.shape), (control.reshape(amplitudes.shape) * amplitudes).T @ eofs.T
            kernels.interpolate(stencils, modes.to_nodes(waves), std, fields)
            return sum((part @ (fields @ regression.T).ravel() for regression, part in balanced), own @ fields.ravel())

        def adjoint(departures: Floats) -> Floats:
            fields, on_nodes = (
                (departures @ own).reshape(std.shape),
                np.zeros((modes.interpolation.shape[1], len(eofs))),
            )
            for regression, part in balanced:
                fields += (departures @ part).reshape(len(std), -1) @ regression
            kernels.interpolate_adjoint(stencils, on_nodes, std, fields)
            return (eofs.T @ modes.from_nodes(on_nodes).T * amplitudes).ravel()

        return Term(amplitudes.size, forward, adjoint)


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
        return self.apply(fields.copy())

    def apply(self, fields: Floats) -> Floats:
        """Turn unbalanced fields [row, column] into the increment, in place."""
        fields += self._regression @ (self._sine * fields[self._psi])
        fields[self._both] = self._wind(fields[self._both].reshape(2, -1, len(self._sine))).reshape(-1, len(self._sine))
        return fields

    def adjoint(self, increment: Floats) -> Floats:
        """Apply the transpose to an increment [row, column]."""
        total, width = increment.copy(), len(self._sine)
        total[self._both] = self._wind.adjoint(increment[self._both].reshape(2, -1, width)).reshape(-1, width)
        total[self._psi] += self._sine * (self._regression.T @ total)
        return total

    def through_the_wind(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        """Rewrite H [observation, row x column] so that it takes psi and chi in the rows of u and v."""
        entries, width, gradient = jacobian.tocoo(), len(self._sine), self._wind.gradient
        (observation, flat), levels = entries.coords, self._psi.stop - self._psi.start
        row, column = np.divmod(flat.astype(np.int64), width)
        component, level = np.divmod(row - self._psi.start, levels)
        scalar = (component < 0) | (component > 1)
        parts = [(entries.data[scalar], observation[scalar], flat[scalar])]
        # u = dchi/dx - dpsi/dy, and v = dpsi/dx + dchi/dy
        for wind, potential, slope in (
            (0, 1, gradient.east),
            (0, 0, -gradient.north),
            (1, 0, gradient.east),
            (1, 1, gradient.north),
        ):
            chosen = np.flatnonzero(component == wind)
            around = slope[column[chosen]].tocoo()
            entry = chosen[around.row]
            target = (self._psi.start + potential * levels + level[entry]) * width + around.col
            parts.append((entries.data[entry] * around.data, observation[entry], target))
        weights, observations, targets = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((weights, (observations, targets)), jacobian.shape)

    def balanced_part(self, jacobian: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
        """Return the rows of the regression that are not zero, and H sin(latitude) on them, by column."""
        rows, width = np.flatnonzero(self._regression.any(axis=1)), len(self._sine)
        part = _by_column(jacobian, rows, width)
        part.data *= self._sine[part.indices // max(len(rows), 1)]
        return self._regression[rows], part


def _by_column(jacobian: sparse.csr_array, rows: np.ndarray, width: int) -> sparse.csr_array:
    """The part of H [observation, row x column] that acts on some rows, for fields laid out as [column, those rows]."""
    place = np.full(jacobian.shape[1] // width, -1)
    place[rows] = np.arange(len(rows))
    row, column = np.divmod(jacobian.indices.astype(np.int64), width)
    kept = np.flatnonzero(place[row] >= 0)
    entries = jacobian.data[kept], column[kept] * len(rows) + place[row[kept]], np.searchsorted(kept, jacobian.indptr)
    return sparse.csr_array(entries, (jacobian.shape[0], width * len(rows)))


def draws(sqrt: CovarianceSqrt, count: int, random: np.random.Generator) -> Iterator[Floats]:
    """Yield `count` perturbations [row, column] with the covariance B and a mean of zero, one at a time.

    The random numbers are drawn twice, first for their mean, so that they need not be kept.
    """
    ahead, mean = deepcopy(random), np.zeros(sqrt.size)
    for _ in range(count):
        mean += ahead.standard_normal(sqrt.size)
    mean /= count
    for _ in range(count):
        yield sqrt(random.standard_normal(sqrt.size) - mean)
