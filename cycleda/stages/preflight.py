"""Everything that can be found wrong with an experiment's inputs before compute is spent."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.analysis.settings import Reanalysis
from cycleda.analysis.time_slots import slot_leads
from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError, warn
from cycleda.base.times import format_time
from cycleda.models.balance import filter_leads
from cycleda.observations import sources
from cycleda.observations.downloads import redact_url
from cycleda.observations.errors import assign_errors
from cycleda.observations.operators import OPERATORS
from cycleda.observations.operators.precomputed import has_precomputed_hofx, match_ensemble_size
from cycleda.observations.rows import Rows
from cycleda.observations.satellite.faults import describe_unasked
from cycleda.observations.satellite.rows import VARIABLE as BRIGHTNESS_TEMPERATURE
from cycleda.observations.satellite.rows import is_radiance
from cycleda.observations.settings import SourceSettings
from cycleda.observations.table import OK
from cycleda.perturbations.tendencies import unresolved_scale_warnings
from cycleda.settings.experiment import Experiment
from cycleda.stages.analysis.additive import require_differences
from cycleda.stages.analysis.carried import list_estimates
from cycleda.stages.late_data import tolerate_outage
from cycleda.stages.method_inputs import require_method_inputs
from cycleda.stages.model_states import initial_file, reanalysis_file
from cycleda.store.controls import read_skips
from cycleda.store.layout import cycle_folder
from cycleda.store.records import CycleRecord
from cycleda.store.run import require_compatible


def preflight(experiment: Experiment, run: Path | None = None, awaits_data: bool = False) -> list[str]:
    """Check an experiment's model, covariances, initial states and observation files. Lesser faults are warnings.

    Args:
        experiment: The settings.
        run: Its run directory, if it has one. The stored settings must agree, and finished cycles need no input files.
        awaits_data: Whether a cycle's observation file that is missing, or cannot be fetched, is only a warning.

    Returns:
        A line that describes each source of observations.

    Raises:
        InputError: Something is wrong that would fail a cycle.
    """
    times = experiment.times(experiment.planned_cycles())
    if run is not None:
        require_compatible(run, experiment)
        times = [time for time in times if CycleRecord.read(cycle_folder(run, time).record).state != "done"]
    if times:
        _check_models(experiment, _list_forecasts(experiment, times))
    if times and (additive := experiment.analysis.additive_inflation):
        require_differences(additive, experiment.model.grid(), experiment.ensemble.size)
    for estimate in list_estimates(experiment.observations) if times[:1] == [experiment.start] else ():
        estimate.read_first(experiment.observations)
    if times:
        require_method_inputs(experiment.analysis, experiment.model.grid(), times[0], cycling=True)
    every, now = experiment.initial.every, datetime.now(UTC)
    for time in times if experiment.initial.path else ():
        if time == experiment.start or (every and not (time - experiment.start) % every and time < now):
            initial_file(str(experiment.initial.path), time - experiment.interval)
    skips = read_skips(run) if run else {}
    times = [time for time in times if time not in skips]  # the rest is for their analyses
    if reanalysis := experiment.analysis.used_reanalysis:
        _check_reanalysis(reanalysis, [time - experiment.interval for time in times if time < now])
    for message in unresolved_scale_warnings(experiment.perturbations, experiment.model.grid()):
        warn(message)
    return [
        _check_source(experiment, source, times, awaits_data) for source in experiment.observations.sources if times
    ]


def preflight_schedule(experiment: Experiment, run: Path) -> None:
    """Check an experiment that is to be served or deployed, which an outage of its data must not prevent.

    A new run is refused as by `preflight`, except for the observation files of its cycles. Once a cycle is done, the
    settings are known to work, and any fault of the input, such as a missing boundary file, is only a warning.
    """
    require_compatible(run, experiment)
    with tolerate_outage(CycleRecord.read(cycle_folder(run, experiment.start).record).state == "done"):
        preflight(experiment, run, awaits_data=True)


def _check_models(experiment: Experiment, forecasts: list[tuple[datetime, timedelta]]) -> None:
    experiment.model.check(forecasts)
    for member in range(1, len(experiment.perturbations.physics) + 1):
        experiment.model_of(member).check(forecasts[:1])


def _list_forecasts(experiment: Experiment, times: list[datetime]) -> list[tuple[datetime, timedelta]]:
    """The start and length of each forecast that these cycles make, as far as they are not in the future."""
    interval, analysis, longer = experiment.interval, experiment.analysis, experiment.verification.forecasts
    due = [time for time in times if time < datetime.now(UTC)] or times[:1]
    slot, lag = analysis.member_slot, experiment.growing_lead
    leads = slot_leads(interval, experiment.observations.window, slot) if slot else [interval]
    forecasts = [(time - interval, leads[-1]) for time in due]
    forecasts += [(due[0] - interval, lead) for lead in leads[:-1] if lead]
    if experiment.keeps_first_guess:
        span = experiment.balance_span
        forecasts += [(due[0] - interval, lead) for lead in filter_leads(span, experiment.model.time_step)[1:]]
        shift = -span / 2 if analysis.balance == "iau" else span / 2
        forecasts += [(time + shift, leads[-1] - shift) for time in due[:-1]]
    forecasts += [(time, longer.length) for time in due if longer and longer.chooses(time, experiment.start)]
    return forecasts + [(time - lag, 2 * lag) for time in due if lag and time - lag >= experiment.start]


def _check_reanalysis(settings: Reanalysis, times: list[datetime]) -> None:
    """Only the first and the last file are opened."""
    absent = [time for time in times if not reanalysis_file(settings, time, time in (times[0], times[-1]))]
    if absent:
        first = format_time(absent[0])
        warn(f"analysis.reanalysis.path: {len(absent)} of {len(times)} states are missing, such as that of {first}.")


def _check_source(experiment: Experiment, source: SourceSettings, times: list[datetime], awaits_data: bool) -> str:
    """Of a server's files only the first is fetched. The cycles fetch the rest as they come to them."""
    if not sources.is_per_cycle(source):
        if sources.fetch_source(source, times[0]) is None:
            raise sources.missing_file_error(source, times[0])
        return _describe_source(experiment, source, times)
    due = [time for time in times if time + experiment.schedule.cut_off <= datetime.now(UTC)]
    tried = due[:1] if sources.is_remote(source) else due
    optional = experiment.observations.when_missing != "fail"
    with tolerate_outage(awaits_data):
        if absent := [time for time in tried if sources.fetch_source(source, time, optional) is None]:
            if not optional:
                raise sources.missing_file_error(source, absent[0])
            missing = f"{len(absent)} of {len(due)} observation files do not exist"
            warn(f"{missing}, such as {sources.display_name(source, absent[0])}. Their cycles go without.")
    if present := [time for time in due if sources.source_exists(source, time)]:
        _describe_source(experiment, source, present[:1])
    state = "in the cache" if sources.is_remote(source) else "there"
    return f"{redact_url(source.path)}: {len(present)} of {len(times)} files are {state}"


