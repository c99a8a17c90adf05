"""Radar 4D-Var. Settings are chosen and tuned on the storm of seed 101, and scored on others."""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import fourdvar_models, radar_figure, radar_wrf
from benchmarks.radar_storms import (
    EXPERIMENTS,
    LEAD,
    SCORES,
    THRESHOLDS_MM,
    Outcome,
    pooled_scores,
    run_experiments,
    simulated_storm,
    tuned_errors,
    tuned_lengths,
)
from benchmarks.released_tree import CHECKOUT, COMMAND, MAX_SLOWDOWN, SourceTree, unpack_released
from benchmarks.targets import Target, conclude
from cycleda.cli.tables import print_table

SEEDS = (1, 2)
BANDS_KM = (0, 12, 24, 48, 1000)
MAX_FACTOR_CHANGE = 0.05  # the change of a factor that `cycleda tune` accepts


def tuning() -> list[Target]:
    print("\nTuned L in km:", *tuned_lengths().values())
    factors = tuned_errors()[1]
    print_table(["iteration", *factors.columns], factors.itertuples())
    change = float(factors.pct_change().iloc[-1].abs().max())
    return [
        Target("largest change of an error factor in the fifth iteration", change, floor=0.06, goal=MAX_FACTOR_CHANGE)
    ]


def storms() -> list[Target]:
    experiments = {name: changes() for name, changes in EXPERIMENTS.items()}
    found = {
        storm.name: run_experiments(storm, experiments)
        for storm in (*map(simulated_storm, SEEDS), radar_wrf.supercell())
    }
    for name, own in found.items():
        _summarize(name, [own])
    csi = _summarize("all storms", list(found.values()))
    radar_figure.draw(found)
    return [
        Target(f"CSI of Rv+Rf less that of {name}", csi["Rv+Rf"] - csi[name], floor, goal, higher_is_better=True)
        for name, floor, goal in (("NoDA", 0.22, 0.2), ("Rv", 0.03, 0), ("Rf", 0.12, 0))
    ]


def _summarize(title: str, storms: list[dict[str, Outcome]]) -> dict[str, float]:
    """Print the scores, and return each experiment's CSI, averaged over the thresholds."""

    def energy(name: str) -> pd.Series:
        total = sum(storm[name].energy for storm in storms)
        return total.groupby(pd.cut(total.index, BANDS_KM)).sum()

    tables = {name: pooled_scores([storm[name].events for storm in storms]) for name in EXPERIMENTS}
    rows = [
        (
            name,
            table["csi"].mean(),
            *table.T.to_numpy().ravel(),
            np.mean([storm[name].wind_rmse for storm in storms]),
            *energy(name) / energy("truth"),
        )
        for name, table in tables.items()
    ]
    header = [f"{score.removeprefix('frequency_')} {mm}" for score in SCORES for mm in THRESHOLDS_MM]
    bands = [f"KE <{km} km" for km in BANDS_KM[1:-1]]
    print(f"\n{title}: the rain of the next {LEAD.seconds // 60} min by mm, and the analysis's energy over the truth's")
    print_table(["", "mean csi", *header, "wind RMSE", *bands, "longer"], rows)
    return {name: float(table["csi"].mean()) for name, table in tables.items()}


def _measure_large_cycle(tree: SourceTree) -> tuple[float, float]:
    """CPU minutes and peak GB. The cache is empty, so compiling counts."""
    grid = {"columns": 60, "rows": 60, "levels": 25, "spacing_km": 2, "top_km": 17.5, "step": "20s"}
    changes = ["--set=cycles=1", *(f"--set=model.{key}={value}" for key, value in grid.items())]
    with tempfile.TemporaryDirectory() as scratch:
        tree = replace(tree, cache=Path(scratch, "cache"))
        tree.run("init", "radar-twin", file := f"{scratch}/radar-twin.yaml").check_returncode()
        command = [*COMMAND, "run", file, "--out", f"{scratch}/run", *changes]
        _, status, used = os.wait4(subprocess.Popen(command, env=tree.environment(), stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("The run on 60 x 60 x 25 points failed.")
    return (used.ru_utime + used.ru_stime) / 60, used.ru_maxrss / 1e6


def cost() -> list[Target]:
    """One cycle of the template on 60 x 60 x 25 points of 2 km, as a command of its own."""
    (minutes, gigabytes), (released, _) = map(_measure_large_cycle, (CHECKOUT, unpack_released()))
    return [
        Target("60 x 60 x 25: minutes of CPU time", minutes, floor=MAX_SLOWDOWN * released, goal=10),
        Target("60 x 60 x 25: peak memory in GB", gigabytes, floor=2, goal=4),
    ]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fourdvar_models.lorenz96, fourdvar_models.speedy, tuning, storms, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    conclude([target for name in parser.parse_args().parts for target in parts[name]()])
