"""The states from which the first cycle forecasts, and those of a cold start."""

from datetime import datetime
from pathlib import Path

import xarray as xr

from cycleda.analysis.variational.sampling import members_around
from cycleda.base.errors import InputError
from cycleda.base.randomness import generator
from cycleda.base.times import format_time
from cycleda.grids import grid_of
from cycleda.grids.fields import mean_and_spread, stack, state_names, with_values
from cycleda.observations.sources import filled
from cycleda.store import sealed
from cycleda.store.covariances import difference_of
from cycleda.store.run import Cycle
from cycleda.tasks.base import step
from cycleda.tasks.priors import statistics_for


@step
def draw_ensemble(initial: Cycle) -> Path:
    """The free run starts from the members' mean, as the assimilation does."""
    files, paths = initial.files, [initial.files.member("analysis", member) for member in initial.members]
    made_from = _made_from(initial)
    if not all(initial.has(path, made_from) for path in [*paths, files.free]):
        members = _write_members(initial, paths, made_from)
        sealed.write(files.free, made_from, mean_and_spread(stack(members))[state_names(members[0])], initial.time)
    return files.path


@step
def start_cold(cycle: Cycle) -> None:
    """New members for the time of the cycle before, in place of its analysis."""
    paths, made_from = [cycle.origin(member) for member in cycle.members], _made_from(cycle.previous)
    if not all(sealed.is_current(path, made_from) for path in paths):
        _write_members(cycle.previous, paths, made_from)


@step
def draw_truth(initial: Cycle) -> Path:
    """A state of the nature run's climate, unrelated to any member."""
    experiment, path = initial.experiment, initial.files.truth
    made_from = initial.fingerprint("truth", ("model", "twin"))
    if not initial.has(path, made_from):
        climate = experiment.nature.climate(initial.time, generator(experiment.seed, "truth"))
        sealed.write(path, made_from, next(climate), initial.time)
    return path


def initial_file(template: str, time: datetime) -> Path:
    if not (path := Path(filled(template, time))).is_file():
        raise InputError(f"initial.path: there is no {path}, for the state at {format_time(time)}. Check its name.")
    return path


def _made_from(cycle: Cycle) -> str:
    initial, covariance = cycle.experiment.initial, cycle.experiment.analysis.covariance
    given = [initial.path, initial.spread_factor, covariance.model_dump_json()] if initial.path else []
    return cycle.fingerprint("ensemble", ("model", "ensemble"), *given)


def _write_members(cycle: Cycle, paths: list[Path], made_from: str) -> list[xr.Dataset]:
    experiment, initial = cycle.experiment, cycle.experiment.initial
    if initial.path:
        state = _outside_state(initial_file(initial.path, cycle.time), experiment.model.example(), cycle.time)
        statistics, random = (
            statistics_for(experiment.analysis, state, cycle),
            generator(experiment.seed, "ensemble", cycle.time),
        )
        covariance = experiment.analysis.covariance
        members = members_around(state, statistics, covariance, initial.spread_factor, len(paths), random)
    else:
        climate = experiment.model.climate(cycle.time, generator(experiment.seed, "ensemble"))
        members = [next(climate).drop_vars("precip", errors="ignore") for _ in paths]
    for path, member in zip(paths, members, strict=True):
        sealed.write(path, made_from, member, cycle.time)
    return members


def _outside_state(path: Path, like: xr.Dataset, time: datetime) -> xr.Dataset:
    """A state of a run on this grid is taken as it is, and any other is interpolated."""
    from cycleda.gridded.opening import open_fields
    from cycleda.gridded.states import model_state

    names = state_names(like)
    if sealed.size(path) > 0 and sealed.is_whole(path):
        state = sealed.read(path)
        if state.attrs["valid_time"] != format_time(time):
            raise InputError(f"{path}: it is for {state.attrs['valid_time']}, not {format_time(time)}. Name that one.")
        if not difference_of(state, state_names(state), grid_of(like), like):
            return with_values(like[names], {name: state.variables[name].values for name in names})
    if "level" not in like.dims:
        raise InputError(f"{path}: this model starts only from a state of one of its own runs. Name one.")
    fields = open_fields(path)
    state = model_state(fields, like, time, int(fields["member"][0]) if "member" in fields.dims else None, str(path))
    return with_values(like[names], {name: state.variables[name].values for name in names})
