"""The T31 twin with soundings on land alone: what radiances are worth, and whether their planted bias is found.

Its three runs go to the workspace, and resume there. The later half of the cycles is scored.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.targets import Target
from benchmarks.workspace import BENCH, ROOT
from cycleda.observations.satellite.bias import decode_coefficients, predict_from_scan
from cycleda.observations.satellite.sensor import SENSORS
from cycleda.store import provenance
from cycleda.store.results import read_tables
from cycleda.store.run import Cycle, experiment_of
from cycleda.verification.summary import drop_spin_up, pool_scores

EXPERIMENT = ROOT / "docs/examples/radiance-twin.yaml"
VARIANTS = {
    "corrected": [],
    "soundings": ["twin.satellites=[]", "observations.radiances=null"],
    "uncorrected": ["observations.radiances.bias_correction=null"],
}


def run_variant(name: str) -> Path:
    run = BENCH / f"radiance-twin-{name}"
    command = [sys.executable, "-m", "cycleda", "run", str(EXPERIMENT), "--out", str(run)]
    subprocess.run([*command, *(f"--set={one}" for one in VARIANTS[name])], check=True, stdout=subprocess.DEVNULL)
    return run


def score_background(run: Path) -> pd.Series:
    """The RMSE of the 6 h forecast against the truth over all levels, by region and variable."""
    scores = drop_spin_up(read_tables(run, ["scores"])["scores"]).query("against == 'truth' and source == 'background'")
    pooled = pool_scores(scores[scores["level_hpa"].isna()], ["region", "variable"])
    return pooled.set_index(["region", "variable"])["rmse"]


def measure_bias_errors(run: Path) -> pd.DataFrame:
    """The last cycle's estimate less the planted bias in K, as [channel, scan position in use]."""
    experiment = experiment_of(run)
    assert experiment.twin
    last = Cycle(run, experiment.times(experiment.planned_cycles())[-1])
    planted, errors = {one.satellite: one.bias for one in experiment.twin.satellites}, {}
    for key, coefficients in decode_coefficients(provenance.read_table(last.files.estimate("bias"))).items():
        sensor = SENSORS[key.sensor]
        offset = sensor.scan_offset(np.arange(sensor.scan_edge, sensor.scan_positions - sensor.scan_edge) + 1.0)
        predictors = predict_from_scan(offset)
        estimate = predictors @ coefficients[: predictors.shape[1]]
        errors[key.instrument, key.channel] = estimate - np.polyval(planted[key.satellite][::-1], offset)
    return pd.DataFrame(errors).T


def judge_twin() -> list[Target]:
    runs = {name: run_variant(name) for name in VARIANTS}
    rmse = pd.DataFrame({name: score_background(run) for name, run in runs.items()})
    errors = measure_bias_errors(runs["corrected"])
    by_channel = pd.DataFrame({"mean": errors.mean(axis=1), "rms": np.sqrt((errors**2).mean(axis=1))})
    print(rmse.to_string(float_format="%.4g"), by_channel.to_string(float_format="%.3f"), sep="\n")
    south = rmse.loc["south", "t"]
    cut, harm = 100 * (1 - south["corrected"] / south["soundings"]), south["uncorrected"] / south["corrected"]
    return [
        Target("twin: cut in the southern 6 h temperature error, %", cut, 40, 20, higher_is_better=True),
        Target("twin: that error without the correction, over that with it", harm, 1.5, 1, higher_is_better=True),
        Target("twin: rms error of the bias along the scan, worst channel, K", by_channel["rms"].max(), 0.13, 0.1),
    ]
