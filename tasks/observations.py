"""Reading or simulating a cycle's observations, then checking and thinning them."""

import hashlib
import logging
import warnings
from pathlib import Path

from cycleda.base import netcdf
from cycleda.base.errors import InputWarning
from cycleda.observations import sources
from cycleda.observations.screening import Screening, screen
from cycleda.observations.simulation import simulate
from cycleda.store import sealed
from cycleda.store.run import Cycle
from cycleda.tasks.base import note, step, time_limit


@step
def prepare_observations(cycle: Cycle, truth: Path | None) -> Path:
    """The fingerprint is of this cycle's rows, so rows added to a file for other times make nothing stale."""
    experiment, target = cycle.experiment, cycle.files.observations
    with time_limit(cycle):
        if truth and experiment.twin:
            made_from = cycle.fingerprint("observations", ("observations", "twin"), truth)
            if cycle.has(target, made_from):
                return target
            table = simulate(sealed.read(truth), experiment.twin, experiment.seed, cycle.time)
        else:
            with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
                table = sources.gather(experiment.observations, cycle.time, experiment.interval, len(cycle.members))
            for warning in caught:
                note(cycle, str(warning.message), logging.WARNING)
            rows = hashlib.sha256(netcdf.encode(netcdf.table_to_dataset(table))).hexdigest()
            made_from = cycle.fingerprint("observations", ("observations",), rows)
        if not cycle.has(target, made_from):
            screened = screen(table, Screening(experiment.observations, cycle.time, experiment.interval))
            sealed.write(target, made_from, screened, cycle.time)
    return target
