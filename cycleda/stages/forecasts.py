"""Running the model for a cycle, and telling its failures from those of the input or the storage."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import xarray as xr

from cycleda.base.errors import InputError, RunError
from cycleda.grids.base import Floats
from cycleda.grids.fields import find_blow_up, state_names
from cycleda.grids.surface import list_surface_offsets
from cycleda.models import Model
from cycleda.models.base import ForecastContext
from cycleda.stages.forecast_context import forecast_context
from cycleda.stages.log import log_failure
from cycleda.stages.metering import describe_place
from cycleda.store.provenance import DamagedFile
from cycleda.store.run import Cycle

Advance = Callable[[ForecastContext, xr.Dataset, list[timedelta]], list[xr.Dataset]]
"""Gives the states at some lead times, from a context and a starting state."""


class MembersFailed(RunError):
    """The model failed for some members. A fault of the storage is never reported as this."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        shown = [f"member {member}: {cause}" for member, cause in list(self.causes.items())[:3]]
        return "; ".join(shown) + (f"; and {len(self.causes) - 3} more" if len(self.causes) > 3 else "")


class ForecastFailed(RunError):
    """The model failed in one forecast. The caller decides whether the cycles can go on without it."""


def run_model(
    cycle: Cycle,
    model: Model,
    state: xr.Dataset,
    leads: list[timedelta],
    name: str | None = None,
    member: int = 0,
    advance: Advance | None = None,
) -> list[xr.Dataset]:
    """Forecast from the time of the cycle before. The caller sets the time limit.

    Args:
        cycle: The cycle that follows the forecast's start.
        model: The model to run.
        state: The starting state.
        leads: Increasing lead times.
        name: Names the log of one of the cycle's own forecasts.
        member: The member's number, or 0 for an unperturbed forecast.
        advance: Runs the model in place of a plain `forecast_in`.

    Returns:
        One state for each lead.

    Raises:
        RunError: The forecast blew up, or the model failed.
    """
    with forecast_context(cycle, state, leads[-1], name, member) as context:
        states = (
            advance(context, state, leads) if advance else model.forecast_in(context, state, cycle.previous.time, leads)
        )
        for forecast in states:
            if problem := find_blow_up(forecast):
                raise RunError(f"the forecast blew up: {problem}")
    return states


def member_model(cycle: Cycle, member: int) -> tuple[Model, int]:
    """Return a member's model, and the number under which it is perturbed.

    That is 0 in an ensemble of one, because noise would only make a lone forecast worse.
    """
    return (cycle.experiment.model, 0) if len(cycle.members) == 1 else (cycle.experiment.model_of(member), member)


def run_unperturbed(cycle: Cycle, state: xr.Dataset, leads: list[timedelta]) -> list[xr.Dataset]:
    """Forecast from a member or an ensemble mean at the cycle's own time, and return one state for each lead."""
    start = state.drop_vars([f"{name}_spread" for name in state_names(state)], errors="ignore")
    return run_model(cycle.next, cycle.experiment.model, start, leads)


@contextmanager
def catch_model_failure(cycle: Cycle, subject: str = "A long forecast") -> Iterator[None]:
    """Log an error of the model, as "`subject` failed", and raise ForecastFailed in its place.

    Errors of the input, of memory and of the operating system pass through, because they are not the model's.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | DamagedFile | MemoryError) or getattr(error, "errno", None):
            raise
        cause = str(error) or type(error).__name__
        log_failure(cycle, f"{subject} failed {describe_place()}: {cause}", error, logging.WARNING)
        raise ForecastFailed(cause) from error


def deaccumulate_precipitation(states: list[xr.Dataset]) -> Iterator[xr.Dataset]:
    """Yield each state's variables with the precipitation since the state before. A model counts it from the start."""
    previous: Floats | int = 0
    for state in states:
        kept = state[state_names(state) + list_surface_offsets(state)]
        if "precip" in state.variables:
            total = state.variables["precip"].values
            kept["precip"], previous = state.variables["precip"].copy(data=total - previous), total
        yield kept
