"""A forecast from an analysis, with what the cycle adds to the model: balance, bias removal and a measure of noise."""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import xarray as xr

from cycleda.analysis.model_bias import remove_bias
from cycleda.grids import grid_of
from cycleda.grids.fields import add_increment, state_names
from cycleda.models import Model
from cycleda.models.balance import forecast_filtered
from cycleda.models.base import ForecastContext
from cycleda.stages.forecasts import Advance, member_model, run_model
from cycleda.store import provenance
from cycleda.store.run import Cycle

HOUR = timedelta(hours=1)
PS_TENDENCY = "ps_tendency"
"""An attribute of a forecast: the area mean of |dps/dt| in its first hour, in Pa/h."""

_HAS_FIRST_GUESS = "has_first_guess"  # a variable of a member that has such a file; a replacement does not inherit it
_AT_ANALYSIS = "{}_at_analysis"  # in that file, beside the state that the IAU starts from


@dataclass(frozen=True)
class MemberForecast:
    """What one member's forecast leaves.

    Attributes:
        states: One for each lead that was asked for, less the model's bias.
        first_guess: The model's own, uncorrected state, from which the next forecast is balanced, if that needs one.
    """

    states: list[xr.Dataset]
    first_guess: xr.Dataset | None


def forecast_member(
    cycle: Cycle, member: int, analysis: xr.Dataset, leads: list[timedelta], name: str | None = None
) -> MemberForecast:
    """Forecast a member from the analysis before `cycle`, as `analysis.balance` and `analysis.model_bias` ask.

    A member that has no forecast behind it, such as a first or a replaced one, starts from its state as it is.

    Args:
        cycle: The cycle that follows the forecast's start.
        member: The member's number.
        analysis: Its analysis, or the state of a cold start.
        leads: Increasing lead times, among them the interval between cycles.
        name: Names the log of one of the cycle's own forecasts.

    Raises:
        RunError: The forecast blew up, or the model failed.
    """
    experiment = cycle.experiment
    (model, number), interval, guess = member_model(cycle, member), experiment.interval, None
    if _HAS_FIRST_GUESS in analysis:
        guess, analysis = (
            provenance.read(cycle.previous.files.first_guess(member)),
            analysis.drop_vars(_HAS_FIRST_GUESS),
        )
    feeds = experiment.analysis.balance == "iau"
    lag = experiment.balance_span / 2 if feeds else timedelta(0)
    wanted = sorted({*leads, interval - lag})
    if guess is not None and feeds:
        states = _forecast_fed(cycle, model, guess, analysis, wanted, name, number)
    else:
        states = _forecast_filtered(cycle, model, guess, analysis, wanted, name, number)
    corrected = _correct(cycle, {lead: states[lead] for lead in leads})
    if not experiment.keeps_first_guess:
        return MemberForecast(corrected, None)
    guess, final = states[interval - lag].drop_vars("precip", errors="ignore"), states[interval]
    guess = guess.assign({_AT_ANALYSIS.format(one): final.variables[one] for one in state_names(final) if lag})
    return MemberForecast([state.assign({_HAS_FIRST_GUESS: np.int32(1)}) for state in corrected], guess)


def forecast_mean(cycle: Cycle, leads: list[timedelta]) -> list[xr.Dataset]:
    """Forecast from a cycle's analysis mean without perturbations, and return one state for each lead.

    The mean has no earlier state to feed its increment into, so under the IAU too that increment is filtered.
    """
    experiment = cycle.experiment
    background, analysis = (provenance.read(cycle.files.mean(stage)) for stage in ("background", "analysis"))
    background, analysis = background[state_names(background)], analysis[state_names(analysis)]
    if experiment.keeps_first_guess and (path := cycle.model_bias()):
        background = remove_bias(background, provenance.read(path), -1)
    guess = background if experiment.keeps_first_guess else None
    return _correct(cycle.next, _forecast_filtered(cycle.next, experiment.model, guess, analysis, leads, None, 0))


