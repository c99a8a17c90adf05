"""Forecasts from a cycle's analysis out to `verification.forecasts.length`."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import xarray as xr

from cycleda.base.errors import InputError, RunError
from cycleda.grids.base import Floats
from cycleda.grids.fields import mean_and_spread, stack_members, state_names
from cycleda.perturbations.tendencies import Perturbations
from cycleda.stages.log import log_cycle
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.base import step
from cycleda.tasks.forecast import perturbed_forecast, run_model


class ForecastFailed(RunError):
    """The model failed in a forecast that no later cycle depends on."""


@step
def forecast_from_mean(cycle: Cycle) -> None:
    fingerprint, targets = VerificationPlan(cycle).forecast_fingerprint(), outputs(cycle)
    states = run_unperturbed(cycle, provenance.read(cycle.files.mean("analysis")), VerificationPlan(cycle).leads)
    for lead, target, state in zip(VerificationPlan(cycle).leads, targets, _by_interval(states), strict=True):
        if not provenance.is_current(target, fingerprint):
            provenance.write(target, fingerprint, state.assign_attrs(members=0), cycle.time + lead)


@step
def forecast_from_members(cycle: Cycle, members: list[int]) -> None:
    """Its first interval repeats the next cycle's background, since it draws the same perturbations."""
    fingerprint, leads = VerificationPlan(cycle).forecast_fingerprint(), VerificationPlan(cycle).leads
    for member in members:
        targets = outputs(cycle, member)
        if all(provenance.is_current(target, fingerprint) for target in targets):
            continue
        state = provenance.read(cycle.files.member("analysis", member))
        with _blamed_on_the_model(cycle):
            states = perturbed_forecast(_following(cycle), member, state, leads)
        for lead, target, forecast in zip(leads, targets, _by_interval(states), strict=True):
            provenance.write(target, fingerprint, forecast, cycle.time + lead)


@step
def average_forecasts(cycle: Cycle) -> None:
    fingerprint = VerificationPlan(cycle).forecast_fingerprint()
    for time in (cycle.time + lead for lead in VerificationPlan(cycle).leads):
        if provenance.is_current(cycle.files.forecast(time), fingerprint):
            continue
        paths = [cycle.files.forecast(time, member) for member in cycle.members]
        mean = provenance.read(paths[0]).assign_attrs(members=len(paths))
        for name in list(mean.data_vars):  # one at a time, to spare memory
            members = [provenance.read_part(path, {}, [str(name)]) for path in paths]
            if name == "precip":
                mean[name] = mean[name].copy(data=sum(member[name].values for member in members) / len(members))
            else:
                mean.update(mean_and_spread(stack_members(members)))
        provenance.write(cycle.files.forecast(time), fingerprint, mean, time)


def outputs(cycle: Cycle, member: int | None = None) -> list[Path]:
    return [cycle.files.forecast(cycle.time + lead, member) for lead in VerificationPlan(cycle).leads]


def drop_outdated(cycle: Cycle) -> bool:
    """Remove the means that other inputs made, so that those that exist can be trusted. Say whether any is lacking."""
    fingerprint = VerificationPlan(cycle).forecast_fingerprint()
    outdated = [path for path in outputs(cycle) if not provenance.is_current(path, fingerprint)]
    for path in outdated:
        path.unlink(missing_ok=True)
    return bool(outdated)


def run_unperturbed(cycle: Cycle, state: xr.Dataset, leads: list[timedelta]) -> list[xr.Dataset]:
    """A forecast that starts at the cycle's own time."""
    start = state.drop_vars([f"{name}_spread" for name in state_names(state)], errors="ignore")
    with _blamed_on_the_model(cycle):
        return run_model(_following(cycle), cycle.experiment.model, start, Perturbations(), leads)


def _following(cycle: Cycle) -> Cycle:
    return Cycle(cycle.run, cycle.time + cycle.experiment.interval)


def _by_interval(states: list[xr.Dataset]) -> Iterator[xr.Dataset]:
    """The state variables, and the precipitation since the state before. A model counts it from the start."""
    fallen: Floats | int = 0
    for state in states:
        kept = state[state_names(state)]
        if "precip" in state.variables:
            total = state.variables["precip"].values
            kept["precip"], fallen = state.variables["precip"].copy(data=total - fallen), total
        yield kept


@contextmanager
def _blamed_on_the_model(cycle: Cycle) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | MemoryError) or getattr(error, "errno", None):
            raise
        log_cycle(cycle, f"A long forecast failed.\n{traceback.format_exc()}", logging.WARNING)
        raise ForecastFailed(str(error) or type(error).__name__) from error
