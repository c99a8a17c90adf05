"""The work directory, log and random numbers that a model gets for one forecast."""

import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import StaticSqrt
from cycleda.analysis.state_layout import StateLayout
from cycleda.base.errors import RunError
from cycleda.base.randomness import seeded_rng
from cycleda.base.threads import single_threaded_blas
from cycleda.base.times import format_duration
from cycleda.models.base import ForecastContext, Increment
from cycleda.perturbations.tendencies import draw_perturbations
from cycleda.stages.method_inputs import load_static_covariance
from cycleda.store.layout import work_folder
from cycleda.store.run import Cycle

_TAIL_LINES, _TAIL_BYTES = 15, 4000  # of a failed model's log, to show with the failure


@contextmanager
def forecast_context(
    cycle: Cycle, state: xr.Dataset, length: timedelta, name: str | None, member: int
) -> Iterator[ForecastContext]:
    """Provide the context of a forecast, and remove its work directory if the forecast succeeds.

    The directory of one that fails stays until the run is started again, and the error names it and the log.

    Args:
        cycle: The cycle that follows the forecast's start.
        state: The starting state.
        length: The longest lead.
        name: Names the log of one of the cycle's own forecasts. Any other has None, and logs in the cycle of its start.
        member: The member's number, or 0 for an unperturbed forecast.
    """
    experiment, owner = cycle.experiment, cycle if name else cycle.previous
    name = name or f"forecast_{format_duration(length)}" + (f"_member_{member:03}" if member else "")
    folder = work_folder(cycle.run) / f"{owner}-{name}-{uuid.uuid4().hex[:8]}"
    log = owner.files.path / f"logs/{name}.log"
    context = ForecastContext(folder, log)
    if member:

        def random_for(purpose: str) -> np.random.Generator:
            return seeded_rng(experiment.seed, purpose, cycle.time, member)

        seed, settings = int(random_for("outside model").integers(1, 2**31)), experiment.perturbations
        step = experiment.model.time_step
        steps, beyond = experiment.interval // step, (length - experiment.interval) // step
        draw = partial(draw_perturbations, settings, state, steps, step, random_for, beyond)
        context = ForecastContext(folder, log, member, seed, settings, _boundary_noise(cycle, state, member), draw)
    earlier = log.stat().st_size if log.exists() else 0  # of other attempts
    try:
        yield context
    except (RunError, TimeoutError) as error:
        if not folder.exists():
            raise
        failure = RunError(f"{str(error).rstrip('.')}. See {log} and {folder}")
        if lines := _read_last_lines(log, earlier):
            failure.add_note("\n    ".join(["The model's last lines:", *lines]))
        raise failure from error
    shutil.rmtree(folder, ignore_errors=True)


def _read_last_lines(log: Path, start: int) -> list[str]:
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - _TAIL_BYTES, start))
            lines = file.read().decode(errors="replace").replace("\0", "").splitlines()
    except OSError:
        return []
    return [line.rstrip() for line in lines if line.strip()][-_TAIL_LINES:]


def _boundary_noise(cycle: Cycle, state: xr.Dataset, member: int) -> Callable[[datetime], Increment]:
    @cache
    def build_sqrt() -> tuple[StaticSqrt, StateLayout]:
        settings, layout = cycle.experiment.analysis, StateLayout.of(state)
        statistics = load_static_covariance(settings, state, cycle)
        with single_threaded_blas():
            return StaticSqrt(statistics, settings.covariance, layout, layout.pack(state).astype(float)), layout

    def draw(time: datetime) -> Increment:
        sqrt, layout = build_sqrt()
        control = sum(
            ((other == member) - 1 / len(cycle.members))
            * seeded_rng(cycle.experiment.seed, "boundary", time, other).standard_normal(sqrt.size)
            for other in cycle.members
        )
        with single_threaded_blas():
            noise = sqrt(np.asarray(control))
        return {name: noise[rows].reshape(state.variables[name].shape) for name, rows in layout.rows.items()}

    return draw
