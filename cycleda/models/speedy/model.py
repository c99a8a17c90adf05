"""The embedded global atmosphere: SPEEDY physics on a spectral core, through jcm."""

import hashlib
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from filelock import FileLock
from pydantic import Field, field_validator

from cycleda.base import netcdf
from cycleda.base.files import cache_directory, write_atomically
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY, LAPSE_RATE
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES, with_values
from cycleda.grids.sphere import GlobalGrid
from cycleda.models.base import Increment, LinearForecast, Model
from cycleda.perturbations.tendencies import Perturbations

if TYPE_CHECKING:
    from cycleda.models.speedy.core import Core

STEP_MINUTES = {21: 30, 31: 30, 42: 20, 63: 15}
ROWS = {21: 32, 31: 48, 42: 64, 63: 96}
SIGMA = (0.025, 0.095, 0.2, 0.34, 0.51, 0.685, 0.835, 0.95)
SPIN_UP_DAYS = 30  # from rest until there are jets
DIVERGENCE_DAYS = 12  # from a small kick until the weather is unrelated
SAMPLE_DAYS = 2


class Speedy(Model):
    """Eight sigma levels with real orography and a monthly surface climatology. There is no diurnal cycle."""

    kind: str = "speedy"
    """Which model to run."""
    truncation: int = 31
    """Spectral resolution: 21, 31, 42 or 63."""
    convection_hours: float = Field(6.0, ge=1)
    """The time in which convection relaxes a column."""
    condensation_hours: float = Field(4.0, ge=1)
    """The time in which large-scale condensation removes excess moisture."""
    entrainment: float = Field(0.5, ge=0, le=2)
    """The most that a convective cloud entrains, as a share of its base mass flux."""
    cloud_albedo: float = Field(0.43, ge=0, le=1)
    """Albedo of full cloud cover."""
    land_drag: float = Field(2.4e-3, ge=0, le=0.01)
    """Drag coefficient over land."""
    sea_drag: float = Field(1.0e-3, ge=0, le=0.01)
    """Drag coefficient over sea."""
    sea_heat_exchange: float = Field(0.9e-3, ge=0, le=0.01)
    """Exchange coefficient for heat and moisture over sea."""

    cheap = True
    frequent_output = True
    structure = ("truncation",)

    @field_validator("truncation")
    @classmethod
    def _check_truncation(cls, truncation: int) -> int:
        if truncation not in STEP_MINUTES:
            raise ValueError(f"T{truncation} is not available. Choose from: {', '.join(map(str, STEP_MINUTES))}")
        return truncation

    @property
    def time_step(self) -> timedelta:
        return timedelta(minutes=STEP_MINUTES[self.truncation])

    def grid(self) -> GlobalGrid:
        return GlobalGrid.gaussian(ROWS[self.truncation])

    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        return self._forecast_updating(state, start, leads, perturbations, {}, {})

    def _forecast_updating(
        self,
        state: xr.Dataset,
        start: datetime,
        leads: Sequence[timedelta],
        perturbations: Perturbations,
        increment: Increment,
        weights: dict[int, float],
    ) -> list[xr.Dataset]:
        """The increment is added in spectral space, so that the physics keeps what it carries from step to step."""
        arrays = {name: state.variables[name].values for name in ("u", "v", "t", "q", "ps")}
        steps = [lead // self.time_step for lead in leads]
        outputs = self._core().integrate(arrays, start, steps, self.model_dump(), perturbations, increment, weights)
        return [self.fields(output) for output in outputs]

    def linearized(self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]) -> LinearForecast:
        from cycleda.models.speedy.linear import Linear

        arrays = {name: state.variables[name].values for name in ("u", "v", "t", "q", "ps")}
        steps = [lead // self.time_step for lead in leads]
        self._core()  # which sets up JAX and its cache
        return Linear(self, arrays, start, steps)

    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        """Perturb the spun-up temperature by 1 K of noise, let the weather diverge, and sample it every few days."""
        state = self._spin_up(time)
        perturbed = state["t"].values + random.standard_normal(state["t"].shape)
        state = self._repeat_day(with_values(state, {"t": perturbed}), time, DIVERGENCE_DAYS)
        while True:
            yield state
            state = self._repeat_day(state, time, SAMPLE_DAYS)

    def _core(self) -> "Core":
        from cycleda.models.speedy.core import load_core

        return load_core(self.truncation, int(self.time_step.total_seconds()))

    def _repeat_day(self, state: xr.Dataset, day: datetime, count: int) -> xr.Dataset:
        for _ in range(count):
            (state,) = self.forecast(state, day, [timedelta(days=1)], Perturbations())
        return state

    def _spin_up(self, time: datetime) -> xr.Dataset:
        """The standard model after a month under this month's sun. Every experiment shares it through the cache."""
        mid_month = time.replace(year=2001, day=15, hour=0, minute=0)
        key = f"{self._core().identity} {version('cycleda')} {SPIN_UP_DAYS} {mid_month}"
        path = cache_directory("speedy") / f"spin-up-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nc"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                standard = Speedy(truncation=self.truncation)
                write_atomically(path, netcdf.encode(standard._repeat_day(self.example(), mid_month, SPIN_UP_DAYS)))
        return netcdf.decode(path.read_bytes())

    def example(self) -> xr.Dataset:
        """The dry standard atmosphere, at rest."""
        core, exponent = self._core(), DRY_GAS_CONSTANT * LAPSE_RATE / GRAVITY
        ps = 101325 * (1 - LAPSE_RATE * core.orography / 288.15) ** (1 / exponent)
        t = np.maximum(216.65, 288.15 * (core.sigma[:, None, None] * ps / 101325) ** exponent)
        return self.fields({"u": 0 * t, "v": 0 * t, "t": t, "q": 0 * t, "ps": ps})

    def outline(self) -> xr.Dataset:
        """Zeros, since the orography needs the compiled model."""
        grid, dims = self.grid(), ("level", *GlobalGrid.dims)
        zeros = np.zeros((8, *grid.shape), np.float32)
        axes = {"level": np.array(SIGMA), "latitude": grid.latitude, "longitude": grid.longitude}
        return xr.Dataset({**dict.fromkeys("uvtq", (dims, zeros)), "ps": (grid.dims, zeros[0])}, axes)

    def fields(self, arrays: dict[str, Floats]) -> xr.Dataset:
        """Build a single-precision state from arrays on ([level], latitude, longitude)."""
        core = self._core()
        grid, dims = self.grid(), ("level", *GlobalGrid.dims)
        axes = {"level": core.sigma, "latitude": grid.latitude, "longitude": grid.longitude}
        coordinates = {name: (name, values, ATTRIBUTES[name]) for name, values in axes.items()}
        return xr.Dataset(
            {name: (dims[-x.ndim :], x.astype(np.float32), ATTRIBUTES[name]) for name, x in arrays.items()},
            coordinates | {"orography": (grid.dims, core.orography, ATTRIBUTES["orography"])},
        )
