"""SPEEDY's tangent and adjoint, by automatic differentiation of one step at a time.

The state before each step is kept, so one compilation serves every window and memory grows slowly with its length.
"""

import warnings
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cycleda.grids.base import Floats
from cycleda.models.base import Increment
from cycleda.models.speedy.model import Speedy


class _Stage:
    """f(x, *fixed) -> (y, what has no derivative), with the derivative of y by x. Each compiles when first used."""

    def __init__(self, function: Callable[..., tuple[Any, Any]]) -> None:
        self.value = jax.jit(function)
        self.tangent = jax.jit(lambda dx, x, *fixed: jax.jvp(lambda x: function(x, *fixed)[0], (x,), (dx,))[1])
        self.adjoint = jax.jit(lambda dy, x, *fixed: jax.vjp(lambda x: function(x, *fixed)[0], x)[1](dy)[0])


class _Stages:
    """Only the spectral state is differentiated. What the physics carries from step to step follows the trajectory."""

    def __init__(self, truncation: int, step_seconds: int) -> None:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # jcm's use of xarray
            from cycleda.models.speedy.equations import PARAMETERS, Equations, State

            equations = Equations(truncation, step_seconds)
        still = np.zeros((len(equations.sigma), *equations.orography.T.shape), np.float32)
        unperturbed: tuple[Any, ...] = np.full((2, 4), False), still, still

        def begin(arrays: dict[str, jax.Array]) -> tuple[Any, Any]:
            spectral, *rest = equations.begin(arrays)
            return spectral, rest

        def step(spectral: Any, rest: Any, clock: jax.Array, parameters: dict[str, jax.Array]) -> tuple[Any, Any]:
            spectral, *rest = equations.step(State(spectral, *rest), clock, parameters, *unperturbed)
            return spectral, rest

        def end(spectral: Any, rest: Any) -> tuple[Any, Any]:
            arrays = equations.end(State(spectral, *rest))
            rain = arrays.pop("precip")
            return arrays, rain

        self.parameters, self.begin, self.step, self.end = PARAMETERS, _Stage(begin), _Stage(step), _Stage(end)


_stages = cache(_Stages)


class Linear:
    """SPEEDY's `LinearForecast`, from the arrays u, v, t, q and ps at `start` to each of the numbers of `steps`."""

    def __init__(self, model: Speedy, arrays: dict[str, Floats], start: datetime, steps: list[int]) -> None:
        seconds = int(model.time_step.total_seconds())
        self._stages = stages = _stages(model.truncation, seconds)
        self._start, self._steps = _to_float32(arrays), steps
        self._parameters = {name: np.float32(getattr(model, name)) for name in stages.parameters}
        times = int(start.timestamp()) + seconds * np.arange(steps[-1])
        self._clocks = np.stack([*np.divmod(times, 86400), np.arange(steps[-1])], axis=1).astype(np.int32)
        self._trajectory = [stages.begin.value(self._start)]
        for clock in self._clocks:
            self._trajectory.append(stages.step.value(*self._trajectory[-1], clock, self._parameters))
        ends = (jax.device_get(stages.end.value(*self._trajectory[step])) for step in steps)
        self.states = [model.fields(fields | {"precip": rain}) for fields, rain in ends]

    def tangent(self, increment: Increment) -> list[Increment]:
        stages, outputs = self._stages, []
        change = stages.begin.tangent(_to_float32(increment), self._start)
        for step, state in enumerate(self._trajectory):
            if step in self._steps:
                outputs.append(_to_float64(stages.end.tangent(change, *state)))
            if step < len(self._clocks):
                change = stages.step.tangent(change, *state, self._clocks[step], self._parameters)
        return outputs

    def adjoint(self, forcings: Sequence[Increment]) -> Increment:
        stages, forced = self._stages, dict(zip(self._steps, forcings, strict=True))
        total = stages.end.adjoint(_to_float32(forcings[-1]), *self._trajectory[-1])
        for step in reversed(range(len(self._clocks))):
            total = stages.step.adjoint(total, *self._trajectory[step], self._clocks[step], self._parameters)
            if step in forced:
                total = jax.tree.map(
                    jnp.add, total, stages.end.adjoint(_to_float32(forced[step]), *self._trajectory[step])
                )
        return _to_float64(stages.begin.adjoint(total, self._start))


def _to_float32(arrays: dict[str, Floats]) -> dict[str, Any]:
    return {name: np.asarray(values, np.float32) for name, values in arrays.items()}


def _to_float64(arrays: dict[str, jax.Array]) -> Increment:
    return {name: np.asarray(values, float) for name, values in arrays.items()}
