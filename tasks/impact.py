"""The impact of an earlier cycle's observations on the forecast that is valid at this one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.analysis.inflation import INFLATION
from cycleda.observations.feedback import ASSIMILATED
from cycleda.observations.operators import observe
from cycleda.store import sealed
from cycleda.store.agenda import Agenda
from cycleda.store.bundles import bundle
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit
from cycleda.tasks.long_forecast import unperturbed
from cycleda.tasks.verification import HOUR, truth_of
from cycleda.verification.impact import ErrorChange, Sensitivity, as_assimilated, by_station

MEANS = ("analysis", "background")


@step
def forecast_for_impact(cycle: Cycle, judged: Cycle, starts: list[int | str]) -> None:
    """Carry background members, or one of the two means, on to this cycle."""
    made_from = _made_from(cycle, judged)
    for start in starts:
        if not sealed.is_current(target := _carried(cycle, start), made_from):
            source = judged.files.mean(start) if isinstance(start, str) else judged.files.member("background", start)
            (state,) = unperturbed(judged, sealed.read(source), [cycle.time - judged.time])
            sealed.write(target, made_from, state, cycle.time)


@step
def estimate_impact(cycle: Cycle, judged: Cycle, members: list[int]) -> list[Path]:
    experiment, target = cycle.experiment, cycle.files.verification("impact")
    with time_limit(cycle):
        feedback, mean = sealed.read_table(judged.files.feedback), sealed.read(judged.files.mean("background"))
        table = feedback[feedback["flag"] == ASSIMILATED]
        if experiment.analysis.adaptive_inflation_std and judged.index:
            mean[INFLATION] = sealed.read(judged.previous.files.inflation).variables[INFLATION]
        equivalents = [observe(sealed.read(judged.files.member("background", member)), table) for member in members]
        after, before = (sealed.read(_carried(cycle, start)) for start in MEANS)
        change = ErrorChange(after, before, sealed.read(_verifying(cycle)), experiment.verification.box)
        impacts = Sensitivity(experiment.analysis).impacts(
            mean,
            as_assimilated(table, mean, np.stack(equivalents), members),
            np.stack([change.projected(sealed.read(_carried(cycle, member))) for member in members], axis=-1),
        )
    total = {"lead_hours": (cycle.time - judged.time) / HOUR, "before": change.before, "after": change.after}
    tables = {
        "total": pd.DataFrame([total | {"estimated": impacts.sum()}]),
        "stations": by_station(table, impacts),
        "values": pd.DataFrame({"row": table.index, "impact": impacts}),
    }
    sealed.write(target, _made_from(cycle, judged), bundle(tables), cycle.time)
    discard_forecasts(cycle)
    return [target]


def is_estimated(cycle: Cycle, judged: Cycle) -> bool:
    return sealed.is_current(cycle.files.verification("impact"), _made_from(cycle, judged))


def discard_forecasts(cycle: Cycle) -> None:
    shutil.rmtree(_carried(cycle, 1).parent, ignore_errors=True)


def _carried(cycle: Cycle, start: int | str) -> Path:
    return cycle.files.verification(f"carried/{start}")


def _verifying(cycle: Cycle) -> Path:
    return truth_of(cycle) or cycle.files.mean("analysis")


def _made_from(cycle: Cycle, judged: Cycle) -> str:
    inputs = judged.files.feedback, _verifying(cycle), Agenda(cycle).settings("box")
    return cycle.fingerprint("verification", ("model",), "impact", *inputs)
