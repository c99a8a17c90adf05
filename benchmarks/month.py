"""Thirty days of the twin under E3DVar and SPHT: it must stay stable, with a spread that matches its error."""

import pandas as pd

from benchmarks.sets import SMALL_TWIN, background_scores, run_set, tabulate_variants
from benchmarks.targets import Target, conclude

CYCLES, SPIN_UP = 120, 20
SPREAD_FLOORS = {"u": 0.14, "v": 0.33, "t": 0.2, "q": 0.34}  # of |spread / error - 1|


def targets() -> list[Target]:
    variant: dict[str, object] = {
        "analysis.method": "e3dvar",
        "perturbations.scheme": "spht",
        "retention.keep_cycles": 2,
    }
    # On seed 1 the defaults gave wind too much spread and humidity too little. This answer is judged on seed 2.
    variant |= {"perturbations.spdt": {"std": 0.4, "variables": ["q"]}}
    folder = run_set("month", SMALL_TWIN | {"cycles": CYCLES, "seeds": [2], "variants": {"E3DVar": variant}})
    scores = background_scores(folder, SPIN_UP)
    day = SPIN_UP // 4 + (scores["cycle"] - scores["cycle"].min()) // pd.Timedelta(days=5) * 5
    periods = tabulate_variants(scores.assign(variant=[f"days {n + 1}-{n + 5}" for n in day]), "6 h forecast")["rmse"]
    ratios = tabulate_variants(scores, "All those days")["ratio"].iloc[0]
    growth = (periods.iloc[-1] / periods.iloc[0]).max()
    return [
        Target("error of the last five days over that of days 6-10, worst variable", growth, floor=1.25, goal=1.25),
        *(
            Target(f"{name}: spread over error ({ratio:.2f}) off 1 by", abs(ratio - 1), SPREAD_FLOORS[name], goal=0.3)
            for name, ratio in ratios.items()
        ),
    ]


if __name__ == "__main__":
    conclude(targets())
