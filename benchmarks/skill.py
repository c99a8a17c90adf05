"""Skill of the shipped experiments. Runs go to the workspace, and resume there.

The case `wrf` needs a real wrf.exe in CYCLEDA_WRF_DIR, and is left out by default where that is not set.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH, ROOT
from cycleda.settings.templates import template_path
from cycleda.store.results import read_scores
from cycleda.verification.summary import pool_scores

WRF_FLOORS = {"letkf": 0.92, "e3dvar": 0.86, "advhg": 0.9}  # of the analysis error over the free run's


def run_and_score(file: Path, seed: int, against: str, method: str | None = None) -> pd.DataFrame:
    run, started = BENCH / "-".join(filter(None, [file.stem, method, str(seed)])), time.monotonic()
    command = [sys.executable, "-m", "cycleda", "run", str(file), "--out", str(run), f"--set=seed={seed}"]
    command += ["--set=defaults=fixed"]  # real.py measures those that follow the grid
    command += [f"--set=analysis.method={method}"] if method else []
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"{run.name}: {time.monotonic() - started:.0f} s")
    table = read_scores(run)
    return table[(table["against"] == against) & table["level_hpa"].isna()]


def targets_over_free_run(
    table: pd.DataFrame, source: str, cycles: int, bounds: dict[str, tuple[float, float]], name: str
) -> list[Target]:
    """The RMSE of the last cycles over the free run's. `bounds` gives each variable's floor and goal."""
    last = table[table["cycle"].isin(table["cycle"].unique()[-cycles:])]
    rmse = pool_scores(last, ["source", "variable"]).set_index(["source", "variable"])["rmse"]
    return [
        Target(
            f"{name}: {source} {key} over free ({rmse[source, key]:.2f} / {rmse['free', key]:.2f})", ratio, floor, goal
        )
        for key, (floor, goal) in bounds.items()
        for ratio in [rmse[source, key] / rmse["free", key]]
    ]


def lorenz96(seed: int) -> list[Target]:
    """The published figure is a time mean of RMSEs, given to two places."""
    table = run_and_score(template_path("lorenz96"), seed, "truth")
    mean = table.loc[table["source"] == "analysis", "rmse"].iloc[400:].mean()
    return [
        Target(f"lorenz96, seed {seed}: analysis RMSE {mean:.3f}, off 0.22 by", abs(mean - 0.22), floor=0.02, goal=0.02)
    ]


def twin(seed: int) -> list[Target]:
    table = run_and_score(template_path("global-twin"), seed, "truth")
    return targets_over_free_run(table, "analysis", 12, {"u": (0.24, 0.30), "t": (0.35, 0.45)}, f"twin, seed {seed}")


def wrf(seed: int) -> list[Target]:
    """Bob in WRF: the last cycle's RMSE at the withheld stations over the free run's, averaged over u, v and T."""
    targets = []
    for method, floor in WRF_FLOORS.items():
        table = run_and_score(ROOT / "docs/examples/bob1991-wrf.yaml", seed, "withheld", method)
        rmse = table[table["cycle"] == table["cycle"].max()].pivot_table("rmse", "variable", "source").loc[list("uvt")]
        ratios, name = rmse.div(rmse["free"], axis=0).mean(), f"WRF, {method}, seed {seed}"
        targets += [
            Target(f"{name}: analysis over free", ratios["analysis"], floor, goal=0.75),
            Target(f"{name}: background over free", ratios["background"], floor=1, goal=1),
        ]
    return targets


if __name__ == "__main__":
    cases = {"lorenz96": lorenz96, "twin": twin, "wrf": wrf}
    possible = [name for name in cases if name != "wrf" or os.environ.get("CYCLEDA_WRF_DIR")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=possible)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    conclude([target for name in options.cases for seed in options.seeds for target in cases[name](seed)])
