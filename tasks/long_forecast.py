"""Forecasts from a cycle's analysis out to `verification.forecasts.length`."""

from cycleda.stages.cycled_forecast import forecast_mean, forecast_member
from cycleda.stages.forecasts import catch_model_failure, deaccumulate_precipitation
from cycleda.stages.verification import summarise_forecasts
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.base import step, time_limit


@step
def forecast_from_mean(cycle: Cycle) -> None:
    """Store an unperturbed forecast from the analysis mean at each lead. Raise ForecastFailed if the model fails."""
    plan = VerificationPlan(cycle)
    fingerprint = plan.forecast_fingerprint()
    with catch_model_failure(cycle), time_limit(cycle):
        states = forecast_mean(cycle, plan.leads)
    for lead, target, state in zip(plan.leads, plan.forecast_paths(), deaccumulate_precipitation(states), strict=True):
        if not provenance.is_current(target, fingerprint):
            provenance.write(target, fingerprint, state.assign_attrs(members=0), cycle.time + lead)


@step
def forecast_from_members(cycle: Cycle, members: list[int]) -> None:
    """Store perturbed forecasts from these analysis members at each lead. Raise ForecastFailed if the model fails.

    The first interval repeats the next cycle's background, since it draws the same perturbations.
    """
    plan = VerificationPlan(cycle)
    fingerprint = plan.forecast_fingerprint()
    for member in members:
        targets = plan.forecast_paths(member)
        if all(provenance.is_current(target, fingerprint) for target in targets):
            continue
        analysis = provenance.read(cycle.files.member("analysis", member))
        with catch_model_failure(cycle), time_limit(cycle):
            states = forecast_member(cycle.next, member, analysis, plan.leads).states
        for lead, target, forecast in zip(plan.leads, targets, deaccumulate_precipitation(states), strict=True):
            provenance.write(target, fingerprint, forecast, cycle.time + lead)


@step
def average_forecasts(cycle: Cycle) -> None:
    """Store the mean and spread of the members' long forecasts at each lead."""
    fingerprint = VerificationPlan(cycle).forecast_fingerprint()
    for time in (cycle.time + lead for lead in VerificationPlan(cycle).leads):
        if provenance.is_current(cycle.files.forecast(time), fingerprint):
            continue
        mean = summarise_forecasts([cycle.files.forecast(time, member) for member in cycle.members])
        provenance.write(cycle.files.forecast(time), fingerprint, mean, time)
