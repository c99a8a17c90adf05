"""The analysis methods against each other. Whatever is tuned is tuned on seed 101, and judged on seeds 1 to 3."""

import argparse
import statistics
from functools import cache
from typing import Any

import yaml

from benchmarks import envar, lorenz96, single_observation, variational_scale
from benchmarks.sets import (
    BOB,
    SMALL_TWIN,
    background_scores,
    bob_background_scores,
    relative_rmse,
    run_cycleda,
    run_set,
    tabulate_variants,
)
from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH
from cycleda.store.records import CycleRecord

SEEDS, SPIN_UP = [1, 2, 3], 12
TOP_HPA = 90  # the model's one level above this is not observed


def _choose_best(name: str, common: dict[str, Any], candidates: dict[str, dict[str, Any]]) -> dict[str, Any]:
    variants = {key: common | own for key, own in candidates.items()}
    folder = run_set(
        "method-tuning",
        SMALL_TWIN | {"cycles": 24, "seeds": [101], "variants": {f"{name}-{k}": v for k, v in variants.items()}},
    )
    table = tabulate_variants(background_scores(folder, SPIN_UP, top_hpa=TOP_HPA), f"Tuning {name}")
    return variants[relative_rmse(table, table.index[0]).idxmin().removeprefix(f"{name}-")]


@cache
def tuned_variants() -> dict[str, dict[str, Any]]:
    """The two baselines get the most tries. The hybrids take the best static B, and the filter's usual widths."""
    lengths = {f"L{factor:g}".replace(".", "_"): {"length_factor": factor} for factor in (0.7, 1, 1.4)}
    sizes = {"larger": {"std_factor": 3}, "largest": {"std_factor": 4.5}}
    static = {name: {"analysis.covariance": own} for name, own in (lengths | sizes).items()}
    lone = {"analysis.method": "3dvar", "ensemble.size": 1}
    var = _choose_best("3dvar", lone, static)
    widths = {
        f"{km}km-{ln_p:g}".replace(".", "_"): {"analysis.localization": {"sigma_km": km, "sigma_ln_p": ln_p}}
        for km, ln_p in ((700, 0.25), (700, 0.5), (1000, 0.25), (1000, 0.5), (500, 0.25), (700, 0.15), (500, 0.15))
    }
    letkf = _choose_best("letkf", {"analysis.rtps": 0.95}, widths)
    both = {"analysis.rtps": 0.95} | {key: value for key, value in var.items() if key not in lone}
    betas = {
        f"{100 * beta:.0f}-{km}km": {"analysis.hybrid": {"beta": beta, "sigma_km": km}}
        for beta, km in ((0.8, 1000), (0.5, 1600), (0.5, 1000), (0.5, 700))
    }
    alphas = {f"{100 * alpha:.0f}": {"analysis.hybrid.alpha": alpha} for alpha in (0.25, 0.5, 0.75)}
    return {
        "3DVar": var,
        "LETKF": letkf,
        "E3DVar": _choose_best("e3dvar", both | {"analysis.method": "e3dvar"}, betas),
        "gain": _choose_best("gain", both | {"analysis.method": "hybrid_gain"}, alphas),
    }


def twin() -> list[Target]:
    folder = run_set("methods", SMALL_TWIN | {"cycles": 28, "seeds": SEEDS, "variants": tuned_variants()})
    tabulate_variants(background_scores(folder, SPIN_UP), "10 members: 6 h forecast, with the unobserved top level")
    scores = background_scores(folder, SPIN_UP, top_hpa=TOP_HPA)
    for seed, own in scores.groupby("seed"):
        tabulate_variants(own, f"10 members: 6 h forecast, {seed}")
    table = tabulate_variants(scores, "10 members: 6 h forecast, all seeds")
    floors = {("E3DVar", "3DVar"): 0.98, ("E3DVar", "LETKF"): 0.87, ("gain", "3DVar"): 0.99, ("gain", "LETKF"): 0.88}
    return [
        Target(f"error of {ours} over that of {theirs}", relative_rmse(table, theirs)[ours], floor, goal=1)
        for (ours, theirs), floor in floors.items()
    ]


