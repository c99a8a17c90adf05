"""Running an experiment set for a benchmark, and pooling its scores. Sets go to the workspace, and resume there."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.workspace import BENCH, ROOT
from cycleda.cli.tables import print_table
from cycleda.store.results import read_scores
from cycleda.store.sets import list_runs
from cycleda.verification.summary import customary_unit, pool_scores

TWIN, BOB = ROOT / "cycleda/settings/templates/global-twin.yaml", ROOT / "docs/examples/bob1991.yaml"
BASIC_VERIFICATION = {"ensemble_scores": False, "forecasts": None}
SMALL_TWIN = {"base": TWIN, "model": {"truncation": 21}, "ensemble": {"size": 10}, "verification": BASIC_VERIFICATION}


def run_cycleda(*arguments: Any) -> None:
    subprocess.run([sys.executable, "-m", "cycleda", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def run_set(name: str, settings: Path | dict[str, Any]) -> Path:
    if isinstance(settings, dict):
        BENCH.mkdir(parents=True, exist_ok=True)
        (BENCH / f"{name}.yaml").write_text(json.dumps({"executor": {"kind": "inline"}} | settings, default=str))
    run_cycleda("run", BENCH / f"{name}.yaml" if isinstance(settings, dict) else settings, "--out", BENCH / name)
    return BENCH / name


def background_scores(folder: Path, skip: int, against: str = "truth", top_hpa: float | None = None) -> pd.DataFrame:
    """The scores after the first `skip` cycles, with each run's variant and seed: of all levels, or up to a top."""
    parts = []
    for run in list_runs(folder):
        scores = read_scores(run)
        levels = scores["level_hpa"] >= top_hpa if top_hpa else scores["level_hpa"].isna()
        late = scores["cycle"].isin(scores["cycle"].unique()[skip:]) & levels
        chosen = scores[late & (scores["against"] == against) & (scores["source"] == "background")]
        parts.append(chosen.assign(variant=run.parent.name, seed=run.name))
    return pd.concat(parts)


def tabulate_variants(scores: pd.DataFrame, title: str, names: tuple[str, ...] = ("u", "v", "t", "q")) -> pd.DataFrame:
    """Print and return the RMSE, and the spread over it, as [variant, (rmse or ratio, variable)]."""
    total = pool_scores(scores, ["variant", "variable"])
    table = total.assign(ratio=total["spread"] / total["rmse"]).pivot(index="variant", columns="variable")
    table = table[["rmse", "ratio"]].reindex(scores["variant"].unique()).reindex(columns=names, level=1)
    shown = [(table["rmse", name] * customary_unit(name)[0]).map("{:.3f}".format) for name in names]
    shown += [table["ratio", name] for name in names]
    header = [f"{name} ({customary_unit(name)[1]})" for name in names] + [f"{name} spread/error" for name in names]
    print(f"\n{title}")
    print_table(["", *header], pd.concat(shown, axis=1).itertuples())
    return table


def bob_background_scores(folder: Path) -> pd.DataFrame:
    """At the withheld stations, over the last four sounding times."""
    scores = background_scores(folder, 0, "withheld")
    return scores[scores["cycle"].isin(scores.loc[scores["cycle"].dt.hour % 12 == 0, "cycle"].unique()[-4:])]


def relative_rmse(table: pd.DataFrame, reference: str) -> pd.Series:
    """Each variant's RMSE over the reference's, averaged over the variables."""
    return (table["rmse"] / table["rmse"].loc[reference]).mean(axis=1)
