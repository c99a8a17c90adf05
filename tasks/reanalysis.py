"""The forecast from a global reanalysis, with which AdvHG blends."""

import logging

from cycleda.base.files import input_stamp
from cycleda.base.times import format_time
from cycleda.stages.forecasts import run_model
from cycleda.stages.log import log_cycle
from cycleda.stages.model_states import read_model_state, reanalysis_file
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def forecast_reanalysis(cycle: Cycle) -> None:
    """Forecast from the reanalysis at the time of the cycle before. There is no output if that state is missing."""
    experiment, start, target = cycle.experiment, cycle.previous.time, cycle.files.reanalysis
    assert experiment.analysis.reanalysis
    if (path := reanalysis_file(experiment.analysis.reanalysis, start)) is None:
        target.unlink(missing_ok=True)
        message = f"There is no reanalysis for {format_time(start)}, so this analysis is E3DVar's."
        log_cycle(cycle, message, logging.WARNING)
        return
    fingerprint = cycle.fingerprint("reanalysis", ("model",), input_stamp(path))
    if not cycle.has(target, fingerprint):
        state, leads = read_model_state(path, experiment.model, start), [experiment.interval]
        with time_limit(cycle):
            (forecast,) = run_model(cycle, experiment.model, state, leads, "reanalysis")
        provenance.write(target, fingerprint, forecast, cycle.time)
