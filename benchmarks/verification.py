"""EFSO on a twin, the honesty of the significance test, and the report of a long run."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter

from benchmarks.released_tree import MAX_SLOWDOWN, released_figures
from benchmarks.targets import Target, conclude
from cycleda.flows.cycling import run_experiment
from cycleda.report.page import write_report
from cycleda.report.pooling import pool_impact
from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path
from cycleda.store.layout import EXPERIMENT
from cycleda.store.records import CycleRecord
from cycleda.store.results import read_tables
from cycleda.store.run import Cycle, experiment_of
from cycleda.verification.bootstrap import bootstrap_interval
from tests.support.biased import biased_station

CYCLES = 1500
TWIN = (
    *("model.truncation=21", "ensemble.size=8", "cycles=12", "twin.sites=200", "executor.kind=inline"),
    "verification={forecasts: {every: 12h}, ensemble_scores: true, impact: {start: 2024-01-15T12:00}}",
    "verification.regions={north: {south: 20}, tropics: {south: -20, north: 20}, south: {north: -20}}",
)
# (seeds, cycles) -> the floors in % at each autocorrelation.
FALSE_ALARM_FLOORS = {(1, 12): (5, 10, 16), (1, 49): (5, 7, 9), (3, 49): (5.5, 6.5, 7.5), (1, 500): (6.5, 6.5, 6.5)}


def run(template: str, out: Path, *overrides: str) -> Path:
    run_experiment(load_experiment(template_path(template), overrides), out, lambda *_: None)
    return out


def _efso_correlation(name: str, total: pd.DataFrame, floor: float) -> Target:
    actual = total["after"] - total["before"]
    r, ratio = np.corrcoef(actual, total["estimated"])[0, 1], total["estimated"].sum() / actual.sum()
    what = f"{name}: correlation of EFSO with the actual change (their sums' ratio is {ratio:.2f})"
    return Target(what, r, floor, goal=0.8, higher_is_better=True)


def biased_twin(folder: Path, lead: str, seed: int) -> list[Target]:
    """A bias as large as the observation error, after 40 cycles.

    The template's 7 members can take hundreds to find the truth, and until then even a biased station helps.
    """
    settings = "cycles=140", f"seed={seed}", f"verification.impact={{lead: {lead}, start: 2000-01-11T00:00}}"
    with biased_station("S0017", 1.0):
        out = run("lorenz96", folder / lead, *settings, "ensemble.size=10", "analysis.inflation=1.1")
    tables = read_tables(out, ["total", "stations"])
    stations = pool_impact(tables["stations"], ["station"]).set_index("station")["impact"]
    ours, others, name = stations["S0017"], stations.drop("S0017"), f"Lorenz-96, {lead}"
    what = f"{name}: stations that hurt more than the biased one ({ours:+.4f}; the next {others.max():+.4f})"
    return [
        _efso_correlation(name, tables["total"], floor=0.97),
        Target(what, int((others >= ours).sum()), floor=0, goal=0),
    ]


def impact(folder: Path, twin: Path | None) -> list[Target]:
    total = read_tables(_ensure_twin(folder, twin), ["total"])["total"]
    return [
        *biased_twin(folder, "6h", 1),
        *biased_twin(folder, "24h", 2),
        _efso_correlation("SPEEDY T21, 6h", total, floor=0.92),
    ]


def _ensure_twin(folder: Path, given: Path | None) -> Path:
    return given or run("global-twin", folder / "twin", *TWIN)


def significance(folder: Path, twin: Path | None) -> list[Target]:
    """How often the mean of AR(1) noise is called significant at 5 %."""
    random, targets = np.random.default_rng(1), []
    for (seeds, count), floors in FALSE_ALARM_FLOORS.items():
        for rho, floor in zip((0, 0.5, 0.8), floors, strict=True):
            noise = lfilter([1], [1, -rho], random.standard_normal((2000, seeds, count + 50)))[..., 50:]
            p_values = bootstrap_interval(
                lambda sums: sums[0], noise.reshape(1, len(noise), -1), (count,) * seeds
            ).p_value
            what = f"false alarms in %: {seeds} x {count} cycles, autocorrelation {rho}"
            rate = 100 * float(np.mean(np.less(p_values, 0.05)))
            targets.append(Target(what, rate, floor, goal=8 if count > 12 else 15))
    return targets


def report(folder: Path, twin: Path | None) -> list[Target]:
    """The last six cycles of a SPEEDY twin with every kind of verification, linked in turn to make up 1,500."""
    twin = _ensure_twin(folder, twin)
    long, experiment = folder / "long", experiment_of(twin)
    long.mkdir()
    (long / EXPERIMENT).write_text(yaml.safe_dump(yaml.safe_load((twin / EXPERIMENT).read_text()) | {"cycles": CYCLES}))
    models = [Cycle(twin, when).files for when in experiment.times(experiment.planned_cycles())[-6:]]
    for index, when in enumerate(experiment.times(CYCLES)):
        source, files = models[index % len(models)], Cycle(long, when).files
        record = CycleRecord.read(source.record)
        record.input_hash = record.output_hash = "linked"
        record.files = {name: size for name, size in record.files.items() if "member" not in name}
        record.results = {name: size for name, size in record.results.items() if name.startswith("verification")}
        for name in record.files | record.results:
            (files.path / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(source.path / name, files.path / name)
        record.write(files)
    started = time.process_time()
    page = write_report(long)
    seconds = time.process_time() - started
    released, _ = released_figures("verification", f"conclude(report(Path({str(folder / 'released')!r}), None))")
    return [
        Target(f"CPU seconds for the report of {CYCLES:,} cycles", seconds, floor=MAX_SLOWDOWN * released, goal=60),
        Target("its size in MB", page.stat().st_size / 1e6, floor=5, goal=15),
    ]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (impact, significance, report)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--twin", type=Path, help="A finished SPEEDY twin like TWIN, to use instead of making one.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.twin and options.twin.parent) as scratch:
        conclude([target for name in options.parts for target in parts[name](Path(scratch), options.twin)])
