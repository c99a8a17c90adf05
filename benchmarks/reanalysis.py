"""AdvHG against E3DVar on the twin, as in Yang et al. (2022). A separate, better-observed assimilation stands for ERA5.

E3DVar has the settings that `bench-methods` tuned on another seed, and alpha is the paper's 0.5. Nothing is tuned here.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.sets import SMALL_TWIN, relative_rmse, run_set, tabulate_variants
from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH
from cycleda.base.times import cycle_name
from cycleda.grids.fields import state_names
from cycleda.observations.simulation import simulate_observations
from cycleda.observations.writers import write_observations
from cycleda.store import provenance
from cycleda.store.results import read_scores
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.sets import variant_run

CYCLES, SITES, ALPHA_ZERO_CYCLES = 26, 1200, 3
FORECASTS = {"length": "36h", "start": "2024-01-18T00:00", "end": "2024-01-19T18:00"}  # from cycles 13 to 20
E3DVAR = {"method": "e3dvar", "rtps": 0.95, "covariance": {"std_factor": 3}, "hybrid": {"beta": 0.5, "sigma_km": 700}}
# Lead in hours -> the floors of AdvHG's error over E3DVar's, with seeds 1 and 2 pooled.
FLOORS = {24: {"u": 0.98, "v": 0.88, "t": 0.95, "q": 0.95}, 36: {"u": 0.98, "v": 0.92, "t": 0.97, "q": 0.97}}


def run_twin(name: str, seed: int, variants: dict[str, Any], cycles: int = CYCLES) -> Path:
    verification = {"ensemble_scores": False, "forecasts": FORECASTS}
    common = {"cycles": cycles, "seed": seed, "analysis": E3DVAR, "verification": verification}
    return run_set(f"{name}-{seed}", SMALL_TWIN | common | {"variants": variants})


def global_reanalysis(seed: int) -> str:
    """The pattern of its files. It shares the truth and the model, and has its own sites, noise and members."""
    run, own_seed = variant_run(run_twin("reanalysis", seed, {"E3DVar": {}}), "E3DVar", seed), 1000 + seed
    experiment, observations = experiment_of(run), BENCH / f"reanalysis-observations-{seed}"
    assert experiment.twin
    network = experiment.twin.model_copy(update={"sites": SITES})
    times = [time - experiment.interval for time in experiment.times(CYCLES)]
    for time in times:
        if not (path := observations / f"{cycle_name(time)}.nc").exists():
            truth = provenance.read(Cycle(run, time).files.truth)
            write_observations(simulate_observations(truth, network, own_seed, time), path, "netcdf")
    own = {"start": times[0], "cycles": CYCLES, "seed": own_seed, "analysis": E3DVAR, "twin": None}
    own |= {"observations": {"sources": [{"path": observations / "{time:%Y%m%d%H}.nc"}]}}
    folder = run_set(f"reanalysis-global-{seed}", SMALL_TWIN | own | {"variants": {"global": {}}})
    return f"{variant_run(folder, 'global', own_seed)}/cycles/{{time:%Y%m%d%H}}/analysis/mean.nc"


def advhg(reanalysis: str, alpha: float) -> dict[str, Any]:
    return {"analysis": {"method": "advhg", "reanalysis": {"path": reanalysis}, "hybrid": {"alpha": alpha}}}


def forecast_scores(seed: int) -> pd.DataFrame:
    variants = {"E3DVar": {}, "AdvHG": advhg(global_reanalysis(seed), 0.5)}
    folder = run_twin("reanalysis", seed, variants)
    scores = pd.concat(
        read_scores(variant_run(folder, name, seed)).assign(variant=name, seed=seed) for name in variants
    )
    return scores[(scores["source"] == "forecast") & (scores["against"] == "truth") & scores["level_hpa"].isna()]


def skill(seeds: list[int]) -> list[Target]:
    scores, targets = pd.concat(map(forecast_scores, seeds)), []
    for hours, floors in FLOORS.items():
        chosen = scores[scores["lead_hours"] == hours]
        for seed, own in chosen.groupby("seed"):
            index = relative_rmse(tabulate_variants(own, f"{hours} h forecast, seed {seed}"), "E3DVar")
            what = f"{hours} h, seed {seed}: error of AdvHG over E3DVar's"
            targets.append(Target(what, index["AdvHG"], floor=0.97, goal=1))
        rmse = tabulate_variants(chosen, f"{hours} h forecast, all seeds")["rmse"]
        for name, ratio in (rmse.loc["AdvHG"] / rmse.loc["E3DVar"]).items():
            targets.append(Target(f"{hours} h, {name}: error of AdvHG over E3DVar's", ratio, floors[name], goal=1))
    return targets


def alpha_zero(seed: int) -> Target:
    variants = {"E3DVar": {}, "zero": advhg(global_reanalysis(seed), 0)}
    folder, different = run_twin("reanalysis-zero", seed, variants, ALPHA_ZERO_CYCLES), 0
    runs = [variant_run(folder, name, seed) for name in variants]
    for time in experiment_of(runs[0]).times(ALPHA_ZERO_CYCLES):
        for member in Cycle(runs[0], time).members:
            first, second = (provenance.read(Cycle(run, time).files.member("analysis", member)) for run in runs)
            different += sum(np.count_nonzero(first[name].values != second[name].values) for name in state_names(first))
    return Target(
        "values of the analysis members in which alpha 0 differs from E3DVar", int(different), floor=0, goal=0
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    chosen_seeds = parser.parse_args().seeds
    conclude([*skill(chosen_seeds), alpha_zero(chosen_seeds[0])])
