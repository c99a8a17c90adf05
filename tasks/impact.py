"""The impact of an earlier cycle's observations on the forecast that is valid at this one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.analysis.inflation import INFLATION
from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.store import provenance
from cycleda.store.bundles import bundle_tables
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.base import step, time_limit
from cycleda.tasks.long_forecast import run_unperturbed
from cycleda.tasks.verification import HOUR, truth_of
from cycleda.verification.impact import ErrorChange, Sensitivity, as_assimilated, by_station

MEANS = ("analysis", "background")


@step
def forecast_for_impact(cycle: Cycle, judged: Cycle, starts: list[int | str]) -> None:
    """Carry background members, or one of the two means, on to this cycle."""
    fingerprint = _fingerprint(cycle, judged)
    for start in starts:
        if not provenance.is_current(target := _carried(cycle, start), fingerprint):
            source = judged.files.mean(start) if isinstance(start, str) else judged.files.member("background", start)
            (state,) = run_unperturbed(judged, provenance.read(source), [cycle.time - judged.time])
            provenance.write(target, fingerprint, state, cycle.time)


@step
def estimate_impact(cycle: Cycle, judged: Cycle, members: list[int]) -> list[Path]:
    experiment, target = cycle.experiment, cycle.files.verification("impact")
    with time_limit(cycle):
        feedback, mean = provenance.read_table(judged.files.feedback), provenance.read(judged.files.mean("background"))
        table = feedback[feedback["flag"] == ASSIMILATED]
        if experiment.analysis.adaptive_inflation_std and judged.index:
            mean[INFLATION] = provenance.read(judged.previous.files.inflation).variables[INFLATION]
        equivalents = [observe(provenance.read(judged.files.member("background", member)), table) for member in members]
        after, before = (provenance.read(_carried(cycle, start)) for start in MEANS)
        change = ErrorChange(after, before, provenance.read(_verifying(cycle)), experiment.verification.box)
        impacts = Sensitivity(experiment.analysis).impacts(
            mean,
            as_assimilated(table, mean, np.stack(equivalents), members),
            np.stack([change.projected(provenance.read(_carried(cycle, member))) for member in members], axis=-1),
        )
    total = {"lead_hours": (cycle.time - judged.time) / HOUR, "before": change.before, "after": change.after}
    tables = {
        "total": pd.DataFrame([total | {"estimated": impacts.sum()}]),
        "stations": by_station(table, impacts),
        "values": pd.DataFrame({"row": table.index, "impact": impacts}),
    }
    provenance.write(target, _fingerprint(cycle, judged), bundle_tables(tables), cycle.time)
    discard_forecasts(cycle)
    return [target]


def is_estimated(cycle: Cycle, judged: Cycle) -> bool:
    return provenance.is_current(cycle.files.verification("impact"), _fingerprint(cycle, judged))


def discard_forecasts(cycle: Cycle) -> None:
    shutil.rmtree(_carried(cycle, 1).parent, ignore_errors=True)


def _carried(cycle: Cycle, start: int | str) -> Path:
    return cycle.files.verification(f"carried/{start}")


def _verifying(cycle: Cycle) -> Path:
    return truth_of(cycle) or cycle.files.mean("analysis")


def _fingerprint(cycle: Cycle, judged: Cycle) -> str:
    inputs = judged.files.feedback, _verifying(cycle), VerificationPlan(cycle).settings("box")
    return cycle.fingerprint("verification", ("model",), "impact", *inputs)
