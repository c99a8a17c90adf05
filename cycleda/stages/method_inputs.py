"""What a variational analysis needs beside the background: the static B and the historical samples."""

import logging
from datetime import datetime
from pathlib import Path
from typing import Any

import xarray as xr

from cycleda.analysis.base import Priors
from cycleda.analysis.covariance.default import default_covariance
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import mean_state
from cycleda.base.errors import InputError
from cycleda.base.randomness import seeded_rng
from cycleda.base.times import format_time
from cycleda.grids import grid_of
from cycleda.grids.base import Grid
from cycleda.stages.log import log_cycle
from cycleda.store import archives, provenance
from cycleda.store.covariances import read_covariance
from cycleda.store.run import Cycle


def load_method_inputs(
    settings: AnalysisSettings, background: xr.Dataset, time: datetime, seed: int, cycle: Cycle | None
) -> Priors:
    random = seeded_rng(seed, "analysis", time)
    if not settings.is_variational:
        return Priors(random)
    statistics, mean = load_static_covariance(settings, background, cycle), mean_state(background)
    blended = provenance.read(path) if cycle and (path := cycle.reanalysis()) else None
    if not (history := settings.used_history):
        return Priors(random, statistics, reanalysis=blended)
    paths = _available(settings, time, cycle)
    if history.selection == "eof":
        chosen = archives.select_similar(mean, paths, history.samples)
    else:
        chosen = [paths[index] for index in random.permutation(len(paths))[: history.samples]]
    if cycle:
        listed = f"Historical samples, {len(chosen)} of {history.samples}: {' '.join(path.stem for path in chosen)}"
        log_cycle(cycle, listed, logging.INFO if len(chosen) == history.samples else logging.WARNING)
    return Priors(random, statistics, archives.read_samples(chosen, mean) if chosen else None, blended)


def load_static_covariance(settings: AnalysisSettings, like: xr.Dataset, cycle: Cycle | None) -> xr.Dataset:
    """A run keeps the B that its model trained, so a lost cache or a newer cycleda cannot change it midway."""
    if settings.covariance.path or not cycle:
        return read_covariance(Path(str(settings.covariance.path)), grid_of(like), like)
    experiment, path = cycle.experiment, cycle.run / "covariance.nc"
    if not provenance.is_current(path, fingerprint := provenance.fingerprint("covariance")):
        trained = default_covariance(experiment.model, experiment.start, experiment.interval, settings.covariance.form)
        provenance.write(path, fingerprint, trained, experiment.start)
    return provenance.read(path)


def require_method_inputs(settings: AnalysisSettings, grid: Grid, time: datetime, cycling: bool) -> None:
    """What can be known before any work is done. `time` is that of the first analysis."""
    if not settings.is_variational:
        return
    if settings.method == "advhg" and not cycling:
        raise InputError("analysis.method: advhg needs a model to forecast from the reanalysis. Use `cycleda run`.")
    if settings.is_4dvar and not cycling:
        raise InputError("analysis.method: 4dvar needs a model to run through the window. Use `cycleda run`, or 3dvar.")
    if settings.covariance.path:
        read_covariance(Path(settings.covariance.path), grid)
    elif not cycling:
        raise InputError(f"analysis.covariance.path: {settings.method} needs one. Make it with `cycleda covariance`.")
    if history := settings.used_history:
        for archive in history.archives:
            archives.require_archive(Path(archive), grid)
        if not (cycling and history.grow) and (count := len(_available(settings, time, None))) < history.samples:
            raise InputError(
                f"analysis.history.samples: only {count} forecast differences are from before {format_time(time)}, "
                f"not {history.samples}. Ask for fewer, or add earlier ones to analysis.history.archives."
            )


def method_input_files(settings: AnalysisSettings, time: datetime) -> list[Any]:
    """The user's files that an analysis depends on."""
    if not settings.is_variational:
        return []
    covariance = [Path(settings.covariance.path)] if settings.covariance.path else []
    return covariance + (_available(settings, time, None) if settings.used_history else [])


def _available(settings: AnalysisSettings, time: datetime, cycle: Cycle | None) -> list[Path]:
    history = settings.used_history
    assert history
    own = [cycle.archive] if cycle and history.grow else []
    return archives.list_samples([*own, *map(Path, history.archives)], before=time)
