"""The Lorenz-96 toy model."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np
import xarray as xr
from pydantic import Field

from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES
from cycleda.grids.ring import Ring
from cycleda.models.base import Model
from cycleda.perturbations.tendencies import Perturbations


class Lorenz96(Model):
    """dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F. Advection is its dynamics; damping and forcing its physics."""

    kind: str = "lorenz96"
    """Which model to run."""
    size: int = Field(40, ge=4, le=100_000)
    """The number of points on the ring. They count as 1,000 km apart."""
    forcing: float = 8.0
    """The forcing F."""
    dt: float = Field(0.05, gt=0, le=0.1)
    """The step in the model's own unit of time. It stands for 6 h."""

    cheap = True
    structure = ("size",)

    @property
    def time_step(self) -> timedelta:
        return timedelta(hours=6)

    def grid(self) -> Ring:
        return Ring(self.size)

    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        path = [state.variables["x"].values]
        for step in range(leads[-1] // self.time_step):
            physics, dynamics = (1.0 if r is None else 1 + r[step] for r in (perturbations.sppt, perturbations.spdt))
            path.append(self._step(path[-1], physics, dynamics))
        return [_fields(path[lead // self.time_step]) for lead in leads]

    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        while True:
            x: Floats = random.standard_normal(self.size)
            for _ in range(round(10 / self.dt)):
                x = self._step(x)
            yield _fields(x)

    def _step(self, x: Floats, physics: Floats | float = 1.0, dynamics: Floats | float = 1.0) -> Floats:
        """Fourth-order Runge-Kutta."""

        def tendency(x: Floats) -> Floats:
            ring = np.concatenate([x[-2:], x, x[:1]])
            return dynamics * (ring[3:] - ring[:-3]) * ring[1:-2] + physics * (self.forcing - x)

        with np.errstate(over="ignore", invalid="ignore"):  # the caller reports a blow-up
            k1 = tendency(x)
            k2 = tendency(x + self.dt / 2 * k1)
            k3 = tendency(x + self.dt / 2 * k2)
            k4 = tendency(x + self.dt * k3)
            return x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _fields(x: Floats) -> xr.Dataset:
    return xr.Dataset({"x": (Ring.dims, x, ATTRIBUTES["x"])})
