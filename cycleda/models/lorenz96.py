"""The Lorenz-96 toy model."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import sparse

from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES
from cycleda.grids.ring import Ring
from cycleda.models.base import Increment, LinearForecast, Model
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
        return [_to_state(path[lead // self.time_step]) for lead in leads]

    def linearized(self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]) -> LinearForecast:
        return _Linear(self, state.variables["x"].values, [lead // self.time_step for lead in leads])

    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        while True:
            x: Floats = random.standard_normal(self.size)
            for _ in range(round(10 / self.dt)):
                x = self._step(x)
            yield _to_state(x)

    def _step(self, x: Floats, physics: Floats | float = 1.0, dynamics: Floats | float = 1.0) -> Floats:
        """Fourth-order Runge-Kutta, along the first axis."""

        def tendency(x: Floats) -> Floats:
            ring = np.concatenate([x[-2:], x, x[:1]])
            return dynamics * (ring[3:] - ring[:-3]) * ring[1:-2] + physics * (self.forcing - x)

        with np.errstate(over="ignore", invalid="ignore"):  # the caller reports a blow-up
            k1 = tendency(x)
            k2 = tendency(x + self.dt / 2 * k1)
            k3 = tendency(x + self.dt / 2 * k2)
            k4 = tendency(x + self.dt * k3)
            return x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


class _Linear:
    """Each step's Jacobian as a banded matrix, by complex steps: f'(x) dx = Im f(x + i h dx) / h.

    One step carries a change from 4 points behind to 8 ahead, so points that far apart share a column of dx.
    """

    def __init__(self, model: Lorenz96, x: Floats, steps: list[int]) -> None:
        size, path = len(x), [x]
        offsets = np.unique(np.arange(-4, 9) % size)
        points, whole = np.arange(size), size - size % len(offsets)
        colours = np.where(points < whole, points % len(offsets), points - whole + len(offsets))
        probes = 1e-30j * (colours[:, None] == np.arange(colours.max() + 1))
        reached = (points[:, None] + offsets) % size
        self._steps, self._transposes = steps, []
        for _ in range(steps[-1]):
            slopes = model._step(path[-1][:, None] + probes).imag[reached, colours[:, None]] / 1e-30
            band = slopes.ravel(), reached.ravel(), len(offsets) * np.arange(size + 1)
            self._transposes.append(sparse.csr_array(band, (size, size)))
            path.append(model._step(path[-1]))
        self._jacobians = [transpose.T for transpose in self._transposes]
        self.states = [_to_state(path[step]) for step in steps]

    def tangent(self, increment: Increment) -> list[Increment]:
        path = [increment["x"]]
        for jacobian in self._jacobians:
            path.append(jacobian @ path[-1])
        return [{"x": path[step]} for step in self._steps]

    def adjoint(self, forcings: Sequence[Increment]) -> Increment:
        forced = {step: forcing["x"] for step, forcing in zip(self._steps, forcings, strict=True)}
        total = forced[self._steps[-1]]
        for step in reversed(range(self._steps[-1])):
            total = self._transposes[step] @ total + forced.get(step, 0)
        return {"x": total}


def _to_state(x: Floats) -> xr.Dataset:
    return xr.Dataset({"x": (Ring.dims, x, ATTRIBUTES["x"])})
