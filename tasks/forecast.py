"""Forecasts from the previous cycle to this one."""

from pathlib import Path

from cycleda.analysis.time_slots import slot_leads, trajectory
from cycleda.models import Model
from cycleda.stages.cycled_forecast import forecast_member, forecast_unassimilated
from cycleda.stages.forecasts import ForecastFailed, MembersFailed, catch_model_failure
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def forecast_members(cycle: Cycle, members: list[int]) -> None:
    """Forecast these members to the cycle's time, and store their backgrounds.

    Each member is stored on its own, so a retry repeats only those that failed.

    Raises:
        MembersFailed: The model failed for some of them. The others are stored.
    """
    causes, experiment = {}, cycle.experiment
    slot = experiment.analysis.member_slot
    leads = slot_leads(experiment.interval, experiment.observations.window, slot) if slot else [experiment.interval]
    for member in members:
        source, target = cycle.origin(member), cycle.files.member("background", member)
        fingerprint = cycle.fingerprint(f"member {member}", ("model", "perturbations"), source)
        window = cycle.files.window(member) if slot else None
        guess = cycle.files.first_guess(member) if experiment.keeps_first_guess else None
        if all(provenance.is_current(path, fingerprint) for path in (target, window, guess) if path):
            continue
        state = provenance.read(source)
        try:
            with catch_model_failure(cycle, f"Member {member}"), time_limit(cycle):
                forecast = forecast_member(cycle, member, state, leads, f"member_{member:03}")
        except ForecastFailed as failure:
            causes[member] = str(failure)
            target.unlink(missing_ok=True)
        else:
            if window:
                times = [cycle.previous.time + lead for lead in leads]
                provenance.write(window, fingerprint, trajectory(forecast.states, times), cycle.time)
            if guess and forecast.first_guess is not None:
                provenance.write(guess, fingerprint, forecast.first_guess, cycle.time)
            provenance.write(target, fingerprint, forecast.states[leads.index(experiment.interval)], cycle.time)
    if causes:
        raise MembersFailed(causes)


@step
def forecast_free_run(cycle: Cycle) -> Path:
    """Advance the run that assimilates nothing to the cycle's time, and return its path."""
    return _advance_state(cycle, "free", cycle.experiment.model, cycle.previous.files.free, cycle.files.free)


@step
def forecast_truth(cycle: Cycle) -> Path:
    """Advance a twin's nature run to the cycle's time, and return its path."""
    return _advance_state(cycle, "truth", cycle.experiment.nature, cycle.previous.files.truth, cycle.files.truth)


def _advance_state(cycle: Cycle, work: str, model: Model, source: Path, target: Path) -> Path:
    fingerprint = cycle.fingerprint(work, ("model", "twin"), source)
    if not cycle.has(target, fingerprint):
        with time_limit(cycle):
            forecast = forecast_unassimilated(cycle, model, provenance.read(source), work)
        provenance.write(target, fingerprint, forecast, cycle.time)
    return target