def _describe_source(experiment: Experiment, source: SourceSettings, times: list[datetime]) -> str:
    name, table = (
        sources.display_name(source, times[0]),
        sources.read_source(source, sources.local_path(source, times[0])),
    )
    first, last = times[0] - experiment.interval / 2, times[-1] + experiment.interval / 2
    inside = table[(table["time"] >= first) & (table["time"] < last)]
    if experiment.analysis.needs.linear_model:
        inside = table[table["time"].between(times[0] - experiment.interval, times[-1])]
    if inside.empty and table["time"].notna().any():
        span = f"{format_time(table['time'].min())} to {format_time(table['time'].max())}"
        warn(f"{name}: its times, {span}, all lie outside the cycles from {format_time(times[0])}. Check `start`.")
    elif not sources.is_per_cycle(source):
        ledger = Ledger(name, "values", len(table))
        outside = table["time"].drop(inside.index).dropna()
        ledger.leave_out("that have no time", table["time"].isna().sum())
        ledger.leave_out("from before the cycles that are to run", (outside < times[0]).sum())
        ledger.leave_out("from after the last cycle", (outside > times[-1]).sum())
        ledger.close(len(inside))
    _require_errors(
        experiment, match_ensemble_size(inside, experiment.ensemble.size, experiment.observations, name), name
    )
    return f"{name}: {len(inside):,} values from {inside['station'].nunique():,} stations fall in these cycles"


def _require_errors(experiment: Experiment, table: pd.DataFrame, name: str) -> None:
    settings = experiment.observations
    if (radiances := is_radiance(table)).any():  # their sensors have errors
        if not settings.radiances and settings.wants(BRIGHTNESS_TEMPERATURE):
            warn(f"{name}: {describe_unasked(int(radiances.sum()))}")
        table = table[~radiances]
    rows = Rows.of(table)
    usable = (rows.variable.among(OPERATORS.names()) | has_precomputed_hofx(table)) & rows.variable.map(settings.wants)
    rows = rows[usable & (table["flag"] == OK).to_numpy()]
    lacking = rows[np.isnan(assign_errors(rows, settings))]
    if not len(lacking):
        return
    kinds = ", ".join(f"{platform}.{variable}" for platform, variable, _ in lacking.by_kind())
    message = f"{name}: no error is known for {kinds}. Set `platform` on the source, or observations.errors."
    if len(lacking) == len(rows) and not (radiances.any() and settings.radiances):
        raise InputError(message)
    warn(f"{message} Until then these {len(lacking):,} values are left out.")
