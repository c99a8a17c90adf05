"""The tangent and adjoint of the observation operators."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from cycleda.grids.base import Floats
from cycleda.grids.fields import state_names
from cycleda.observations.operators.hofx import batches
from cycleda.observations.rows import Index


@dataclass(frozen=True)
class Linearization:
    """The Jacobian H of `observe` at one state, as a sparse matrix [observation, grid value] for each field."""

    jacobians: dict[str, sparse.csr_array]
    shapes: dict[str, tuple[int, ...]]

    def tangent(self, increment: Mapping[str, Floats] | xr.Dataset) -> Floats:
        """Return H dx as [observation], for an increment of every state variable."""
        return np.sum([matrix @ np.ravel(increment[name]) for name, matrix in self.jacobians.items()], axis=0)

    def adjoint(self, departures: Floats) -> dict[str, Floats]:
        """Return H' dy in the shapes of the fields, for `departures` as [observation]."""
        return {name: (matrix.T @ departures).reshape(self.shapes[name]) for name, matrix in self.jacobians.items()}


@np.errstate(invalid="ignore")
def linearize(state: xr.Dataset, table: pd.DataFrame) -> Linearization:
    """Build the Jacobian of `observe` at one state, from each operator's own and the horizontal interpolation.

    Rows that have no equivalent get a zero derivative.
    """
    names = state_names(state)
    nothing = (np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))
    entries: dict[str, list[tuple[Floats, Index, Index]]] = {name: [nothing] for name in names}
    for batch in batches(state, table):
        defined = np.isfinite(batch.operator.simulate(batch.profiles))
        for name, slopes in batch.operator.jacobian(batch.profiles).items():
            nonzero = np.flatnonzero(defined & (slopes != 0))
            level, row = np.divmod(nonzero, len(defined))
            for source, to_sites in batch.columns.sources(name).items():
                points = level[:, None] * to_sites.grid_size + to_sites.indices[row]
                weights = slopes.ravel()[nonzero, None] * to_sites.weights[row]
                entries[source].append((weights.ravel(), np.repeat(batch.rows[row], points.shape[1]), points.ravel()))

    def matrix(name: str) -> sparse.csr_array:
        weights, rows, points = map(np.concatenate, zip(*entries[name], strict=True))
        return sparse.csr_array((weights, (rows, points)), shape=(len(table), state.variables[name].size))

    return Linearization({name: matrix(name) for name in names}, {name: state.variables[name].shape for name in names})
