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
    def states(self) -> list[xr.Dataset]:
        """The nonlinear forecast at each lead time, about which the model is linearized."""

    def tangent(self, increment: Increment) -> list[Increment]:
        """Apply the tangent-linear model: M_i dx at each lead time.

        Args:
            increment: dx, a change of the starting state, in the shapes and units of its variables.

        Returns:
            The change of the state at each lead time.
        """

    def adjoint(self, forcings: Sequence[Increment]) -> Increment:
        """Apply the adjoint model: the sum of M_i' y_i over the lead times.

        Args:
            forcings: y_i, one for each lead time, in the shapes of the state variables.

        Returns:
            The gradient of sum_i y_i . x_i with respect to the starting state.
        """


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
    """A forecast model. Its pydantic fields are its settings, the `model` section of an experiment.

    A subclass needs `time_step`, `grid`, `forecast` and `climate`. A state is a Dataset in SI units, whose variables
    are on ([level], latitude, longitude) or ([level], y, x).
    """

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
    def time_step(self) -> timedelta:
        """The model's step. The cycle's interval and every lead time are whole numbers of it."""

    @abstractmethod
    def grid(self) -> Grid:
        """Return the horizontal grid, without starting the model."""

    @abstractmethod
    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        """Advance one state. The same arguments must give the same bits.

        Args:
            state: The starting state, which must be left unchanged.
            start: Its time.
            leads: Increasing lead times, which are whole numbers of time steps.
            perturbations: The SPPT and SPDT factors for each time step.

        Returns:
            One state for each lead. `precip`, if there is one, is in mm since the start. Variables beyond the state
                variables come back with the member at its next forecast.
        """

    def forecast_in(
        self, context: ForecastContext, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]
    ) -> list[xr.Dataset]:
        """Advance one state in a context. The cycle runs its forecasts through this method.

        By default it draws the member's perturbations and calls `forecast`. A model overrides it to use the work
        directory, the seed or the boundary noise. The other arguments and the result are those of `forecast`.

        Raises:
            RunError: The model failed. A member's forecast is then retried.
            InputError: The user's input is at fault, so a retry cannot help.
        """
        perturbations, patterns = context.draw_perturbations() if context.draw_perturbations else (Perturbations(), {})
        states = self.forecast(state, start, leads, perturbations)
        return [forecast.assign(patterns) for forecast in states] if patterns else states

    def first_state(self, time: datetime) -> xr.Dataset:
        """Return the state to draw the members around, for a model without a climate and with no `initial.path`."""
        raise NotImplementedError

    @abstractmethod
    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        """Yield an endless series of nearly independent states, for the first members and a twin's truth.

        Args:
            time: The states suit this time of year.
            random: The only source of randomness that may be used.
        """

    def linearized(self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]) -> LinearForecast:
        """Run an unperturbed forecast and return it with its tangent-linear and adjoint models, for 4D-Var.

        The arguments are those of `forecast`, and the first lead may be zero.
        """
        raise NotImplementedError

    @property
    def can_be_linearized(self) -> bool:
        """Whether the model implements `linearized`."""
        return type(self).linearized is not Model.linearized

    def example(self) -> xr.Dataset:
        """Return any state, to show the model's variables, levels and grid."""
        return next(self.climate(datetime(2001, 1, 15, tzinfo=UTC), np.random.default_rng(0)))

    def outline(self) -> xr.Dataset:
        """Return a state whose values need mean nothing, for its size. Override it if `example` is slow."""
        return self.example()

    def own_state(self, path: Path, time: datetime) -> xr.Dataset | None:
        """Read the state at `time` from a file of the model's own format and grid. Return None for any other file."""
        return None

    def with_paths(self, located: Callable[[str], str]) -> Self:
        """Return a copy in which each path of its settings has been made absolute by `located`."""
        return self

    def accept(self, perturbations: PerturbationSettings) -> None:
        """Raise a SettingError for any of these perturbation settings that the model cannot follow."""

    def check(self, forecasts: Sequence[tuple[datetime, timedelta]]) -> None:
        """Raise an InputError, before any work is done, if forecasts with these (start, length) pairs cannot run."""
