"""The work directory, log and random numbers of a forecast by a model that is a separate program."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import StaticSqrt
from cycleda.analysis.state_layout import StateLayout
from cycleda.base.errors import RunError
from cycleda.base.randomness import seeded_rng
from cycleda.base.threads import single_threaded_blas
from cycleda.base.times import format_duration
from cycleda.models.base import Increment
from cycleda.models.external.base import ForecastContext
from cycleda.stages.method_inputs import load_static_covariance
from cycleda.store.layout import work_folder
from cycleda.store.run import Cycle


@contextmanager
def forecast_context(
    cycle: Cycle, state: xr.Dataset, length: timedelta, name: str | None, member: int
) -> Iterator[ForecastContext]:
    """The directory of a forecast that fails stays until the run is started again."""
    experiment, owner = cycle.experiment, cycle if name else cycle.previous
    name = name or f"forecast_{format_duration(length)}" + (f"_member_{member:03}" if member else "")
    log = owner.files.path / f"logs/{name}.log"
    for parent in (log.parent, work_folder(cycle.run)):
        parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{owner}-{name}-", dir=work_folder(cycle.run)))
    seed = int(seeded_rng(experiment.seed, "outside model", cycle.time, member).integers(1, 2**31))
    own = (member, seed, experiment.perturbations, partial(_noise, cycle, state, member)) if member else ()
    try:
        yield ForecastContext(folder, log, *own)
    except (RunError, TimeoutError) as error:
        raise RunError(f"{str(error).rstrip('.')}. See {log} and {folder}") from error
    shutil.rmtree(folder, ignore_errors=True)


def _noise(cycle: Cycle, state: xr.Dataset, member: int, time: datetime) -> Increment:
    experiment, layout = cycle.experiment, StateLayout.of(state)
    statistics = load_static_covariance(experiment.analysis, state, cycle)
    with single_threaded_blas():
        root = StaticSqrt(statistics, experiment.analysis.covariance, layout, layout.pack(state).astype(float))
        control = sum(
            ((other == member) - 1 / len(cycle.members))
            * seeded_rng(experiment.seed, "boundary", time, other).standard_normal(root.size)
            for other in cycle.members
        )
        drawn = root(np.asarray(control))
    return {name: drawn[rows].reshape(state.variables[name].shape) for name, rows in layout.rows.items()}
