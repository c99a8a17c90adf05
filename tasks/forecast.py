"""Forecasts from the previous cycle to this one."""

import logging
import traceback
from datetime import timedelta
from pathlib import Path

import xarray as xr

from cycleda.analysis.time_slots import slot_leads, trajectory
from cycleda.base.errors import InputError, RunError
from cycleda.base.randomness import seeded_rng
from cycleda.grids.fields import find_blow_up
from cycleda.models import Model
from cycleda.models.external.base import ExternalModel
from cycleda.perturbations.tendencies import Perturbations, draw_perturbations
from cycleda.stages.forecast_context import forecast_context
from cycleda.stages.log import log_cycle
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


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
    causes, experiment = {}, cycle.experiment
    slot = experiment.analysis.member_slot
    leads = slot_leads(experiment.interval, experiment.observations.window, slot) if slot else [experiment.interval]
    for member in members:
        source, target = cycle.origin(member), cycle.files.member("background", member)
        fingerprint = cycle.fingerprint(f"member {member}", ("model", "perturbations"), source)
        window = cycle.files.window(member) if slot else None
        if provenance.is_current(target, fingerprint) and (not window or provenance.is_current(window, fingerprint)):
            continue
        state = provenance.read(source)
        try:
            states = perturbed_forecast(cycle, member, state, leads, f"member_{member:03}")
        except Exception as error:
            if isinstance(error, InputError | MemoryError) or getattr(error, "errno", None):
                raise
            causes[member] = str(error) or type(error).__name__
            log_cycle(cycle, f"Member {member} failed.\n{traceback.format_exc()}", logging.WARNING)
            target.unlink(missing_ok=True)
        else:
            if window:
                times = [cycle.previous.time + lead for lead in leads]
                provenance.write(window, fingerprint, trajectory(states, times), cycle.time)
            provenance.write(target, fingerprint, states[leads.index(experiment.interval)], cycle.time)
    if causes:
        raise MembersFailed(causes)


@step
def forecast_free_run(cycle: Cycle) -> Path:
    return _continue(cycle, "free", cycle.experiment.model, cycle.previous.files.free, cycle.files.free)


@step
def forecast_truth(cycle: Cycle) -> Path:
    return _continue(cycle, "truth", cycle.experiment.nature, cycle.previous.files.truth, cycle.files.truth)


def _continue(cycle: Cycle, work: str, model: Model, source: Path, target: Path) -> Path:
    fingerprint = cycle.fingerprint(work, ("model", "twin"), source)
    if not cycle.has(target, fingerprint):
        (forecast,) = run_model(
            cycle, model, provenance.read(source), Perturbations(), [cycle.experiment.interval], work
        )
        provenance.write(target, fingerprint, forecast, cycle.time)
    return target


def perturbed_forecast(
    cycle: Cycle, member: int, state: xr.Dataset, leads: list[timedelta], name: str | None = None
) -> list[xr.Dataset]:
    experiment = cycle.experiment
    if experiment.ensemble.size == 1:  # noise would only make a lone forecast worse
        return run_model(cycle, experiment.model, state, Perturbations(), leads, name)
    if isinstance(experiment.model, ExternalModel):  # which makes its own patterns
        return run_model(cycle, experiment.model_of(member), state, Perturbations(), leads, name, member)
    perturbations, patterns = draw_perturbations(
        experiment.perturbations,
        state,
        experiment.interval // experiment.model.time_step,
        experiment.model.time_step,
        lambda purpose: seeded_rng(experiment.seed, purpose, cycle.time, member),
        beyond=(leads[-1] - experiment.interval) // experiment.model.time_step,
    )
    states = run_model(cycle, experiment.model_of(member), state, perturbations, leads)
    return [forecast.assign(patterns) for forecast in states] if patterns else states


def run_model(
    cycle: Cycle,
    model: Model,
    state: xr.Dataset,
    perturbations: Perturbations,
    leads: list[timedelta],
    name: str | None = None,
    member: int = 0,
) -> list[xr.Dataset]:
    """From the time of the cycle before. The cycle's own forecasts have a `name`, for an outside model's log."""
    with time_limit(cycle):
        if isinstance(model, ExternalModel):
            with forecast_context(cycle, state, leads[-1], name, member) as work:
                return _sane(model.forecast_in(work, state, cycle.previous.time, leads))
        return _sane(model.forecast(state, cycle.previous.time, leads, perturbations))


def _sane(states: list[xr.Dataset]) -> list[xr.Dataset]:
    for forecast in states:
        if problem := find_blow_up(forecast):
            raise RunError(f"the forecast blew up: {problem}")
    return states
