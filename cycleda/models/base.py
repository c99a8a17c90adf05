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
from cycleda.grids.fields import add_increment
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import Perturbations

Increment = dict[str, Floats]
"""A change of every state variable, in the shapes of the fields."""


_MAX_UPDATES = 24  # parts in which an increment is fed in


def update_weights(steps: int) -> dict[int, float]:
    """Spread an increment evenly over this many time steps (the incremental analysis update; Bloom et al. 1996).

    Returns:
        The share to add after each number of steps, by the trapezoidal rule. The shares sum to 1.
    """
    times = np.unique(np.linspace(0, steps, _MAX_UPDATES + 1).round().astype(int))
    edges = np.r_[0, (times[1:] + times[:-1]) / 2, steps]
    return dict(zip(times.tolist(), (np.diff(edges) / steps).tolist(), strict=True))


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
    increment: Increment | None = None
    """For a model that `takes_increment`: what to add to the state, in equal parts through `increment_span`."""
    increment_span: timedelta = timedelta(0)
    """From the forecast's start."""
    filter_span: timedelta | None = None
    """For a model that `has_own_filter`: the span of the digital filter with which it is to balance its start."""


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
    has_own_filter: ClassVar[bool] = False
    """Whether it applies a digital filter of its own when its context has a `filter_span`."""
    usual_balance_span: ClassVar[timedelta] = timedelta(hours=6)
    """The default of `analysis.balance_span`, unless the cycles are closer."""
    frequent_output: ClassVar[bool] = False
    """Whether it has a surface pressure and a further lead costs it little, so that its noise can be measured."""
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
        if context.increment is None:
            states = self.forecast(state, start, leads, perturbations)
        else:
            weights = update_weights(context.increment_span // self.time_step)
            states = self._forecast_updating(state, start, leads, perturbations, context.increment, weights)
        return [forecast.assign(patterns) for forecast in states] if patterns else states

    @property
    def takes_increment(self) -> bool:
        """Whether `forecast_in` feeds in its context's `increment`, as it does unless a model overrides it."""
        return type(self).forecast_in is Model.forecast_in

    @property
    def usual_balance(self) -> str:
        """The default of `analysis.balance` with real observations."""
        return "iau" if self.takes_increment else "none"

    def _forecast_updating(
        self,
        state: xr.Dataset,
        start: datetime,
        leads: Sequence[timedelta],
        perturbations: Perturbations,
        increment: Increment,
        weights: dict[int, float],
    ) -> list[xr.Dataset]:
        """Do what `forecast` does, but add `weights[n]` of the increment after n time steps."""
        steps, done, rain, states = [lead // self.time_step for lead in leads], 0, np.zeros(()), []
        for step in sorted(step for step in {*weights, *steps} if step <= steps[-1]):
            lead, time = (step - done) * self.time_step, start + done * self.time_step
            (state,) = self.forecast(
                state.drop_vars("precip", errors="ignore"), time, [lead], perturbations.from_step(done)
            )
            change = {name: weights.get(step, 0) * values for name, values in increment.items()}
            state, done = add_increment(state, change | ({"precip": rain} if "precip" in state else {})), step
            rain = state["precip"].values if "precip" in state else rain
            states += [state] * (step in steps)
        return states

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
