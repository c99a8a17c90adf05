"""Skill of the shipped experiments. Runs go to runs/bench, and resume there."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from benchmarks.targets import Target, conclude
from cycleda.settings.templates import template_path
from cycleda.store.results import read_scores
from cycleda.verification.summary import pool_scores

ROOT = Path(__file__).parents[1]


def scores(file: Path, seed: int, against: str) -> pd.DataFrame:
    run, started = ROOT / f"runs/bench/{file.stem}-{seed}", time.monotonic()
    command = [sys.executable, "-m", "cycleda", "run", str(file), "--out", str(run), f"--set=seed={seed}"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"{file.stem}, seed {seed}: {time.monotonic() - started:.0f} s")
    table = read_scores(run)
    return table[(table["against"] == against) & table["level_hpa"].isna()]


def over_free(table: pd.DataFrame, source: str, cycles: int, limits: dict[str, float], name: str) -> list[Target]:
    last = table[table["cycle"].isin(table["cycle"].unique()[-cycles:])]
    rmse = pool_scores(last, ["source", "variable"]).set_index(["source", "variable"])["rmse"]
    return [
        Target(f"{name}: {source} {key} over free ({rmse[source, key]:.2f} / {rmse['free', key]:.2f})", ratio, limit)
        for key, limit in limits.items()
        for ratio in [rmse[source, key] / rmse["free", key]]
    ]


def lorenz96(seed: int) -> list[Target]:
    """The published figure is a time mean of RMSEs, given to two places."""
    table = scores(template_path("lorenz96"), seed, "truth")
    mean = table.loc[table["source"] == "analysis", "rmse"].iloc[400:].mean()
    return [Target(f"lorenz96, seed {seed}: analysis RMSE {mean:.3f}, off 0.22 by", abs(mean - 0.22), 0.02)]


def twin(seed: int) -> list[Target]:
    table = scores(template_path("global-twin"), seed, "truth")
    return over_free(table, "analysis", 12, {"u": 0.30, "t": 0.45}, f"twin, seed {seed}")


def bob(seed: int) -> list[Target]:
    table = scores(ROOT / "docs/examples/bob1991.yaml", seed, "withheld")
    soundings = table[table["cycle"].dt.hour % 12 == 0]
    return over_free(soundings, "background", 4, {"u": 0.65, "v": 0.65, "t": 0.45}, f"Bob, seed {seed}")


if __name__ == "__main__":
    cases = {"lorenz96": lorenz96, "twin": twin, "bob": bob}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    conclude([target for name in options.cases for seed in options.seeds for target in cases[name](seed)])
