"""Keeping an analysis increment from setting off gravity waves: feeding it in slowly, or filtering it in time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import add_increment, state_names
from cycleda.models.base import ForecastContext, Model
from cycleda.perturbations.tendencies import Perturbations

_MAX_FILTER_INTERVALS = 18  # between the outputs that the filter weighs


def dolph_weights(half: int) -> Floats:
    """Compute the 2 `half` + 1 weights of a Dolph filter (Lynch 1997, Mon. Wea. Rev. 125, 655).

    Its response is T_2M(x cos(theta / 2)) / T_2M(x), with Chebyshev's polynomial T and M = `half`. x is such that
    every period up to the filter's span is damped to under a tenth.
    """
    count, polynomial = 2 * half + 1, np.polynomial.Chebyshev.basis(2 * half)
    x, angles = 1 / np.cos(np.pi / max(2 * half, 3)), 2 * np.pi * np.arange(count) / count
    response = polynomial(x * np.cos(angles / 2)) / polynomial(x)
    return np.cos(np.outer(np.arange(-half, half + 1), angles)) @ response / count


def filter_leads(span: timedelta, time_step: timedelta) -> list[timedelta]:
    """Return the odd number of evenly spaced lead times, from 0 to `span`, that the filter weighs."""
    steps = span // time_step
    intervals = max(count for count in range(2, _MAX_FILTER_INTERVALS + 1, 2) if not steps % count)
    return [span * index / intervals for index in range(intervals + 1)]


def forecast_filtered(
    model: Model,
    context: ForecastContext,
    background: xr.Dataset,
    analysis: xr.Dataset,
    start: datetime,
    leads: Sequence[timedelta],
    span: timedelta,
) -> list[xr.Dataset]:
    """Forecast from an analysis whose increment has passed a digital filter, with a model that only runs forwards.

        x(T / 2) = M_T/2 (x_b) + sum_k h_k (M_k(x_a) - M_k(x_b))

    Only the increment is filtered (Lynch and Huang 1994), so the background's own tides and storms stay. The forecast
    goes on from that state, and so costs one and a half spans more.

    Args:
        model: Any model.
        context: Of the forecast. The three runs get work directories inside its own.
        background: x_b, with all that the member carries.
        analysis: x_a, likewise.
        start: The time of both.
        leads: Increasing lead times. Those before the middle of the span are not filtered.
        span: T, an even number of the model's steps.

    Returns:
        One state for each lead, as `Model.forecast` gives them.
    """
    sampled, middle = filter_leads(span, model.time_step), span / 2
    early, later = [lead for lead in leads if lead < middle], [lead - middle for lead in leads if lead >= middle]
    wanted = sorted({*sampled, *early})

    def run(name: str, state: xr.Dataset, outputs: list[timedelta]) -> dict[timedelta, xr.Dataset]:
        own = replace(context, folder=context.folder / name)
        return dict(zip(outputs, model.forecast_in(own, state, start, outputs), strict=True))

    before, after = run("background", background, sampled), run("analysis", analysis, wanted)
    weights, increment = dolph_weights(len(sampled) // 2), {}
    for name in state_names(analysis):
        changes = (after[lead][name].values.astype(float) - before[lead][name].values for lead in sampled)
        increment[name] = np.asarray(sum(weight * change for weight, change in zip(weights, changes, strict=True)))
    filtered = add_increment(before[middle].drop_vars("precip", errors="ignore"), increment)
    draw = context.draw_perturbations and _skip_steps(context.draw_perturbations, middle // model.time_step)
    onward = replace(context, folder=context.folder / "onward", draw_perturbations=draw)
    states = model.forecast_in(onward, filtered, start + middle, later) if later else []
    if "precip" in after[middle]:
        states = [add_increment(state, {"precip": after[middle]["precip"].values}) for state in states]
    return [*(after[lead] for lead in early), *states]


def _skip_steps(
    draw: Callable[[], tuple[Perturbations, dict[str, xr.Variable]]], steps: int
) -> Callable[[], tuple[Perturbations, dict[str, xr.Variable]]]:
    def draw_rest() -> tuple[Perturbations, dict[str, xr.Variable]]:
        factors, patterns = draw()
        return factors.from_step(steps), patterns

    return draw_rest
