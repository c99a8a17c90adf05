"""The interface between the cycle and a forecast model."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import ClassVar, Protocol, Self

import numpy as np
import xarray as xr

from cycleda.base.section import Section
from cycleda.grids.base import Floats, Grid
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import Perturbations

Increment = dict[str, Floats]
"""A change of every state variable, in the shapes of the fields."""


class LinearForecast(Protocol):
    """A forecast, with the derivative M of its states at the lead times with respect to its start."""

    @property
    def states(self) -> list[xr.Dataset]: ...

    def tangent(self, increment: Increment) -> list[Increment]:
        """M_i dx at each lead time."""

    def adjoint(self, forcings: Sequence[Increment]) -> Increment:
        """The sum of M_i' y_i over the lead times."""


@dataclass(frozen=True)
class ForecastContext:
    """What the cycle provides for one forecast, beside its starting state. A model uses the parts that it needs."""

    folder: Path
    """A work directory for this forecast alone, which the model creates if it wants one. Success removes it."""
    log: Path
    """The file to append a program's output to. Its folder may not exist yet."""
    member: int = 0
    """The member's number, from 1. It is 0 for an unperturbed forecast, which has the defaults below."""
    seed: int = 0
    """For the model's own random numbers. It differs between members and between cycles."""
    perturbations: PerturbationSettings | None = None
    """The settings of SPPT and SPDT, for a model that makes its own patterns."""
    boundary_noise: Callable[[datetime], Increment] | None = None
    """Gives the member's draw from the static B for a time. The draws of all members sum to zero."""
    draw_perturbations: Callable[[], tuple[Perturbations, dict[str, xr.Variable]]] | None = None
    """Gives cycleda's SPPT and SPDT factors, and the patterns' state that each returned state must carry."""


class Model(Section):
    """A model's fields are its settings, the `model` section of an experiment."""

    kind: str
    """Which model to run."""

    cheap: ClassVar[bool] = False
    """Whether a member's forecast takes so little time that several should share a task."""
    resolves_storms: ClassVar[bool] = False
    """Whether its own static B is the prescribed one for storms."""
    has_climate: ClassVar[bool] = True
    """Whether `climate` works. If not, the members are drawn around `first_state`, B is generic, and no twin runs."""
    structure: ClassVar[tuple[str, ...]] = ()
    """The settings that fix the grid, which a twin's nature run must share with the members."""

    @property
    @abstractmethod
    def time_step(self) -> timedelta: ...

    @abstractmethod
    def grid(self) -> Grid:
        """Its columns, without starting the model."""

    @abstractmethod
    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        """Advance one member to each of the increasing lead times, which are whole numbers of time steps."""

    def forecast_in(
        self, context: ForecastContext, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]
    ) -> list[xr.Dataset]:
        perturbations, patterns = context.draw_perturbations() if context.draw_perturbations else (Perturbations(), {})
        states = self.forecast(state, start, leads, perturbations)
        return [forecast.assign(patterns) for forecast in states] if patterns else states

    def first_state(self, time: datetime) -> xr.Dataset:
        raise NotImplementedError

    @abstractmethod
    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        """An endless series of nearly independent states that suit the time of year."""

    def linearized(self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]) -> LinearForecast:
        """For 4D-Var. The first lead may be zero."""
        raise NotImplementedError

    @property
    def can_be_linearized(self) -> bool:
        return type(self).linearized is not Model.linearized

    def example(self) -> xr.Dataset:
        """Any state, for its layout."""
        return next(self.climate(datetime(2001, 1, 15, tzinfo=UTC), np.random.default_rng(0)))

    def own_state(self, path: Path, time: datetime) -> xr.Dataset | None:
        """The state in a file of the model's own format and grid. None for any other file."""
        return None

    def with_paths(self, located: Callable[[str], str]) -> Self:
        """With the files that its settings name made absolute."""
        return self

    def accept(self, perturbations: PerturbationSettings) -> None:
        """Raise a KeyProblem for any of these settings that the model cannot follow."""

    def check(self, forecasts: Sequence[tuple[datetime, timedelta]]) -> None:
        """Raise an InputError, before any work is done, if forecasts of these starts and lengths cannot run."""
