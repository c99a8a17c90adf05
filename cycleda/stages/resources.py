"""The memory and disk that a run will need, for `cycleda check`."""

import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path

from cycleda.analysis.time_slots import slot_leads
from cycleda.base.errors import InputError, warn
from cycleda.base.sizes import format_size
from cycleda.grids.fields import state_names
from cycleda.observations import sources
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.satellite.screening import drop_unused
from cycleda.observations.satellite.simulation import count_orbit_values
from cycleda.observations.table import OK
from cycleda.settings.experiment import Experiment
from cycleda.stages.analysis.resources import AnalysisNeeds, count_tiles, estimate_analysis
from cycleda.store.retention import cycles_kept

_BYTES_PER_ROW = 260  # of observations.nc and feedback.nc together


@dataclass(frozen=True)
class RunNeeds:
    """In bytes."""

    analysis: AnalysisNeeds
    disk: float
    """The most that the run directory holds, without a model's work directories and the product."""


def estimate_run(experiment: Experiment, slots: int) -> RunNeeds:
    """Estimate what all the planned cycles need, when `slots` tasks of the analysis run at once."""
    member, size, settings = experiment.model.outline(), experiment.ensemble.size, experiment.analysis
    state, (rows, used) = sum(member[name].nbytes for name in state_names(member)), _count_observations(experiment)
    slot = settings.member_slot
    times = len(slot_leads(experiment.interval, experiment.observations.window, slot)) if slot else 0
    tiles = count_tiles(member.nbytes // 4 * size, experiment.executor.analysis_tiles, slots)
    analysis = estimate_analysis(settings, member, size, used, tiles, times)

    cycles, ensemble, longer = experiment.planned_cycles(), size * member.nbytes, experiment.verification.forecasts
    lasting: float = (4 + 3 * bool(experiment.growing_lead) + bool(settings.model_bias)) * state + _BYTES_PER_ROW * rows
    lasting += (1 + bool(experiment.twin) + bool(settings.used_reanalysis)) * member.nbytes
    guesses = experiment.keeps_first_guess * (ensemble + (settings.balance == "iau") * size * state)
    pruned: float = 2 * ensemble + guesses + size * times * state
    if longer:
        starts = sum(longer.chooses(time, experiment.start) for time in experiment.times(min(cycles, 1000)))
        leads = longer.length // experiment.interval * starts / min(cycles, 1000)
        lasting, pruned = lasting + 2 * leads * state, pruned + longer.ensemble * leads * size * state
    kept, every = min((cycles_kept(experiment) or cycles) + 1, cycles), experiment.retention.keep_every
    restarts = ensemble + ((cycles - kept) // every if every else 0) * (ensemble + guesses)
    return RunNeeds(analysis, cycles * lasting + kept * pruned + restarts + analysis.scratch)


def warn_of_shortage(needs: RunNeeds, memory: float, memory_key: str, folder: Path) -> None:
    """Warn if a task of the analysis has less than `memory` bytes, which `memory_key` sets, or the disk too few."""
    if needs.analysis.memory > memory:
        warn(
            f"{memory_key}: a task of the analysis needs about {format_size(needs.analysis.memory)}, and has "
            f"{format_size(memory)}. Give it more, or try more executor.analysis_tiles."
        )
    if needs.disk > (free := shutil.disk_usage(folder).free):
        warn(
            f"{folder}: the run needs about {format_size(needs.disk)}, and this disk has {format_size(free)} free. Set "
            "retention.keep_cycles, or choose another disk with --out."
        )


def _count_observations(experiment: Experiment) -> tuple[int, int]:
    """The rows of the first cycle, and those that pass the screening. None count if its files are yet to come."""
    settings, time = experiment.observations, experiment.start
    if twin := experiment.twin:
        member = experiment.model.outline()
        levels = sum(member[name].sizes.get("level", 1) for name in state_names(member))
        count = levels * (twin.sites or len(experiment.model.grid().area_weights()))
        count += sum(count_orbit_values(one, experiment.interval) for one in twin.satellites)  # before any thinning
        return count, count
    if not settings.sources or not all(sources.source_exists(source, time) for source in settings.sources):
        return 0, 0
    with warnings.catch_warnings(action="ignore"):  # the preflight has said what is wrong with the files
        try:
            table = sources.gather_observations(settings, time, experiment.interval, experiment.ensemble.size)
            screened = screen(table, ScreeningContext(settings, time, experiment.interval))
            dropped = len(screened) - len(drop_unused(screened, settings))
            return len(table) - dropped, int((screened["flag"] == OK).sum())
        except InputError:
            return 0, 0
