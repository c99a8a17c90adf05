"""The experiments of Choi et al. (2017) on simulated storms. Each is a run that resumes in the workspace."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from benchmarks.workspace import BENCH
from cycleda.analysis.tuning.error_factors import BACKGROUND
from cycleda.cli.progress import CycleProgress
from cycleda.flows.cycling import run_experiment
from cycleda.grids.base import Floats
from cycleda.perturbations.tendencies import Perturbations
from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path
from cycleda.stages.tuning import tune_run
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.verification.metrics import METRICS
from cycleda.verification.spectra import kinetic_energy_spectrum
from cycleda.verification.sums import Pairs, contingency_sums

FOLDER = BENCH / "radar"
TUNING_SEED = 101
THRESHOLDS_MM = (5, 10, 20)
LEAD = timedelta(minutes=40)
SCORES = ("csi", "frequency_bias", "pofd")


@dataclass(frozen=True)
class Storm:
    name: str
    settings: dict[str, Any]
    """Changes to the template."""
    truth: Callable[[Cycle], tuple[xr.Dataset, Floats]]
    """The true state at a run's last cycle, and the rain that follows."""


def simulated_storm(seed: int) -> Storm:
    def truth(cycle: Cycle) -> tuple[xr.Dataset, Floats]:
        return provenance.read(cycle.files.truth), rain_after(cycle, cycle.files.truth)

    return Storm(f"seed-{seed}", {"seed": seed}, truth)


def rain_after(cycle: Cycle, state: Path) -> Floats:
    (forecast,) = cycle.experiment.model.forecast(provenance.read(state), cycle.time, [LEAD], Perturbations())
    return forecast["precip"].values


def run_analysis(storm: Storm, name: str, changes: dict[str, Any]) -> Cycle:
    """The last cycle of a run. Like the paper's, it has one window."""
    given = {"cycles": 1} | storm.settings | changes
    experiment = load_experiment(
        template_path("radar-twin"), [f"{key}={json.dumps(one)}" for key, one in given.items()]
    )
    with CycleProgress(experiment.planned_cycles()) as progress:
        run_experiment(experiment, FOLDER / storm.name / name, progress)
    return Cycle(FOLDER / storm.name / name, experiment.times(experiment.planned_cycles())[-1])


def tune(cycle: Cycle, iterations: int) -> tuple[dict[str, Any], pd.DataFrame]:
    """What `cycleda tune` writes, and the factors of each of its iterations."""
    out = cycle.run / "tuning"
    if not (out / "factors.csv").exists():
        factors = tune_run(cycle.run, out, iterations, lambda _: lambda: None).factors.drop(columns=[BACKGROUND])
        factors.rename(columns=lambda kind: kind[1]).to_csv(out / "factors.csv")
    return yaml.safe_load((out / "tuned.yaml").read_text()), pd.read_csv(out / "factors.csv", index_col=0)


@cache
def tuned_lengths() -> dict[str, Any]:
    settings, _ = tune(run_analysis(simulated_storm(TUNING_SEED), "Rv+Rf", {}), 1)
    return {"analysis.covariance.length_km": settings["analysis"]["covariance"]["length_km"]}


@cache
def tuned_errors() -> tuple[dict[str, Any], pd.DataFrame]:
    settings, factors = tune(run_analysis(simulated_storm(TUNING_SEED), "LS", tuned_lengths()), 5)
    return {"observations.error_factors": settings["observations"]["error_factors"]}, factors


EXPERIMENTS: dict[str, Callable[[], dict[str, Any]]] = {
    "NoDA": lambda: {"observations.variables": []},
    "Rv": lambda: {"observations.variables": ["radial_velocity"]},
    "Rf": lambda: {"observations.variables": ["reflectivity"]},
    "Rv+Rf": dict,
    "LS": tuned_lengths,
    "ERR": lambda: tuned_lengths() | tuned_errors()[0],
}


@dataclass(frozen=True)
class Outcome:
    rain: Floats
    events: pd.DataFrame
    """The contingency table of each threshold."""
    energy: pd.Series
    """Of the analysis, by wavelength in km."""
    wind_rmse: float


def score_outcome(state: xr.Dataset, rain: Floats, truth: xr.Dataset, true_rain: Floats) -> Outcome:
    table = pd.DataFrame({mm: contingency_sums(Pairs(rain, true_rain), mm) for mm in THRESHOLDS_MM}).T
    energy = kinetic_energy_spectrum(state, None)
    assert energy is not None
    error = np.sqrt(sum(np.mean((state[name].values - truth[name].values) ** 2) for name in "uv"))
    return Outcome(rain, table, energy.set_index(energy["wavelength_km"].round(1))["energy"], float(error))


def run_experiments(storm: Storm, experiments: dict[str, dict[str, Any]]) -> dict[str, Outcome]:
    """Also that of the truth itself."""
    found = {}
    for name, changes in experiments.items():
        cycle = run_analysis(storm, name, changes)
        truth, path = storm.truth(cycle), cycle.files.member("analysis", 1)
        found["truth"] = score_outcome(*truth, *truth)
        found[name] = score_outcome(provenance.read(path), rain_after(cycle, path), *truth)
    return found


def pooled_scores(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """[threshold, score] of the storms' pooled contingency tables."""
    total = sum(tables[1:], tables[0])
    return pd.DataFrame({name: METRICS[name](total) for name in SCORES}, total.index)
