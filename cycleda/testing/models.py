"""What the cycle and 4D-Var rely on in a model."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import islice

import numpy as np
import xarray as xr

from cycleda.base import netcdf
from cycleda.grids import grid_of
from cycleda.grids.fields import (
    ATTRIBUTES,
    STATE_BOUNDS,
    find_blow_up,
    mean_and_spread,
    stack_members,
    state_names,
    with_values,
)
from cycleda.models.base import Increment, Model
from cycleda.perturbations.tendencies import Perturbations
from cycleda.testing.promises import require, require_storable

START = datetime(2001, 1, 15, tzinfo=UTC)


def check_model(
    model: Model, state: xr.Dataset | None = None, start: datetime | None = None, lead: timedelta | None = None
) -> None:
    """Check the layout of a model's states, and that its forecasts repeat and follow an analysis.

    Args:
        model: The model, with its settings.
        state: Where the forecasts start. By default it is drawn from the model's climate, which is then checked too.
        start: The time of that state.
        lead: The forecasts run for once and twice this, by default one time step.

    Raises:
        AssertionError: It breaks the promise that the message names.
    """
    start, lead = start or START, lead or model.time_step
    require_storable(model)
    state = _check_climate(model, start) if state is None else state
    _check_layout(model, state, "the starting state")

    def forecast(state: xr.Dataset, perturbations: Perturbations | None = None) -> xr.Dataset:
        return model.forecast(state, start, [lead], perturbations or Perturbations())[0]

    untouched = state.copy(deep=True)
    states = model.forecast(state, start, [lead, 2 * lead], Perturbations())
    require(state.identical(untouched), "forecast must not change the state that it is given")
    require(len(states) == 2, f"forecast must give one state for each lead, and gave {len(states)} for 2")
    for one in states:
        _check_layout(model, one, "a forecast")
        require(_shapes(one) == _shapes(state), "a forecast must have the variables and shapes of its start")
    early, late = states
    require(not _equal(early, state) and not _equal(early, late), "forecast must advance the state to each lead")
    require(
        _equal(forecast(netcdf.decode(netcdf.encode(state))), early),
        "a forecast must repeat exactly from a stored copy of its start, whatever later leads are asked for",
    )
    largest = max((state.variables[name].shape for name in state_names(state)), key=len)
    zero = np.broadcast_to(np.float32(0), (lead // model.time_step, *largest))
    require(_equal(forecast(state, Perturbations(zero, zero)), early), "perturbations of zero must change nothing")

    _check_layout(model, forecast(netcdf.decode(netcdf.encode(early))), "a forecast from a stored forecast")
    mean = mean_and_spread(stack_members([early, late]))[state_names(state)]
    _check_layout(model, forecast(mean), "a forecast from an ensemble mean")
    analysed = with_values(early, {name: mean.variables[name].values for name in state_names(state)})
    require(
        _distance(forecast(analysed), forecast(early)) > 0.1 * _distance(analysed, early),
        "a forecast must follow the state variables, which are all that an analysis changes",
    )


def check_linearized(
    model: Model, state: xr.Dataset, start: datetime | None = None, lead: timedelta | None = None
) -> None:
    """Check for 4D-Var that the tangent is linear and is the forecast's derivative, and the adjoint its transpose.

    The arguments are those of `check_model`.

    Raises:
        AssertionError: It breaks the promise that the message names.
    """
    start, lead = start or START, lead or model.time_step
    leads, names, random = [timedelta(0), lead, 2 * lead], state_names(state), np.random.default_rng(0)
    plain, linear = model.forecast(state, start, leads, Perturbations()), model.linearized(state, start, leads)
    require(
        _distance(linear.states[-1], plain[-1]) < 0.01 * _distance(plain[0], plain[-1]),
        "the states of a linearized forecast must be those of the forecast",
    )
    # The model's own changes are balanced, and show how large each variable's are.
    dx, other = _subtract(plain[2], plain[0]), _subtract(plain[1], plain[0])
    scales = {name: float(np.sqrt(np.mean(dx[name] ** 2))) or 1.0 for name in names}

    def flat(increments: Sequence[Increment], power: int = 1) -> np.ndarray:
        return np.concatenate([np.ravel(one[name]) / scales[name] ** power for one in increments for name in names])

    def gap(found: np.ndarray, expected: np.ndarray) -> float:
        return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))

    tangent = flat(linear.tangent(dx))
    combined = flat(linear.tangent({name: 2 * dx[name] - 3 * other[name] for name in names}))
    require(gap(combined, 2 * tangent - 3 * flat(linear.tangent(other))) < 1e-3, "the tangent must be linear")

    def difference(size: float) -> np.ndarray:
        ends = [{name: state.variables[name].values + step * dx[name] for name in names} for step in (size, -size)]
        above, below = (model.forecast(with_values(state, end), start, leads, Perturbations()) for end in ends)
        return flat(list(map(_subtract, above, below))) / (2 * size)

    nearest = min(gap(tangent, difference(size)) for size in (0.1, 0.01))
    require(nearest < 0.05, f"the tangent must match a finite difference, and is {nearest:.0%} off")

    forcings: list[Increment] = [
        {name: random.standard_normal(dx[name].shape) / scales[name] for name in names} for _ in leads
    ]
    forward, backward = tangent @ flat(forcings, -1), flat([dx]) @ flat([linear.adjoint(forcings)], -1)
    require(
        abs(forward - backward) < 1e-3 * np.linalg.norm(tangent),
        f"the adjoint must give <M dx, y> = <dx, M' y>, and gave {forward:.6g} and {backward:.6g}",
    )


def _check_climate(model: Model, start: datetime) -> xr.Dataset:
    first, second = islice(model.climate(start, np.random.default_rng(0)), 2)
    again, other = (next(model.climate(start, np.random.default_rng(seed))) for seed in (0, 1))
    require(_equal(first, again), "climate must draw only from the generator that it is given")
    require(not _equal(first, second) and not _equal(first, other), "climate must give a different state each time")
    return first


def _check_layout(model: Model, state: xr.Dataset, what: str) -> None:
    require(state_names(state), f"{what} must hold some of the variables {', '.join(STATE_BOUNDS)}")
    ours, theirs = model.grid(), grid_of(state)
    require(
        ours.shape == theirs.shape
        and np.abs(ours.positions(*ours.locations()) - theirs.positions(*theirs.locations())).max() < 0.1,
        f"{what} must lie on the model's grid()",
    )
    for name in state_names(state):
        variable, units = state.variables[name], ATTRIBUTES[name]["units"]
        require(
            variable.dims in (theirs.dims, ("level", *theirs.dims)),
            f"{name} of {what} must be on ([level], {', '.join(theirs.dims)}), not {variable.dims}",
        )
        require(variable.attrs.get("units", units) == units, f"{name} of {what} must be in the unit {units!r}")
    require(find_blow_up(state) is None, f"{what} must be sound, but {find_blow_up(state)}")


def _shapes(state: xr.Dataset) -> dict[str, tuple[int, ...]]:
    return {name: state.variables[name].shape for name in state_names(state)}


def _subtract(one: xr.Dataset, other: xr.Dataset) -> Increment:
    return {name: one.variables[name].values.astype(float) - other.variables[name].values for name in state_names(one)}


def _equal(one: xr.Dataset, other: xr.Dataset) -> bool:
    return not any(change.any() for change in _subtract(one, other).values())


def _distance(one: xr.Dataset, other: xr.Dataset) -> float:
    """Each variable counts in shares of its possible range."""
    return sum(
        float(np.abs(change).mean() / np.ptp(STATE_BOUNDS[name])) for name, change in _subtract(one, other).items()
    )
