"""A state as one matrix [row, column], with a row for each level of each variable."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import state_names, with_values
from cycleda.grids.levels import Levels

_DRIEST = 1e-4  # kg/kg, added to saturation so that noise in a very cold layer is not taken for relative humidity


@dataclass(frozen=True)
class StateLayout:
    grid: Grid
    rows: dict[str, slice]
    sigma: Floats
    vertical: Levels

    @classmethod
    def of(cls, fields: xr.Dataset) -> "StateLayout":
        names = state_names(fields)
        sigma = fields.variables["level"].values.astype(float) if "level" in fields.variables else np.ones(1)
        ends = np.cumsum([0, *(len(sigma) if "level" in fields.variables[name].dims else 1 for name in names)])
        rows = dict(zip(names, map(slice, ends, ends[1:]), strict=False))
        return cls(grid_of(fields), rows, sigma, Levels.of(fields))

    @property
    def shape(self) -> tuple[int, int]:
        return int(max(rows.stop for rows in self.rows.values())), int(np.prod(self.grid.shape))

    def levels(self) -> np.ndarray:
        """The level of each row. A surface field counts as the lowest."""
        count = len(self.sigma)
        return np.concatenate([np.arange(count - (rows.stop - rows.start), count) for rows in self.rows.values()])

    def pack(self, fields: xr.Dataset) -> Floats:
        """[row, column], after any first dimension of members or samples."""
        first = fields.variables[next(iter(self.rows))]
        lead = first.shape[:1] if first.dims[0] in ("member", "sample") else ()
        return np.concatenate(
            [fields.variables[name].values.reshape(*lead, -1, self.shape[1]) for name in self.rows], axis=-2
        )

    def unpack(self, like: xr.Dataset, matrix: Floats) -> xr.Dataset:
        return with_values(like, {name: matrix[..., rows, :] for name, rows in self.rows.items()})

    def humidity_scale(self, state: Floats) -> Floats:
        """The saturation humidity by which an increment of q becomes one of (pseudo) relative humidity."""
        pressure = self.vertical.pressure(state[self.rows["ps"]][0].astype(float))
        vapour = np.minimum(air.saturation_vapour_pressure(state[self.rows["t"]]), pressure)
        return air.specific_humidity(vapour, pressure) + _DRIEST


def mean_state(ensemble: xr.Dataset) -> xr.Dataset:
    """The mean of the state variables, in double precision."""
    variables = {name: ensemble.variables[name] for name in state_names(ensemble)}
    means = {name: (one.dims[1:], one.values.mean(axis=0, dtype=float), one.attrs) for name, one in variables.items()}
    return xr.Dataset(means, ensemble.coords)