def chen() -> list[Target]:
    """As in the paper: beta 0.75, and an archive of 139 differences from the same weeks of the year before."""
    var = tuned_variants()["3DVar"]
    earlier = run_set(
        "archive", SMALL_TWIN | {"start": "2023-01-01", "cycles": 143, "seeds": [102], "variants": {"3DVar": var}}
    )
    run_cycleda("archive", earlier / "3DVar/seed-102")
    hybrid = tuned_variants()["E3DVar"] | {"analysis.method": "hybrid", "analysis.hybrid.beta": 0.75}

    def variant(members: int, samples: int = 0, selection: str = "eof") -> dict[str, Any]:
        history = {"archives": [earlier / "3DVar/seed-102/archive"], "grow": False, "samples": samples}
        return hybrid | {
            "ensemble.size": members,
            "analysis.history": history | {"selection": selection} if samples else None,
        }

    variants = {"3DVar": var, "H50": variant(1, 50), "E20": variant(20), "E20H30": variant(20, 30)}
    variants |= {"E20R30": variant(20, 30, "random"), "E50": variant(50)}
    folder = run_set("chen", SMALL_TWIN | {"cycles": 16, "seeds": SEEDS, "variants": variants})
    scores = background_scores(folder, 8, top_hpa=TOP_HPA)
    for seed, own in scores.groupby("seed"):
        print(seed, relative_rmse(tabulate_variants(own, f"Chen et al., {seed}"), "E20").round(4).to_dict())
    index = relative_rmse(tabulate_variants(scores, "Chen et al., all seeds"), "E20")
    full, mixed = 1 - index["E50"], 1 - index["E20H30"]

    def seconds(name: str, stage: str) -> float:
        return statistics.median(
            CycleRecord.read(path).stages[stage] for path in folder.glob(f"{name}/*/cycles/*/cycle.json")
        )

    forecasts = seconds("E20H30", "forecast") / seconds("E50", "forecast")
    analysis = seconds("E20", "analysis") / seconds("E20", "forecast")
    what = f"E20H30's gain over E20 in %, where E50 gains {100 * full:.2f}"
    return [
        Target(what, 100 * mixed, floor=-1.5, goal=100 * full / 2, higher_is_better=True),
        Target("time of E20H30's forecasts over E50's", forecasts, floor=0.5, goal=0.5),
        Target("time of E20's hybrid analysis over its forecasts", analysis, floor=0.45, goal=2),
    ]


def tuning() -> list[Target]:
    """The twin's errors of wind and pressure are assumed twice as large as they are, and those of T half."""
    wrong = {"u": 2, "v": 2, "t": 0.5, "q": 2, "ps": 2}
    floors = dict.fromkeys(wrong, 0.05) | {"ps": 0.1}
    variants = {
        name: tuned_variants()[name] | {"observations.error_factors": {"sonde": wrong}} for name in ("3DVar", "E3DVar")
    }
    folder, targets = run_set("wrong-errors", SMALL_TWIN | {"cycles": 24, "seeds": [1], "variants": variants}), []
    for name in variants:
        run_cycleda("tune", run := folder / name / "seed-1")
        factors = yaml.safe_load((run / "tuning/tuned.yaml").read_text())["observations"]["error_factors"]["sonde"]
        targets += [
            Target(f"{name}: tuned error of {key} ({value}) off the true by", abs(value - 1), floors[key], goal=0.1)
            for key, value in factors.items()
        ]
    return targets


def bob() -> list[Target]:
    """With the defaults: nothing is tuned on the withheld stations."""
    variants = {name: {"analysis.method": name} for name in ("letkf", "3dvar", "e3dvar", "hybrid_gain")}
    variants["3dvar"] |= {"ensemble.size": 1}  # type: ignore[dict-item]
    scores = bob_background_scores(run_set("bob", {"base": BOB, "defaults": "fixed", "variants": variants}))
    tabulate_variants(scores, "Bob: 12 h forecast at withheld stations", ("u", "v", "t"))
    return []


def picture() -> list[Target]:
    """After `twin` and `chen`."""
    single_observation.draw(BENCH / "methods/E3DVar/seed-1", BENCH / "archive/3DVar/seed-102/archive")
    return []


if __name__ == "__main__":
    parts = {"lorenz96": lorenz96.targets, "scale": variational_scale.targets, "4denvar": envar.targets}
    parts |= {part.__name__: part for part in (twin, chen, picture, tuning, bob)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    conclude([target for name in parser.parse_args().parts for target in parts[name]()])