def forecast_unassimilated(cycle: Cycle, model: Model, state: xr.Dataset, name: str) -> xr.Dataset:
    """Advance a free run or a nature run by one interval, with its noise measured as a member's is."""
    interval = cycle.experiment.interval
    return _run_measured(cycle, model, state, [interval], name, 0)[interval]


def _forecast_fed(
    cycle: Cycle,
    model: Model,
    guess: xr.Dataset,
    analysis: xr.Dataset,
    leads: list[timedelta],
    name: str | None,
    member: int,
) -> dict[timedelta, xr.Dataset]:
    """Go back half the span, and feed in the difference between the analysis and the model's own forecast."""
    span, names = cycle.experiment.balance_span, state_names(analysis)
    increment = {one: analysis[one].values - guess[_AT_ANALYSIS.format(one)].values for one in names}

    def advance(context: ForecastContext, state: xr.Dataset, outputs: list[timedelta]) -> list[xr.Dataset]:
        fed = replace(context, increment=increment, increment_span=span)
        return model.forecast_in(fed, state, cycle.previous.time - span / 2, outputs)

    start, shifted = guess.drop_vars(map(_AT_ANALYSIS.format, names)), sorted({timedelta(0), *leads})
    states = _run_measured(cycle, model, start, [span / 2 + lead for lead in shifted], name, member, advance, span / 2)
    if "precip" in (now := states[span / 2]):
        states = {lead: add_increment(state, {"precip": -now["precip"].values}) for lead, state in states.items()}
    return {lead: states[span / 2 + lead] for lead in leads}


def _forecast_filtered(
    cycle: Cycle,
    model: Model,
    background: xr.Dataset | None,
    analysis: xr.Dataset,
    leads: list[timedelta],
    name: str | None,
    member: int,
) -> dict[timedelta, xr.Dataset]:
    """Filter the increment from `background` if there is one, or else let the model use its own filter if asked to."""
    experiment, start = cycle.experiment, cycle.previous.time
    span, own = experiment.balance_span, experiment.analysis.balance != "none" and not experiment.keeps_first_guess

    def advance(context: ForecastContext, state: xr.Dataset, outputs: list[timedelta]) -> list[xr.Dataset]:
        if background is None:
            return model.forecast_in(replace(context, filter_span=span) if own else context, state, start, outputs)
        return forecast_filtered(model, context, background, state, start, outputs, span)

    return _run_measured(cycle, model, analysis, leads, name, member, advance, span / 2 * (background is not None))


def _run_measured(
    cycle: Cycle,
    model: Model,
    state: xr.Dataset,
    leads: list[timedelta],
    name: str | None,
    member: int,
    advance: Advance | None = None,
    since: timedelta = timedelta(0),
) -> dict[timedelta, xr.Dataset]:
    """Return the state at each lead. Those of a cycle's own forecast tell the noise in the hour after `since`."""
    measures = name and model.frequent_output and since + HOUR <= leads[-1] and not HOUR % model.time_step
    outputs = sorted({*leads, since, since + HOUR}) if measures else leads
    states = dict(zip(outputs, run_model(cycle, model, state, outputs, name, member, advance), strict=True))
    if not measures:
        return states
    change = np.abs(states[since + HOUR]["ps"].values.astype(float) - states[since]["ps"].values).ravel()
    noise = {PS_TENDENCY: float(np.sum(grid_of(state).area_weights() * change))}
    return {lead: states[lead].assign_attrs(noise) for lead in leads}


def _correct(cycle: Cycle, states: dict[timedelta, xr.Dataset]) -> list[xr.Dataset]:
    """The bias is taken to grow through the interval for which it was estimated, and then to stay."""
    if not (path := cycle.model_bias()):
        return list(states.values())
    bias, interval = provenance.read(path), cycle.experiment.interval
    return [remove_bias(state, bias, min(lead / interval, 1)) for lead, state in states.items()]
