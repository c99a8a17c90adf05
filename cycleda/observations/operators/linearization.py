"""The tangent and adjoint of the observation operators."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from cycleda.grids.base import Floats
from cycleda.grids.fields import state_names
from cycleda.observations.operators.hofx import Batch, batches
from cycleda.observations.rows import Index

_STEP = 1e-30


@dataclass(frozen=True)
class Linearization:
    """The Jacobian H of `observe` at one state, as a sparse matrix [observation, grid value] for each field."""

    jacobians: dict[str, sparse.csr_array]
    shapes: dict[str, tuple[int, ...]]

    def tangent(self, increment: Mapping[str, Floats] | xr.Dataset) -> Floats:
        """H dx, for an increment of every state variable."""
        return np.sum([matrix @ np.ravel(increment[name]) for name, matrix in self.jacobians.items()], axis=0)

    def adjoint(self, departures: Floats) -> dict[str, Floats]:
        """H' dy, in the shapes of the fields."""
        return {name: (matrix.T @ departures).reshape(self.shapes[name]) for name, matrix in self.jacobians.items()}


@np.errstate(invalid="ignore")
def linearize(state: xr.Dataset, table: pd.DataFrame) -> Linearization:
    """Rows that have no equivalent get a zero derivative.

    A radar's gates keep their places between the levels, although hydrostatic levels move with the temperature.
    """
    names = state_names(state)
    nothing = (np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))
    entries: dict[str, list[tuple[Floats, Index, Index]]] = {name: [nothing] for name in names}
    for batch in batches(state, table):
        defined = np.isfinite(batch.operator.value(batch.profiles))  # which also loads the columns that it needs
        used, slopes = (batch.profiles.local, _local_slopes) if batch.operator.at_point else (batch.columns, _slopes)
        for name in (name for name in names if name in used):
            to_sites = batch.columns.interpolation(name)
            for level, slope in slopes(batch, name):
                felt = np.flatnonzero(defined & (slope != 0))
                points = level[felt, None] * to_sites.grid_size + to_sites.indices[felt]
                weights = slope[felt, None] * to_sites.weights[felt]
                entries[name].append((weights.ravel(), np.repeat(batch.rows[felt], points.shape[1]), points.ravel()))

    def matrix(name: str) -> sparse.csr_array:
        weights, rows, points = map(np.concatenate, zip(*entries[name], strict=True))
        return sparse.csr_array((weights, (rows, points)), shape=(len(table), state.variables[name].size))

    return Linearization({name: matrix(name) for name in names}, {name: state.variables[name].shape for name in names})


def _slopes(batch: Batch, name: str) -> Iterator[tuple[Index, Floats]]:
    """Level by level, f'(x) = Im f(x + ih) / h. Nothing is subtracted, so it is exact to rounding.

    A value depends on its own column alone, so one evaluation serves all the rows.
    """
    column = batch.columns[name]
    for number, level in enumerate(np.ndindex(column.shape[:-1])):
        stepped = column.astype(complex)
        stepped[level] += 1j * _STEP
        value = batch.operator.value(replace(batch.profiles, columns={**batch.columns, name: stepped}))
        yield np.full(len(value), number), value.imag / _STEP


def _local_slopes(batch: Batch, name: str) -> Iterator[tuple[Index, Floats]]:
    """The same for a value that depends on one point, and so on the two levels around it."""
    assert batch.operator.at_point
    at, (upper, share) = batch.profiles, batch.profiles.layer
    stepped = at.local[name].astype(complex)
    stepped += 1j * _STEP
    slope = batch.operator.at_point(at, at.local.with_value(name, stepped)).imag / _STEP
    if name == "ps":
        yield np.zeros_like(upper), slope
    else:
        yield upper, (1 - share) * slope
        yield upper + 1, share * slope
