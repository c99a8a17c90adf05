"""Lim et al.'s experiment on the twin, the choice of the default amplitudes, and what perturbing costs."""

import argparse
import time
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from benchmarks.sets import (
    BOB,
    SMALL_TWIN,
    background_scores,
    bob_background_scores,
    relative_rmse,
    run_set,
    tabulate_variants,
)
from benchmarks.targets import Target, conclude
from benchmarks.workspace import ROOT
from cycleda.base.randomness import seeded_rng
from cycleda.models.speedy.model import Speedy
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import draw_perturbations

EXPERIMENT, SPIN_UP = ROOT / "docs/examples/lim2020.yaml", 13
PAPER = {"t": (0.706, 0.734), "q": (0.386, 0.401), "u": (0.757, 0.779)}  # spread over error in CTRL and SPHT
GAIN_FLOORS = {"t": 0.12, "q": 0.21, "u": 0.14}  # of what SPHT adds to spread over error


def experiment() -> list[Target]:
    scores, targets = background_scores(run_set("lim2020", EXPERIMENT), SPIN_UP), []
    for seed, own in scores.groupby("seed"):
        tabulate_variants(own, f"6 h forecast against the truth, {seed}", tuple(PAPER))
    table = tabulate_variants(scores, "All seeds", tuple(PAPER))
    for name, (before, after) in PAPER.items():
        (control, hybrid), rmse = table.loc[["CTRL", "SPHT"], ("ratio", name)], table["rmse", name]
        what = f"{name}: gain in spread/error ({control:.3f} to {hybrid:.3f})"
        targets += [
            Target(what, hybrid - control, GAIN_FLOORS[name], goal=after - before, higher_is_better=True),
            Target(f"{name}: RMSE of SPHT over CTRL's", rmse["SPHT"] / rmse["CTRL"], floor=0.96, goal=1),
        ]
    return targets


def amplitudes() -> list[Target]:
    """On a seed that nothing else uses."""
    paper = {"preset": "lim2020", "sppt": {"std": 1.0, "length_km": 500}, "spdt": {"std": 0.5, "length_km": 500}}
    variants = {
        "default": {},
        "none": {"perturbations.scheme": "none"},
        "paper": {"perturbations": paper, "analysis.rtps": 0.95},
        "more_sppt": {"perturbations.sppt.std": 0.75},
        "more_spdt": {"perturbations.spdt.std": 0.5},
    }
    folder = run_set("amplitudes", SMALL_TWIN | {"cycles": 36, "seeds": [101], "variants": variants})
    index = relative_rmse(tabulate_variants(background_scores(folder, 14), "Amplitudes, seed 101"), "default")
    return [Target(f"error of the default over the best, {index.idxmin()}", 1 / index.min(), floor=1.01, goal=1.01)]


def bob() -> list[Target]:
    folder = run_set("bob", {"base": BOB, "variants": {"CTRL": {"perturbations.scheme": "none"}, "letkf": {}}})
    table = tabulate_variants(bob_background_scores(folder), "Bob: 12 h forecast at withheld stations", ("u", "v", "t"))
    return [Target("Bob: RMSE of SPHT over CTRL's", relative_rmse(table, "CTRL")["letkf"], floor=1.02, goal=1)]


def cost() -> list[Target]:
    """The demo's model, patterns included. An unperturbed forecast skips all of that work."""
    model, start = Speedy(), datetime(2024, 1, 15, tzinfo=UTC)
    state, ratios = next(model.climate(start, np.random.default_rng(0))), []

    def seconds(scheme: str) -> float:
        begun = time.process_time()
        factors, _ = draw_perturbations(
            PerturbationSettings(scheme=scheme), state, 12, model.time_step, partial(seeded_rng, 1)
        )
        model.forecast(state, start, [timedelta(hours=6)], factors)
        return time.process_time() - begun

    for _ in range(30):
        ratios.append(seconds("spht") / seconds("none"))
    return [Target("CPU time of a forecast with SPHT over one without", float(np.median(ratios)), floor=1.15, goal=1.1)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, amplitudes, experiment, bob)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    conclude([target for name in parser.parse_args().parts for target in parts[name]()])
