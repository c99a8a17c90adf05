"""Reading or simulating a cycle's observations, then checking and thinning them."""

from pathlib import Path

from cycleda.observations.satellite.screening import drop_unused
from cycleda.stages.log import log_input_remarks
from cycleda.stages.observations import (
    count_screened,
    gather_observations,
    hash_rows,
    hash_terrain,
    read_model_terrain,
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
            table, model = simulate_twin_observations(cycle, truth, timing), None
        else:
            with log_input_remarks(cycle):
                table = gather_observations(cycle, timing)
            inputs, model = (hash_rows(table), *window), read_model_terrain(cycle)
            if provenance.is_current(target, cycle.fingerprint("observations", ("observations",), *inputs)):
                return target  # by a release that screened without the terrain
            fingerprint = cycle.fingerprint("observations", ("observations",), *inputs, hash_terrain(model))
        if not cycle.has(target, fingerprint):
            screened = screen_observations(cycle, table, timing, model)
            provenance.write(target, fingerprint, drop_unused(screened, experiment.observations), cycle.time)
            if not experiment.twin:
                with log_input_remarks(cycle):
                    count_screened(screened, f"cycle {cycle}")
    return target
