"""Everything that can be found wrong before compute is spent."""

import warnings
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from cycleda.base.errors import InputError, InputWarning
from cycleda.base.times import format_time
from cycleda.observations import sources
from cycleda.observations.errors import assign_errors
from cycleda.observations.operators import OPERATORS
from cycleda.observations.settings import SourceSettings
from cycleda.settings.experiment import Experiment
from cycleda.store.layout import cycle_folder
from cycleda.store.records import Record
from cycleda.store.run import require_compatible


def preflight(experiment: Experiment, run: Path | None = None) -> list[str]:
    """Raise or warn about what is wrong, and describe each source. Finished cycles no longer need their files."""
    times = experiment.times(experiment.planned_cycles())
    if run is not None:
        require_compatible(run, experiment)
        times = [time for time in times if Record.read(cycle_folder(run, time).record).state != "done"]
    if experiment.executor.kind == "slurm":
        from cycleda.flows.slurm import require_submittable

        require_submittable(experiment.executor.slurm)
    return [_check_source(experiment, source, times) for source in experiment.observations.sources if times]


def _check_source(experiment: Experiment, source: SourceSettings, times: list[datetime]) -> str:
    if not sources.is_per_cycle(source):
        return _describe(experiment, source, Path(source.path), times)
    due = [time for time in times if time + experiment.schedule.cut_off <= datetime.now(UTC)]
    present = [time for time in due if sources.path_at(source, time).exists()]
    if absent := sorted(set(due) - set(present)):
        first = sources.path_at(source, absent[0])
        if experiment.observations.when_missing == "fail":
            raise sources.missing_error(first)
        _warn(f"{len(absent)} of {len(due)} observation files do not exist, such as {first}. Their cycles go without.")
    if present:
        _describe(experiment, source, sources.path_at(source, present[0]), present[:1])
    return f"{source.path}: {len(present)} of {len(times)} files are there"


def _describe(experiment: Experiment, source: SourceSettings, path: Path, times: list[datetime]) -> str:
    table = sources.read_source(source, path)
    first, last = times[0] - experiment.interval / 2, times[-1] + experiment.interval / 2
    inside = table[(table["time"] > first) & (table["time"] <= last)]
    if inside.empty and len(table):
        span = f"{format_time(table['time'].min())} to {format_time(table['time'].max())}"
        _warn(f"{path}: its times, {span}, all lie outside the cycles from {format_time(times[0])}. Check `start`.")
    _require_errors(experiment, inside, path)
    return f"{path}: {len(inside):,} values from {inside['station'].nunique():,} stations fall in these cycles"


def _require_errors(experiment: Experiment, table: pd.DataFrame, path: Path) -> None:
    usable = table[table["variable"].isin(experiment.observations.variables or OPERATORS)]
    lacking = usable[pd.isna(assign_errors(usable, experiment.observations))]
    if lacking.empty:
        return
    kinds = sorted({f"{platform}.{variable}" for platform, variable in lacking[["platform", "variable"]].to_numpy()})
    message = f"{path}: no error is known for {', '.join(kinds)}. Set `platform` on the source, or observations.errors."
    if len(lacking) == len(usable):
        raise InputError(message)
    _warn(f"{message} Until then these {len(lacking):,} values are left out.")


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
