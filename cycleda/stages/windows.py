"""A cycle's 4D-Var window: its times, and the state that it starts from."""

from datetime import datetime
from pathlib import Path

import xarray as xr

from cycleda.analysis.fourdvar.timing import WindowTimes, window_times
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.state_layout import mean_state
from cycleda.base.errors import RunError
from cycleda.grids.fields import stack_members, state_names, with_values
from cycleda.perturbations.tendencies import Perturbations
from cycleda.store import provenance
from cycleda.store.run import Cycle


def cycle_window(cycle: Cycle) -> WindowTimes:
    """Return the times of a cycle's window. None reaches back beyond the initial state or a cold start."""
    experiment, settings = cycle.experiment, cycle.experiment.analysis
    elapsed, every = cycle.time - experiment.start, experiment.initial.every
    earliest = cycle.time - (elapsed % every if every else elapsed) - experiment.interval
    steps = experiment.interval, experiment.model.time_step
    return window_times(cycle.time, earliest, *steps, settings, first_cycle=cycle.index == 0)


def window_origins(cycle: Cycle) -> tuple[list[Path], datetime]:
    """Return the files of the latest states from before the window, and their time.

    For a sliding window that is the start of the previous one, as its analysis left it.
    """
    if cycle_window(cycle).start < cycle.previous.time:
        return [cycle.previous.files.window_start], cycle_window(cycle.previous).start
    return [cycle.origin(member) for member in cycle.members], cycle.previous.time


def first_guess(cycle: Cycle) -> Trajectory:
    """Run the model, unperturbed, through a cycle's window from the mean of its `window_origins`."""
    model, times, (paths, time) = cycle.experiment.model, cycle_window(cycle), window_origins(cycle)
    state = _mean([provenance.read(path) for path in paths])
    if time < times.start:
        (state,) = model.forecast(state, time, [times.start - time], Perturbations())
    trajectory = Trajectory.of(model, times, state.drop_vars("precip", errors="ignore"))
    if problem := trajectory.find_blow_up():
        raise RunError(f"the forecast through the window blew up: {problem}")
    return trajectory


def _mean(states: list[xr.Dataset]) -> xr.Dataset:
    """A lone state keeps whatever else it carries."""
    if len(states) == 1:
        return states[0]
    names, mean = state_names(states[0]), mean_state(stack_members(states))
    return with_values(states[0][names], {name: mean.variables[name].values for name in names})
