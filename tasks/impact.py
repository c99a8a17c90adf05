"""The impact of an earlier cycle's observations on the forecast that is valid at this one."""

from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.analysis.inflation import INFLATION
from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.stages.forecasts import catch_model_failure, run_unperturbed
from cycleda.stages.verification import HOUR, MEANS, impact_fingerprint, read_projections, verifying_state
from cycleda.store import provenance
from cycleda.store.bundles import bundle_tables
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit
from cycleda.verification.impact import ErrorChange, Sensitivity, as_assimilated, sum_by_station


@step
def forecast_for_impact(cycle: Cycle, origin: Cycle, starts: list[int | str]) -> None:
    """Forecast from the earlier cycle `origin` to this one. `starts` are background members' numbers, or `MEANS`."""
    fingerprint = impact_fingerprint(cycle, origin)
    for start in starts:
        if not provenance.is_current(target := cycle.files.impact_forecast(start), fingerprint):
            source = origin.files.mean(start) if isinstance(start, str) else origin.files.member("background", start)
            state = provenance.read(source)
            with catch_model_failure(origin), time_limit(cycle):
                (state,) = run_unperturbed(origin, state, [cycle.time - origin.time])
            provenance.write(target, fingerprint, state, cycle.time)


@step
def estimate_impact(cycle: Cycle, origin: Cycle, members: list[int]) -> list[Path]:
    """Estimate by EFSO how each observation of `origin` changed the error of the forecast for this cycle.

    It reads the forecasts of `forecast_for_impact` for the means and these members, and then deletes them.

    Returns:
        The path of the result, in a list.
    """
    experiment, target = cycle.experiment, cycle.files.verification("impact")
    with time_limit(cycle):
        feedback, mean = provenance.read_table(origin.files.feedback), provenance.read(origin.files.mean("background"))
        table = feedback[feedback["flag"] == ASSIMILATED]
        if experiment.analysis.adaptive_inflation_std and origin.index:
            mean[INFLATION] = provenance.read(origin.previous.files.inflation).variables[INFLATION]
        equivalents = [observe(provenance.read(origin.files.member("background", member)), table) for member in members]
        after, before = (provenance.read(cycle.files.impact_forecast(start)) for start in MEANS)
        change = ErrorChange(after, before, provenance.read(verifying_state(cycle)), experiment.verification.box)
        del after, before
        assimilated = as_assimilated(table, mean, np.stack(equivalents), members)
        projections = read_projections(change, [cycle.files.impact_forecast(member) for member in members])
        impacts = Sensitivity(experiment.analysis).impacts(mean, assimilated, projections)
    total = {"lead_hours": (cycle.time - origin.time) / HOUR, "before": change.before, "after": change.after}
    tables = {
        "total": pd.DataFrame([total | {"estimated": impacts.sum()}]),
        "stations": sum_by_station(table, impacts),
        "values": pd.DataFrame({"row": table.index, "impact": impacts}),
    }
    provenance.write(target, impact_fingerprint(cycle, origin), bundle_tables(tables), cycle.time)
    cycle.files.remove_impact_forecasts()
    return [target]
