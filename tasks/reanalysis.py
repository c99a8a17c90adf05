"""The forecast from a global reanalysis, with which AdvHG blends."""

import logging
from datetime import datetime
from pathlib import Path

from cycleda.analysis.settings import Reanalysis
from cycleda.base.errors import InputError
from cycleda.base.times import fill_template, format_time
from cycleda.perturbations.tendencies import Perturbations
from cycleda.stages.analysis_inputs import stamp
from cycleda.stages.log import log_cycle
from cycleda.stages.model_states import contains_time, read_model_state
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step
from cycleda.tasks.forecast import run_model


@step
def forecast_reanalysis(cycle: Cycle) -> None:
    """From its state at the time of the cycle before. There is no output if that state is missing."""
    experiment, start, target = cycle.experiment, cycle.previous.time, cycle.files.reanalysis
    assert experiment.analysis.reanalysis
    if (path := reanalysis_file(experiment.analysis.reanalysis, start)) is None:
        target.unlink(missing_ok=True)
        log_cycle(
            cycle, f"There is no reanalysis for {format_time(start)}, so this analysis is E3DVar's.", logging.WARNING
        )
        return
    fingerprint = cycle.fingerprint("reanalysis", ("model",), stamp(path))
    if not cycle.has(target, fingerprint):
        state, leads = read_model_state(path, experiment.model, start), [experiment.interval]
        (forecast,) = run_model(cycle, experiment.model, state, Perturbations(), leads, "reanalysis")
        provenance.write(target, fingerprint, forecast, cycle.time)


def reanalysis_file(settings: Reanalysis, time: datetime, look_inside: bool = True) -> Path | None:
    path = Path(fill_template(settings.path, time))
    if path.is_file() and (not look_inside or contains_time(path, time)):
        return path
    if settings.when_missing == "continue":
        return None
    raise InputError(
        f"analysis.reanalysis.path: {path} {'has no' if path.is_file() else 'does not exist, for the'} state at "
        f"{format_time(time)}. Supply it, or set analysis.reanalysis.when_missing to continue."
    )
