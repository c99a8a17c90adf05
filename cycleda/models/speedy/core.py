"""Compiles SPEEDY once for each machine and resolution, and steps it.

Importing jcm, building its model and tracing it would cost every worker 15 s, and compiling 20 s more. So the traced
functions are exported to the cache, beside JAX's own cache of machine code. Every process runs the exported form,
also the one that made it, so the arithmetic is the same in all of them.
"""

import hashlib
import io
import warnings
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from filelock import FileLock

from cycleda.base.files import cache_directory, write_atomically
from cycleda.grids.base import Floats
from cycleda.models.compiling import configure_jax
from cycleda.perturbations.tendencies import Perturbations

_STAGES = ("begin", "step", "end")
_SOURCES = ("core.py", "equations.py", "../../perturbations/limiter.py")


class Core:
    """SPEEDY's compiled functions for one resolution, loaded from the cache or exported to it first.

    Attributes:
        identity: A hash of the resolution, the libraries' versions and the source, which names the cached files.
        sigma: The levels' p / ps [level].
        orography: The height of the ground in m [latitude, longitude].
    """

    def __init__(self, truncation: int, step_seconds: int) -> None:
        configure_jax()
        self._seconds = step_seconds
        source = b"".join((Path(__file__).parent / name).read_bytes() for name in _SOURCES)
        libraries = [version(name) for name in ("jax", "jaxlib", "jcm", "dinosaur")]
        self.identity = hashlib.sha256(f"{truncation} {step_seconds} {libraries}".encode() + source).hexdigest()[:16]
        path = cache_directory("speedy") / f"T{truncation}-{self.identity}.npz"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                write_atomically(path, _export(truncation, step_seconds))
            with np.load(path) as stored:
                self.sigma: Floats = stored["sigma"]
                self.orography: Floats = stored["orography"]
                self._parameters = [str(name) for name in stored["parameters"]]
                self._begin, self._step, self._end = (_compile(stored[stage].tobytes()) for stage in _STAGES)

    def integrate(
        self,
        arrays: dict[str, Floats],
        start: datetime,
        steps: Sequence[int],
        settings: dict[str, Any],
        perturbations: Perturbations,
        increment: dict[str, Floats] | None = None,
        weights: dict[int, float] | None = None,
    ) -> list[dict[str, Floats]]:
        """Run the model. Output does not disturb the run.

        Args:
            arrays: u and v (m/s), t (K) and q (kg/kg) as [level, latitude, longitude], and ps (Pa) without levels.
            start: The time of that state.
            steps: The increasing numbers of time steps after which to give output.
            settings: The model's settings, of which the physics parameters are read.
            perturbations: The SPPT and SPDT factors of each step.
            increment: A change of the arrays, to be fed in as the model runs.
            weights: The share of it to add after each number of steps.

        Returns:
            For each of `steps`, the same arrays and `precip`, the rain since the start in mm.
        """
        parameters = np.array([settings[name] for name in self._parameters], dtype=np.float32)
        state, change = self._to_spectral(arrays), {}
        if increment:  # the transforms are linear, but for the logarithm of ps
            moved = self._to_spectral({name: values + increment[name] for name, values in arrays.items()})
            pairs = enumerate(zip(jax.device_get(moved), jax.device_get(state), strict=True))
            change = {index: new - old for index, (new, old) in pairs if not np.array_equal(new, old, equal_nan=True)}
        shape, outputs, factors = arrays["t"].shape, [], (perturbations.sppt, perturbations.spdt)
        schemes = zip(factors, (perturbations.sppt_variables, perturbations.spdt_variables), strict=True)
        perturbed = np.array([[factor is not None and name in names for name in "tquv"] for factor, names in schemes])
        for step in range(steps[-1] + 1):
            if weight := (weights or {}).get(step):
                state = [np.asarray(part) + weight * change[n] if n in change else part for n, part in enumerate(state)]
            if step in steps:
                outputs.append(jax.device_get(self._end(state)))
            if step < steps[-1]:
                clock = np.array([*divmod(int(start.timestamp()) + step * self._seconds, 86400), step], dtype=np.int32)
                sppt, spdt = (
                    np.broadcast_to(0 if factor is None else factor[step], shape).mT.astype(np.float32, order="C")
                    for factor in factors
                )
                state = self._step(state, clock, parameters, perturbed, sppt, spdt)
        return outputs

    def _to_spectral(self, arrays: dict[str, Floats]) -> list[Any]:
        return self._begin({name: np.asarray(values, dtype=np.float32) for name, values in arrays.items()})


load_core = cache(Core)
"""The `Core` of a truncation and time step, built once in each process."""


def _compile(serialized: bytes) -> Callable[..., Any]:
    exported = jax.export.deserialize(bytearray(serialized))
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in exported.in_avals]
    arguments, _ = jax.tree.unflatten(exported.in_tree, shapes)
    return jax.jit(exported.call).lower(*arguments).compile()


def _export(truncation: int, step_seconds: int) -> bytes:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # jcm's use of xarray
        from cycleda.models.speedy.equations import PARAMETERS, Equations

        equations = Equations(truncation, step_seconds)
    surface = jax.ShapeDtypeStruct(equations.orography.shape, np.float32)
    volume = jax.ShapeDtypeStruct((len(equations.sigma), *surface.shape), np.float32)
    arrays = {"u": volume, "v": volume, "t": volume, "q": volume, "ps": surface}
    leaves, tree = jax.tree.flatten(jax.eval_shape(equations.begin, arrays))
    state = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def begin(arrays: dict[str, jax.Array]) -> list[jax.Array]:
        return jax.tree.leaves(equations.begin(arrays))

    def step(state: list[jax.Array], clock: jax.Array, values: jax.Array, *factors: jax.Array) -> list[jax.Array]:
        parameters = dict(zip(PARAMETERS, values, strict=True))
        return jax.tree.leaves(equations.step(jax.tree.unflatten(tree, state), clock, parameters, *factors))

    def end(state: list[jax.Array]) -> dict[str, jax.Array]:
        return equations.end(jax.tree.unflatten(tree, state))

    factor = jax.ShapeDtypeStruct((len(equations.sigma), *surface.shape[::-1]), np.float32)

    def serialize(function: Callable[..., Any], *shapes: Any) -> Any:
        return np.frombuffer(jax.export.export(jax.jit(function))(*shapes).serialize(), dtype=np.uint8)

    clock, values = jax.ShapeDtypeStruct((3,), np.int32), jax.ShapeDtypeStruct((len(PARAMETERS),), np.float32)
    buffer = io.BytesIO()
    np.savez(
        buffer,
        begin=serialize(begin, arrays),
        step=serialize(step, state, clock, values, jax.ShapeDtypeStruct((2, 4), bool), factor, factor),
        end=serialize(end, state),
        parameters=np.array(list(PARAMETERS)),
        sigma=equations.sigma,
        orography=equations.orography,
    )
    return buffer.getvalue()
