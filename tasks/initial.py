"""The states from which the first cycle forecasts, and those of a cold start."""

from datetime import datetime
from pathlib import Path

import xarray as xr

from cycleda.analysis.covariance.sampling import draw_members
from cycleda.base.errors import InputError
from cycleda.base.randomness import seeded_rng
from cycleda.base.times import fill_template, format_time
from cycleda.grids.fields import mean_and_spread, stack_members, state_names
from cycleda.models.external.base import ExternalModel
from cycleda.stages.method_inputs import load_static_covariance
from cycleda.stages.model_states import read_model_state
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step


@step
def draw_ensemble(initial: Cycle) -> Path:
    """The free run starts from the members' mean, as the assimilation does."""
    files, paths = initial.files, [initial.files.member("analysis", member) for member in initial.members]
    fingerprint = _fingerprint(initial)
    if not all(initial.has(path, fingerprint) for path in [*paths, files.free]):
        members = _write_members(initial, paths, fingerprint)
        provenance.write(
            files.free, fingerprint, mean_and_spread(stack_members(members))[state_names(members[0])], initial.time
        )
    return files.path


@step
def start_cold(cycle: Cycle) -> None:
    """New members for the time of the cycle before, in place of its analysis."""
    paths, fingerprint = [cycle.origin(member) for member in cycle.members], _fingerprint(cycle.previous)
    if not all(provenance.is_current(path, fingerprint) for path in paths):
        _write_members(cycle.previous, paths, fingerprint)


@step
def draw_truth(initial: Cycle) -> Path:
    """A state of the nature run's climate, unrelated to any member."""
    experiment, path = initial.experiment, initial.files.truth
    fingerprint = initial.fingerprint("truth", ("model", "twin"))
    if not initial.has(path, fingerprint):
        climate = experiment.nature.climate(initial.time, seeded_rng(experiment.seed, "truth"))
        provenance.write(path, fingerprint, next(climate), initial.time)
    return path


def initial_file(template: str, time: datetime) -> Path:
    if not (path := Path(fill_template(template, time))).is_file():
        raise InputError(f"initial.path: there is no {path}, for the state at {format_time(time)}. Check its name.")
    return path


def _fingerprint(cycle: Cycle) -> str:
    initial, covariance = cycle.experiment.initial, cycle.experiment.analysis.covariance
    drawn = initial.path or isinstance(cycle.experiment.model, ExternalModel)
    given = [initial.path, initial.spread_factor, covariance.model_dump_json()] if drawn else []
    return cycle.fingerprint("ensemble", ("model", "ensemble"), *given)


def _write_members(cycle: Cycle, paths: list[Path], fingerprint: str) -> list[xr.Dataset]:
    experiment, initial, model = cycle.experiment, cycle.experiment.initial, cycle.experiment.model
    if initial.path:
        members = _around(read_model_state(initial_file(initial.path, cycle.time), model, cycle.time), cycle)
    elif isinstance(model, ExternalModel):
        members = _around(model.first_state(cycle.time), cycle)
    else:
        climate = model.climate(cycle.time, seeded_rng(experiment.seed, "ensemble"))
        members = [next(climate).drop_vars("precip", errors="ignore") for _ in paths]
    for path, member in zip(paths, members, strict=True):
        provenance.write(path, fingerprint, member, cycle.time)
    return members


def _around(state: xr.Dataset, cycle: Cycle) -> list[xr.Dataset]:
    experiment = cycle.experiment
    statistics, factor = load_static_covariance(experiment.analysis, state, cycle), experiment.initial.spread_factor
    random = seeded_rng(experiment.seed, "ensemble", cycle.time)
    return draw_members(state, statistics, experiment.analysis.covariance, factor, len(cycle.members), random)
