"""Finding and loading what a method needs beside the ensemble: the static B, historical samples and a guide."""

import logging
from datetime import datetime
from pathlib import Path

import xarray as xr

from cycleda.analysis.covariance.default import default_covariance
from cycleda.analysis.method import MethodInputs
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.variational.settings import History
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
    settings: AnalysisSettings, mean: xr.Dataset, time: datetime, seed: int, cycle: Cycle | None
) -> MethodInputs:
    """Load what the method's `Needs` ask for from files. Historical samples are chosen here, and read on demand.

    Args:
        settings: Name the method and the files.
        mean: The background's mean.
        time: Of the analysis.
        seed: Of the experiment.
        cycle: None for an analysis of the user's own files.
    """
    random, samples = seeded_rng(seed, "analysis", time), None
    statistics = load_static_covariance(settings, mean, cycle) if settings.needs.static_covariance else None
    reanalysis = provenance.read(path) if cycle and (path := cycle.reanalysis()) else None
    if history := settings.used_history:
        paths = _list_samples(history, time, cycle)
        if history.selection == "eof":
            chosen = archives.select_similar(mean, paths, history.samples)
        else:
            chosen = [paths[index] for index in random.permutation(len(paths))[: history.samples]]
        if cycle:
            listed = f"Historical samples, {len(chosen)} of {history.samples}: {' '.join(path.stem for path in chosen)}"
            log_cycle(cycle, listed, logging.INFO if len(chosen) == history.samples else logging.WARNING)
        samples = archives.Samples(chosen, mean) if chosen else None
    return MethodInputs(random, statistics, samples, reanalysis)


def load_static_covariance(settings: AnalysisSettings, like: xr.Dataset, cycle: Cycle | None) -> xr.Dataset:
    """Return the statistics of B for states such as `like`: the user's file, or else the model's own."""
    if settings.covariance.path or not cycle:
        return read_covariance(Path(str(settings.covariance.path)), grid_of(like), like)
    return provenance.read(train_covariance(cycle))


def train_covariance(cycle: Cycle) -> Path:
    """Store the model's own B in the run unless it is there, and return its file.

    The run keeps it, so that a lost cache or a newer cycleda cannot change it midway.
    """
    experiment, path = cycle.experiment, cycle.run / "covariance.nc"
    if not provenance.is_current(path, fingerprint := provenance.fingerprint("covariance")):
        form = experiment.analysis.covariance.form
        trained = default_covariance(experiment.model, experiment.start, experiment.interval, form)
        provenance.write(path, fingerprint, trained, experiment.start)
    return path


def require_method_inputs(settings: AnalysisSettings, grid: Grid, time: datetime, cycling: bool) -> None:
    """Raise an InputError, before any work is done, if the method cannot get what it needs.

    Args:
        settings: Name the method and the files.
        grid: The members'.
        time: Of the first analysis.
        cycling: Whether there is a model, as in `cycleda run`.
    """
    needs, key = settings.needs, f"analysis.method: {settings.method}"
    if needs.guiding_forecast and not cycling:
        raise InputError(f"{key} needs a model to forecast from the reanalysis. Use `cycleda run`.")
    if needs.linear_model and not cycling:
        raise InputError(f"{key} needs a model to run through the window. Use `cycleda run`, or 4denvar.")
    if needs.static_covariance and settings.covariance.path:
        read_covariance(Path(settings.covariance.path), grid)
    elif needs.static_covariance and not cycling:
        raise InputError(f"analysis.covariance.path: {settings.method} needs one. Make it with `cycleda covariance`.")
    if history := settings.used_history:
        for archive in history.archives:
            archives.require_archive(Path(archive), grid)
        if not (cycling and history.grow) and (count := len(_list_samples(history, time, None))) < history.samples:
            raise InputError(
                f"analysis.history.samples: only {count} forecast differences are from before {format_time(time)}, "
                f"not {history.samples}. Ask for fewer, or add earlier ones to analysis.history.archives."
            )


def method_input_files(settings: AnalysisSettings, time: datetime) -> list[Path]:
    """Return the user's files, of B and of historical samples, that the analysis at this time depends on."""
    covariance = [Path(path)] if (path := settings.covariance.path) and settings.needs.static_covariance else []
    return covariance + (_list_samples(history, time, None) if (history := settings.used_history) else [])


def _list_samples(history: History, time: datetime, cycle: Cycle | None) -> list[Path]:
    own = [cycle.archive] if cycle and history.grow else []
    return archives.list_samples([*own, *map(Path, history.archives)], before=time)
