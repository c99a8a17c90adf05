"""Skill on real weather with the defaults, beside the released commit. Runs go to the workspace, and resume there.

Every run is scored at the withheld stations, so choose no setting by these figures. To choose one, withhold more
(`observations.withhold.fraction: 0.36` adds a fifth of the others) and score the added stations alone.
"""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.real_scores import consistency, later_cycles, noise, rmse_by_variable, withheld_errors
from benchmarks.released_tree import CHECKOUT, DEFAULT_FOLDER, SourceTree, unpack_released
from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH, ROOT
from cycleda.settings.defaults import choose_defaults
from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path
from cycleda.store.results import read_scores
from cycleda.verification.summary import pool_scores

DATA = Path(os.environ.setdefault("CYCLEDA_SAMPLE_DATA", str(ROOT.parent / "shared/data"))).resolve()
EXAMPLES = ROOT / "docs/examples"
PLAIN = EXAMPLES / "global2019.yaml"
HEADLINE = ["u", "v", "t", "mslp"]
WITHOUT = {
    "balance": "analysis.balance=none",
    "model bias": "analysis.model_bias=null",
    "additive inflation": "analysis.additive_inflation=null",
    "station bias": "observations.station_bias=null",
    "the Huber norm": "observations.huber=null",
    "station weights": "observations.station_weights=null",
}


def run(tree: SourceTree, file: Path, name: str, *overrides: str) -> Path:
    out = (BENCH / "real" if tree is CHECKOUT else DEFAULT_FOLDER / "real") / name
    done = tree.run("run", file, "--out", out, *(f"--set={one}" for one in ("executor.kind=inline", *overrides)))
    if done.returncode:
        sys.exit(f"{name}: {done.stderr}")
    return out


def baseline() -> Path:
    file = DATA / "obs/global2019/baseline.yaml"
    return run(unpack_released(), file, "global2019", "model.truncation=31", "analysis.method=e3dvar")


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def global_t31() -> list[Target]:
    old, new = baseline(), run(CHECKOUT, PLAIN, "global2019")
    errors = {"released": withheld_errors(old, old), "now": withheld_errors(new, old)}
    show("global2019 at T31", rmse := rmse_by_variable(errors | {"free": withheld_errors(new, old, "free")}))
    show("Assimilated values", ratios := consistency(new))
    (members, free), gain = noise(new), (rmse["now"] / rmse["released"])[HEADLINE]
    targets = [
        Target("T31: 6 h error over the released one's", geometric_mean(gain), 0.92, 0.85),
        Target("T31: the same, for the worst variable", gain.max(), 1, 1),
        Target(f"T31: noise over the free run's ({members:.0f} / {free:.0f} Pa/h)", members / free, 2.2, 2),
    ]
    for key in ("t2m", "rh2m", "q2m"):
        targets.append(Target(f"T31: {key} over the free run's", rmse["now"][key] / rmse["free"][key], 1, 1))
    for key, (dispersion, desroziers) in ratios.loc[["u", "v", "t", "ps"]].iterrows():
        targets.append(Target(f"T31: dispersion of {key}, off 1 by", abs(dispersion - 1), 0.25, 0.2))
        targets.append(Target(f"T31: Desroziers' ratio of {key}", desroziers, 0.85, 0.9, higher_is_better=True))
    return targets


def global_t42() -> list[Target]:
    new = run(CHECKOUT, PLAIN, "global2019-t42", "model.truncation=42")
    show("global2019 at T42", rmse := rmse_by_variable({"now": withheld_errors(new, baseline())}))
    bounds = {"u": (6.3, 6.0), "v": (6.4, 6.0), "t": (2.55, 2.2), "mslp": (2.7, 2.2)}
    return [Target(f"T42: 6 h error of {key}", rmse["now"][key], *bound) for key, bound in bounds.items()]


def parts() -> list[Target]:
    """Leave out one part at a time."""
    old, runs = baseline(), {"nothing": run(CHECKOUT, PLAIN, "global2019")}
    runs |= {part: run(CHECKOUT, PLAIN, override.replace("=", "-"), override) for part, override in WITHOUT.items()}
    rmse = rmse_by_variable({part: withheld_errors(one, old) for part, one in runs.items()}).drop(columns="count")
    table = rmse.loc[[*HEADLINE, "ps", "t2m", "rh2m"]].T
    table["dispersion"] = [
        geometric_mean(consistency(one)["dispersion"][["u", "v", "t", "ps"]]) for one in runs.values()
    ]
    show("global2019 at T31, without", table.assign(noise=[noise(one)[0] for one in runs.values()]))
    return []


def without_tuning(name: str) -> Path:
    """Write a copy of an example in which the keys that tune it are left to the defaults."""
    settings: dict[str, Any] = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
    kept = {key: value for key, value in settings["observations"].items() if key in ("sources", "withhold")}
    settings |= {"observations": kept, "analysis": {"method": settings["analysis"]["method"]}}
    settings.pop("perturbations", None)
    (file := BENCH / f"real/{name}.yaml").parent.mkdir(parents=True, exist_ok=True)
    file.write_text(yaml.safe_dump(settings))
    return file


def example(name: str, source: str, floor: float) -> list[Target]:
    """Compare the example without its tuning keys with the released commit on its own, tuned example."""
    tree = unpack_released()
    old, new = run(tree, tree.root / f"docs/examples/{name}.yaml", name), run(CHECKOUT, without_tuning(name), name)
    errors = {"released": withheld_errors(old, old, source), "now": withheld_errors(new, old, source)}
    rmse = rmse_by_variable(errors | {"free": withheld_errors(new, old, "free")})
    show(f"{name}: the {source} of the last {len(later_cycles(new))} cycles", rmse)
    gain = geometric_mean((rmse["now"] / rmse["released"])[["u", "v", "t"]])
    return [Target(f"{name}: error of u, v and t over the released one's", gain, floor, 1)]


def twin() -> list[Target]:
    """A twin gets none of these defaults. Here it is given all but those that describe real reports."""
    real, file = load_experiment(PLAIN), template_path("global-twin")
    reports = ("observations.top_hpa", "observations.representativeness", "observations.thinning")
    chosen = [f"{key}={value}" for key, value in choose_defaults(real).items() if not key.startswith(reports)]
    runs = {"as shipped": run(CHECKOUT, file, "twin", "verification={}")}
    runs["with the defaults"] = run(CHECKOUT, file, "twin-defaults", "verification={}", *chosen)

    def rmse(run: Path) -> pd.Series:
        table = read_scores(run).query("against == 'truth' and source == 'background' and level_hpa.isna()")
        return pool_scores(table[table["cycle"] >= table["cycle"].median()], ["variable"]).set_index("variable")["rmse"]

    show("The twin's background", table := pd.DataFrame({key: rmse(one) for key, one in runs.items()}))
    ratios = (table["with the defaults"] / table["as shipped"])[["u", "v", "t", "ps"]]
    return [Target("twin: error with the defaults over without", geometric_mean(ratios), 1, 1)]


if __name__ == "__main__":
    cases = {"t31": global_t31, "t42": global_t42, "twin": twin, "parts": parts}
    cases["bob"] = lambda: example("bob1991", "background", 1)
    cases["prepbufr"] = lambda: example("prepbufr2020", "analysis", 1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=cases, default=list(cases))
    conclude([target for name in parser.parse_args().parts for target in cases[name]()])
