"""A state as one matrix [row, column], with a row for each level of each variable."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from cycleda.base import thermodynamics as air
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import member_mean, state_names, with_values
from cycleda.grids.levels import Levels

_DRIEST = 1e-4  # kg/kg, added to saturation so that noise in a very cold layer is not taken for relative humidity


@dataclass(frozen=True)
class StateLayout:
    """Where the state variables lie in the matrix [row, column] on which covariances act."""

    grid: Grid
    """Its columns, flattened."""
    rows: dict[str, slice]
    """The rows of each variable, from the top down. A surface field has one."""
    sigma: Floats
    """Pressure over surface pressure at each level."""
    vertical: Levels
    """The levels' pressures as a function of the surface pressure."""

    @classmethod
    def of(cls, fields: xr.Dataset) -> "StateLayout":
        """Return the layout of a state or an ensemble."""
        names = state_names(fields)
        sigma = fields.variables["level"].values.astype(float) if "level" in fields.variables else np.ones(1)
        ends = np.cumsum([0, *(len(sigma) if "level" in fields.variables[name].dims else 1 for name in names)])
        rows = dict(zip(names, map(slice, ends, ends[1:]), strict=False))
        return cls(grid_of(fields), rows, sigma, Levels.of(fields))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return int(max(rows.stop for rows in self.rows.values())), int(np.prod(self.grid.shape))

    def levels(self) -> NDArray[np.intp]:
        """Return the level of each row. A surface field counts as the lowest."""
        count = len(self.sigma)
        return np.concatenate([np.arange(count - (rows.stop - rows.start), count) for rows in self.rows.values()])

    def pack(self, fields: xr.Dataset, dtype: DTypeLike | None = None) -> Floats:
        """Copy fields into a new matrix [row, column], after any first dimension of members or samples."""
        first = fields.variables[next(iter(self.rows))]
        lead = first.shape[:1] if first.dims[0] in ("member", "sample") else ()
        parts = [fields.variables[name].values.reshape(*lead, -1, self.shape[1]) for name in self.rows]
        return np.concatenate(parts, axis=-2, dtype=dtype)

    def unpack(self, like: xr.Dataset, matrix: Floats) -> xr.Dataset:
        """Return fields with the values of a matrix, and the shapes, types and coordinates of `like`."""
        return with_values(like, {name: matrix[..., rows, :] for name, rows in self.rows.items()})

    def add(self, state: xr.Dataset, increment: Floats) -> xr.Dataset:
        """Return a state plus an increment [row, column], which is overwritten to spare memory."""
        for name, rows in self.rows.items():
            increment[rows] += state.variables[name].values.reshape(-1, self.shape[1])
        return self.unpack(state, increment)

    def humidity_scale(self, state: Floats) -> Floats:
        """Return the saturation humidity [level, column] of a state [row, column], in kg/kg.

        An increment of q over it is one of pseudo relative humidity.
        """
        pressure = self.vertical.pressure(state[self.rows["ps"]][0].astype(float))
        vapour = np.minimum(air.saturation_vapour_pressure(state[self.rows["t"]]), pressure)
        return air.specific_humidity(vapour, pressure) + _DRIEST


def mean_state(ensemble: xr.Dataset) -> xr.Dataset:
    """Return the mean of an ensemble's state variables, in double precision."""
    variables = {name: ensemble.variables[name] for name in state_names(ensemble)}
    means = {name: (one.dims[1:], member_mean(one.values), one.attrs) for name, one in variables.items()}
    return xr.Dataset(means, ensemble.coords)
