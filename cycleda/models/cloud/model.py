"""The cloud model's settings, its starting states and its place in the cycle."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp
from cycleda.base.section import ANY_CASE, SettingError
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY, LAPSE_RATE
from cycleda.base.times import Duration, format_duration
from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.grids.fields import ATTRIBUTES, state_names
from cycleda.grids.regional import RegionalGrid
from cycleda.models.base import Increment, LinearForecast, Model
from cycleda.models.cloud.atmosphere import HEIGHTS, Atmosphere, neutral, weisman_klemp
from cycleda.models.cloud.constants import WAVE_SPEED
from cycleda.models.cloud.settings import Bubble, Scatter, Sounding
from cycleda.perturbations.tendencies import Perturbations

if TYPE_CHECKING:
    from cycleda.models.cloud.core import Run

MAX_CELLS = 20_000_000
_VOLUME = ("level", "y", "x")
_CARRIED = ("u", "v", "w", "t", "q", "qc", "qr")
_FACES = {"w": ("level_face", "y", "x"), "v": ("level", "y_face", "x"), "u": ("level", "y", "x_face")}
_UPDRAUGHT = 35.0  # m/s that a step must allow for; stronger ones are braked if the step is too long for them
_WIND_MARGIN = 10.0  # m/s by which analyses may strengthen the mean wind before a forecast is refused


class Cloud(Model):
    """A limited area of flat ground, with storms and Kessler's warm rain. It has no radiation or surface fluxes."""

    kind: str = "cloud"
    """Which model to run."""
    latitude: float = Field(35.0, ge=-80, le=80)
    """Of the grid's centre."""
    longitude: float = Field(-97.0, ge=-180, le=360)
    """Of the grid's centre."""
    altitude: float = Field(0.0, ge=-400, le=5000)
    """Of the ground, in metres above sea level."""
    columns: int = Field(60, ge=4, le=2048)
    """The number of cells from west to east."""
    rows: int = Field(60, ge=4, le=2048)
    """The number of cells from south to north."""
    levels: int = Field(25, ge=4, le=512)
    """The number of layers, which are equally thick."""
    spacing_km: float = Field(2.0, ge=0.01, le=20)
    """The width of a cell."""
    top_km: float = Field(17.5, ge=1, le=25)
    """The height of the lid above the ground."""
    absorbing_km: float = Field(4.0, ge=0)
    """The depth of the layer below the lid that absorbs waves."""
    sides: Annotated[Literal["open", "periodic", "walls"], ANY_CASE] = "open"
    """Open sides let waves and storms out."""
    step: Duration = Field(timedelta(seconds=20), ge=timedelta(milliseconds=10))
    """The time step. One that is too long for the grid and the wind is refused."""
    diffusivity: float = Field(100.0, ge=0, le=1e5)
    """Mixes wind, heat and water, in m2/s. The advection scheme damps the shortest waves besides."""
    precision: Annotated[Literal["single", "double"], ANY_CASE] = "single"
    """double is for tests of the tangent and the adjoint."""
    sounding: Sounding = Sounding()
    """The atmosphere around the storms."""
    bubbles: tuple[Bubble, ...] = Field((), max_length=100)
    """Warm bubbles, which start storms."""
    scatter: Scatter = Scatter()
    """How the starting states differ from each other."""
    spin_up: Duration = Field(timedelta(0), le=timedelta(hours=12))
    """How long the bubbles have grown when the experiment begins."""

    cheap = True
    resolves_storms = True
    structure = ("latitude", "longitude", "altitude", "columns", "rows", "levels", "spacing_km", "top_km", "step")

    @model_validator(mode="after")
    def _check_feasible(self) -> Self:
        if (cells := self.columns * self.rows * self.levels) > MAX_CELLS:
            raise SettingError("columns", f"the grid has {cells:,} cells, and the limit is {MAX_CELLS:,}. Use fewer.")
        if self.absorbing_km > self.top_km / 2:
            raise SettingError("absorbing_km", f"it is more than half of top_km. Use {self.top_km / 4:g} or so.")
        if self.spin_up % self.step:
            raise SettingError("spin_up", f"make it a whole number of the {format_duration(self.step)} steps.")
        if not self.sounding.path and (problem := self._find_instability()):  # a file is not yet located: see `check`
            raise SettingError("step", problem)
        return self

    def with_paths(self, located: Callable[[str], str]) -> Self:
        if not self.sounding.path:
            return self
        sounding = self.sounding.model_copy(update={"path": located(self.sounding.path)})
        return self.model_copy(update={"sounding": sounding})

    def check(self, forecasts: Sequence[tuple[datetime, timedelta]]) -> None:
        if problem := self._find_instability():
            raise InputError(f"model.step: {problem}")

    def _find_instability(self, wind: float | None = None) -> str | None:
        if self.step.total_seconds() <= (longest := self.longest_step(wind)):
            return None
        fitting = (60, 40, 30, 20, 15, 12, 10, 6, 5, 4, 3, 2, 1.5, 1, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01)
        advice = next((f"Use {each:g}s" for each in fitting if each <= longest), "Use larger cells")
        limit = f"this grid, wind and diffusivity allow {longest:.3g}s"
        return f"{format_duration(self.step)} is unstable: {limit}. {advice}."

    def longest_step(self, wind: float | None = None) -> float:
        """Return the longest stable time step in seconds that advection with mixing, buoyancy and open sides allow.

        Args:
            wind: The largest |u| + |v| around the storms in m/s. By default it is the sounding's.
        """
        (dz, _, dx), air = self.spacing(), self.atmosphere()
        inside = 1000 * self.top_km >= HEIGHTS
        if wind is None:
            wind = (np.abs(air.u) + np.abs(air.v))[inside].max() + 2 * self.scatter.wind
        mixing = 4 * self.diffusivity * (2 / dx**2 + 1 / dz**2) / 2.5
        advection = max(wind / dx / 1.43 + _UPDRAUGHT / dz / 1.62, (wind + WAVE_SPEED) / dx / 1.25)
        return float(1 / max(advection + mixing, air.buoyancy_frequency(self.heights()) / 1.5))

    @property
    def time_step(self) -> timedelta:
        return self.step

    def spacing(self) -> tuple[float, float, float]:
        """Return the cell size in metres: up, north and east."""
        return 1000 * self.top_km / self.levels, 1000 * self.spacing_km, 1000 * self.spacing_km

    def heights(self) -> Floats:
        """Return the heights of the layers' centres in metres, from the ground up."""
        return (np.arange(self.levels) + 0.5) * self.spacing()[0]

    def offsets_km(self) -> tuple[Floats, Floats]:
        """Return how far north [y, 1] and east [x] of the grid's centre the cells lie."""
        north, east = (self.spacing_km * (np.arange(count) - (count - 1) / 2) for count in (self.rows, self.columns))
        return north[:, None], east

    def grid(self) -> RegionalGrid:
        """Rows follow parallels and columns meridians, so the model's winds are eastward and northward."""
        north, east = (np.degrees(km / EARTH_RADIUS_KM) for km in np.broadcast_arrays(*self.offsets_km()))
        return RegionalGrid(self.latitude + north, self.longitude + east / np.cos(np.radians(self.latitude)))

    def atmosphere(self) -> Atmosphere:
        """Return the base state that the `sounding` settings describe."""
        path, place = self.sounding.path, (self.latitude, self.longitude, self.altitude)
        stamp = file_stamp(Path(path)) if path and Path(path).is_file() else None
        return _atmosphere(self.sounding, place, 1000 * self.top_km, stamp)

    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        return self._states(self._run(state, leads, perturbations, checkpoints=False), state, leads)

    def linearized(self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]) -> LinearForecast:
        run = self._run(state, leads, Perturbations(), checkpoints=True)
        return _Linear(self._states(run, state, leads), run, [lead // self.step for lead in leads])

    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        """The sounding with its bubbles, scattered and then spun up."""
        while True:
            state = self._draw_state(random)
            if self.spin_up and self.bubbles:
                (state,) = self.forecast(state, time - self.spin_up, [self.spin_up], Perturbations())
            yield state.drop_vars("precip", errors="ignore")

    def example(self) -> xr.Dataset:
        """The sounding alone."""
        air = self.atmosphere().at(self.heights()[::-1])
        return self.fields({name: air[name][:, None, None] for name in ("u", "v", "t", "q")})

    def fields(self, arrays: dict[str, Floats]) -> xr.Dataset:
        """Build a state from arrays that broadcast to [level, y, x], from the top down. What is not given is zero."""
        air, grid, heights = self.atmosphere(), self.grid(), self.heights()[::-1]
        kind = np.float64 if self.precision == "double" else np.float32
        given = dict.fromkeys(_CARRIED, 0.0) | {"ps": air.surface_pressure} | arrays
        variables = {}
        for name, values in given.items():
            shape = (self.levels, *grid.shape) if name in _CARRIED else grid.shape
            dims = _VOLUME[-len(shape) :]
            variables[name] = dims, np.broadcast_to(values, shape).astype(kind, "C"), ATTRIBUTES[name]
        coordinates = {
            "level": ("level", air.at(heights)["p"] / air.surface_pressure, ATTRIBUTES["level"]),
            "level_height": ("level", self.altitude + heights, {"standard_name": "altitude", "units": "m"}),
            "latitude": (grid.dims, grid.latitude, ATTRIBUTES["latitude"]),
            "longitude": (grid.dims, grid.longitude, ATTRIBUTES["longitude"]),
            "orography": (grid.dims, np.full(grid.shape, self.altitude), ATTRIBUTES["orography"]),
        }
        return xr.Dataset(variables, coordinates)

    def _draw_state(self, random: np.random.Generator) -> xr.Dataset:
        heights, (north, east), scatter = self.heights()[::-1, None, None], self.offsets_km(), self.scatter
        air = self.atmosphere().at(heights)

        def error(std: float) -> Floats:
            weights = np.exp(-(((heights[..., None] - np.arange(-3000, 29_000, 1000)) / 1500) ** 2))
            return std * weights @ random.standard_normal(weights.shape[-1]) / np.linalg.norm(weights, axis=-1)

        winds = {name: air[name] + error(scatter.wind) for name in "uv"}
        t, q = air["t"] + error(scatter.temperature), air["q"] * np.maximum(1 + error(scatter.humidity), 0)
        for bubble in self.bubbles:
            x, y = np.array([bubble.east_km, bubble.north_km]) + scatter.bubble_km * random.standard_normal(2)
            across = np.hypot(east - x, north - y) / bubble.radius_km
            distance = np.hypot(across, (heights / 1000 - bubble.height_km) / bubble.vertical_radius_km)
            t = t + bubble.warming * np.cos(np.pi / 2 * np.minimum(distance, 1)) ** 2
        return self.fields(winds | {"t": t, "q": q})

    def _run(
        self, state: xr.Dataset, leads: Sequence[timedelta], perturbations: Perturbations, checkpoints: bool
    ) -> "Run":
        from cycleda.models.cloud.core import Run

        given, shape = state.variables, np.array([self.levels, self.rows, self.columns])
        fields = {name: given[name].values if name in given else np.zeros(shape) for name in _CARRIED}
        residuals = {
            name: given[key].values if (key := f"{name}_residual") in given else np.zeros(shape + more)
            for name, more in zip(_FACES, np.eye(3, dtype=int), strict=True)
        }
        wind = np.abs([fields[name].mean(axis=(1, 2)) for name in "uv"]).sum(axis=0).max() - _WIND_MARGIN
        if np.isfinite(wind) and (problem := self._find_instability(float(wind))):
            raise InputError(f"model.step: with the wind of the starting state, {problem}")
        return Run(self, (fields, residuals), [lead // self.step for lead in leads], perturbations, checkpoints)

    def _states(self, run: "Run", start: xr.Dataset, leads: Sequence[timedelta]) -> list[xr.Dataset]:
        """At lead zero the fields are the given ones, before any wind is balanced or any vapour condensed."""
        states = []
        for lead in leads:
            fields, residuals = run.outputs[lead // self.step]
            fields = fields | {"precip": np.maximum(fields["precip"], 0)}  # traces of negative rain fall too
            if not lead:
                fields = fields | {name: start.variables[name].values for name in state_names(start)}
            about = {"long_name": "wind on the cell faces, less that interpolated from the centres", "units": "m s-1"}
            faces = {f"{name}_residual": (_FACES[name], values, about) for name, values in residuals.items()}
            states.append(self.fields(fields).assign(faces))
        return states


@dataclass(frozen=True)
class _Linear:
    """Surface pressure follows from the other fields, so a change of it at the start has no effect later."""

    states: list[xr.Dataset]
    run: "Run"
    steps: list[int]

    def tangent(self, increment: Increment) -> list[Increment]:
        changes = self.run.tangent(increment) | {0: self._complete(increment)}
        return [self._complete(changes[step]) for step in self.steps]

    def adjoint(self, forcings: Sequence[Increment]) -> Increment:
        by_step = dict(zip(self.steps, forcings, strict=True))
        at_start, later = self._complete(by_step.pop(0, {})), self._complete(self.run.adjoint(by_step))
        return {name: at_start[name] + later[name] for name in later}

    def _complete(self, given: Increment) -> Increment:
        like = self.states[0]
        return {name: given.get(name, np.zeros_like(like.variables[name].values)) for name in state_names(like)}


@lru_cache(maxsize=8)
def _atmosphere(sounding: Sounding, place: tuple[float, float, float], top: float, stamp: object) -> Atmosphere:
    """`stamp` is there so that an edited file is read again."""
    if sounding.path:
        from cycleda.models.cloud.sounding_files import read_sounding

        air = read_sounding(sounding, place, top)
    else:
        pressure = 1e5 * (1 - LAPSE_RATE * place[2] / 300) ** (GRAVITY / (DRY_GAS_CONSTANT * LAPSE_RATE))
        air = neutral(pressure) if sounding.profile == "neutral" else weisman_klemp(pressure, sounding.mixing_ratio)
    winds = [air.u, air.v]
    if sounding.wind:
        heights, *given = np.array(sounding.wind).T
        winds = [np.interp(HEIGHTS + place[2], heights, each) for each in given]
    u, v = (sounding.wind_factor * wind + more for wind, more in zip(winds, sounding.added_wind, strict=True))
    return replace(air, u=u, v=v)
