"""Reading or simulating a cycle's observations, then checking and thinning them."""

import hashlib
from pathlib import Path

from cycleda.base import netcdf
from cycleda.stages.log import log_input_remarks
from cycleda.stages.observations import (
    count_screened,
    gather_observations,
    screen_observations,
    simulate_twin_observations,
)
from cycleda.stages.windows import cycle_window
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def prepare_observations(cycle: Cycle, truth: Path | None) -> Path:
    """Store the cycle's screened observations, and return their path. With a `truth` they are simulated from it.

    The fingerprint is of this cycle's rows, so rows added to a file for other times make nothing stale.
    """
    experiment, target = cycle.experiment, cycle.files.observations
    timing = cycle_window(cycle) if experiment.analysis.needs.linear_model else None
    window = [str(time) for time in (*timing.span, *timing.slots)] if timing else []
    with time_limit(cycle):
        if truth and experiment.twin:
            fingerprint = cycle.fingerprint("observations", ("observations", "twin"), truth, *window)
            if cycle.has(target, fingerprint):
                return target
            table = simulate_twin_observations(cycle, truth, timing)
        else:
            with log_input_remarks(cycle):
                table = gather_observations(cycle, timing)
            rows = hashlib.sha256(netcdf.encode(netcdf.table_to_dataset(table))).hexdigest()
            fingerprint = cycle.fingerprint("observations", ("observations",), rows, *window)
        if not cycle.has(target, fingerprint):
            screened = screen_observations(cycle, table, timing)
            provenance.write(target, fingerprint, screened, cycle.time)
            if not experiment.twin:
                with log_input_remarks(cycle):
                    count_screened(screened, f"cycle {cycle}")
    return target
