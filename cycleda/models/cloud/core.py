"""Runs the compiled step, its tangent and its adjoint. One step is compiled for each shape, and serves every lead."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from cycleda.base.memory import keep_xla_scratch
from cycleda.grids.base import Floats
from cycleda.models.cloud import equations
from cycleda.models.cloud.constants import Constants, build_constants
from cycleda.models.cloud.equations import Mesh, State
from cycleda.models.cloud.model import Cloud
from cycleda.models.cloud.stencils import COMPILER_OPTIONS
from cycleda.models.compiling import configure_jax
from cycleda.perturbations.tendencies import Perturbations

Arrays = dict[str, Floats]
CHECKPOINT_BYTES = 500e6  # beyond this, only some steps are kept and those between them are run again

_compiled = partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
_begin, _step, _end = _compiled(equations.begin), _compiled(equations.step), _compiled(equations.end)


@_compiled
def _step_tangent(mesh: Mesh, c: Constants, state: State, change: State) -> tuple[State, State]:
    return jax.jvp(lambda x: equations.step(mesh, c, x, {}, {}), (state,), (change,))


@_compiled
def _step_adjoint(mesh: Mesh, c: Constants, state: State, forcing: State) -> State:
    return jax.vjp(lambda x: equations.step(mesh, c, x, {}, {}), state)[1](forcing)[0]


@_compiled
def _end_tangent(mesh: Mesh, c: Constants, state: State, change: State) -> Any:
    return jax.jvp(lambda x: equations.end(mesh, c, x)[0], (state,), (change,))[1]


@_compiled
def _end_adjoint(mesh: Mesh, c: Constants, state: State, forcing: Any, total: State) -> State:
    (own,) = jax.vjp(lambda x: equations.end(mesh, c, x)[0], state)[1](forcing)
    return jax.tree.map(jax.numpy.add, total, own)


@_compiled
def _begin_tangent(mesh: Mesh, c: Constants, fields: Any, residuals: Any, change: Any) -> State:
    return jax.jvp(lambda x: equations.begin(mesh, c, x, residuals), (fields,), (change,))[1]


@_compiled
def _begin_adjoint(mesh: Mesh, c: Constants, fields: Any, residuals: Any, forcing: State) -> Any:
    return jax.vjp(lambda x: equations.begin(mesh, c, x, residuals), fields)[1](forcing)[0]


class Run:
    """A forecast, with its fields and wind residuals after each number of steps in `outputs`.

    Args:
        model: The settings.
        start: The fields at the cell centres [level, y, x] and the winds' residuals on the faces, from the top down.
        steps: The increasing numbers of time steps after which to give output.
        factors: The SPPT and SPDT factors of each step.
        checkpoints: Keep states along the way for `tangent` and `adjoint`, which recompute the inside of each step.
    """

    def __init__(
        self, model: Cloud, start: tuple[Arrays, Arrays], steps: list[int], factors: Perturbations, checkpoints: bool
    ) -> None:
        configure_jax()
        keep_xla_scratch()
        self._double, self._steps = model.precision == "double", steps
        sides, constants = model.sides, build_constants(model)
        self._checkpoints: dict[int, State] = {}
        self.outputs: dict[int, tuple[Arrays, Arrays]] = {}
        with jax.enable_x64(self._double):
            self._model, self._start = (Mesh(start[0]["t"].shape, sides), self._cast(constants)), self._cast(start)
            state = _begin(*self._model, *self._start)
            fits = steps[-1] * sum(part.nbytes for part in state) <= CHECKPOINT_BYTES
            self._stride = 1 if fits else math.isqrt(steps[-1]) + 1
            for step in range(steps[-1] + 1):
                if checkpoints and (step % self._stride == 0 or step in steps):
                    self._checkpoints[step] = state
                if step in steps:
                    self.outputs[step] = jax.tree.map(np.array, _end(*self._model, state))
                if step < steps[-1]:
                    sppt = self._factors(sides, factors.sppt, factors.sppt_variables, step)
                    spdt = self._factors(sides, factors.spdt, factors.spdt_variables, step)
                    state = jax.block_until_ready(_step(*self._model, state, sppt, spdt))

    def tangent(self, increment: Arrays) -> dict[int, Arrays]:
        """Return the change of the fields after each number of steps that a change of the starting fields causes."""
        changes = {}
        with jax.enable_x64(self._double):
            given = self._cast(_fill_missing(self._start[0], increment))
            state, change = self._checkpoints[0], _begin_tangent(*self._model, *self._start, given)
            for step in range(self._steps[-1] + 1):
                state = self._checkpoints.get(step, state)
                if step in self._steps:
                    changes[step] = jax.tree.map(np.array, _end_tangent(*self._model, state, change))
                if step < self._steps[-1]:
                    state, change = jax.block_until_ready(_step_tangent(*self._model, state, change))
        return changes

    def adjoint(self, forcings: dict[int, Arrays]) -> Arrays:
        """Apply the transpose of `tangent` to forcings that are keyed by the number of steps."""
        with jax.enable_x64(self._double):
            total = self._cast(jax.tree.map(lambda part: np.zeros(part.shape), self._checkpoints[0]))
            for step, state in self._replay_backwards():
                if step < self._steps[-1]:
                    total = jax.block_until_ready(_step_adjoint(*self._model, state, total))
                if step in forcings:
                    forcing = self._cast(_fill_missing(self.outputs[step][0], forcings[step]))
                    total = _end_adjoint(*self._model, state, forcing, total)
            return jax.tree.map(np.array, _begin_adjoint(*self._model, *self._start, total))

    def _replay_backwards(self) -> Iterator[tuple[int, State]]:
        following = self._steps[-1] + 1
        for first in sorted(self._checkpoints, reverse=True):
            states = [self._checkpoints[first]]
            for _ in range(first + 1, following):
                states.append(_step(*self._model, states[-1], {}, {}))
            yield from reversed(list(enumerate(states, first)))
            following = first

    def _factors(self, sides: str, patterns: Floats | None, variables: tuple[str, ...], step: int) -> Any:
        """1 + mu r, between 0 and 2, where each variable lies."""
        if patterns is None:
            return {}
        centres = 1 + np.clip(np.broadcast_to(patterns[step], self._start[0]["t"].shape)[::-1], -1, 1)
        beyond = {"u": ((0, 0), (0, 0), (0, 1)), "v": ((0, 0), (0, 1), (0, 0))}
        mode: Any = "wrap" if sides == "periodic" else "edge"
        return self._cast({name: np.pad(centres, beyond.get(name, 0), mode) for name in variables})

    def _cast(self, tree: Any) -> Any:
        kind = np.float64 if self._double else np.float32
        return jax.device_put(jax.tree.map(lambda values: np.asarray(values, kind), tree))


def _fill_missing(layout: Arrays, given: Arrays) -> Arrays:
    return {
        name: np.reshape(given[name], values.shape) if name in given else np.zeros(values.shape, values.dtype)
        for name, values in layout.items()
    }
