"""Forecasts from the previous cycle to this one."""

import logging
import traceback
from pathlib import Path

import xarray as xr

from cycleda.base.errors import InputError, RunError
from cycleda.base.randomness import generator
from cycleda.grids.fields import blow_up
from cycleda.models import Model
from cycleda.perturbations.tendencies import Perturbations, draw
from cycleda.store import sealed
from cycleda.store.run import Cycle
from cycleda.tasks.base import note, step, time_limit


class MembersFailed(RunError):
    """The model failed for some members. A fault of the storage is never reported as this."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        shown = [f"member {member}: {cause}" for member, cause in list(self.causes.items())[:3]]
        return "; ".join(shown) + (f"; and {len(self.causes) - 3} more" if len(self.causes) > 3 else "")


@step
def forecast_members(cycle: Cycle, members: list[int]) -> None:
    """Each member is stored on its own, so a retry repeats only those that failed."""
    causes = {}
    for member in members:
        source, target = cycle.previous.files.member("analysis", member), cycle.files.member("background", member)
        made_from = cycle.fingerprint(f"member {member}", ("model", "perturbations"), source)
        if sealed.is_current(target, made_from):
            continue
        state = sealed.read(source)
        try:
            background = _perturbed_forecast(cycle, member, state)
        except Exception as error:
            if isinstance(error, InputError | MemoryError) or getattr(error, "errno", None):
                raise
            causes[member] = str(error) or type(error).__name__
            note(cycle, f"Member {member} failed.\n{traceback.format_exc()}", logging.WARNING)
            target.unlink(missing_ok=True)
        else:
            sealed.write(target, made_from, background, cycle.time)
    if causes:
        raise MembersFailed(causes)


@step
def forecast_free_run(cycle: Cycle) -> Path:
    return _continue(cycle, "free", cycle.experiment.model, cycle.previous.files.free, cycle.files.free)


@step
def forecast_truth(cycle: Cycle) -> Path:
    return _continue(cycle, "truth", cycle.experiment.nature, cycle.previous.files.truth, cycle.files.truth)


def _continue(cycle: Cycle, work: str, model: Model, source: Path, target: Path) -> Path:
    made_from = cycle.fingerprint(work, ("model", "twin"), source)
    if not sealed.is_current(target, made_from):
        sealed.write(target, made_from, _forecast(cycle, model, sealed.read(source), Perturbations()), cycle.time)
    return target


def _perturbed_forecast(cycle: Cycle, member: int, state: xr.Dataset) -> xr.Dataset:
    experiment = cycle.experiment
    perturbations, patterns = draw(
        experiment.perturbations,
        state,
        experiment.interval // experiment.model.time_step,
        experiment.model.time_step,
        lambda purpose: generator(experiment.seed, purpose, cycle.time, member),
    )
    forecast = _forecast(cycle, experiment.model, state, perturbations)
    return forecast.assign(patterns) if patterns else forecast


def _forecast(cycle: Cycle, model: Model, state: xr.Dataset, perturbations: Perturbations) -> xr.Dataset:
    with time_limit(cycle):
        (forecast,) = model.forecast(state, cycle.previous.time, [cycle.experiment.interval], perturbations)
    if problem := blow_up(forecast):
        raise RunError(f"the forecast blew up: {problem}")
    return forecast
