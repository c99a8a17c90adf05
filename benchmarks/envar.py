"""4DEnVar against the hybrid with FGAT, on twins that are observed through the window. A part of `make bench-methods`.

The two share every setting, and none was tuned for either.
"""

from benchmarks.sets import BASIC_VERIFICATION, TWIN, background_scores, relative_rmse, run_set, tabulate_variants
from benchmarks.targets import Target

VARIANTS = {"FGAT": {"analysis.method": "hybrid"}, "4DEnVar": {"analysis.method": "4denvar"}}
LORENZ96 = {
    "base": TWIN.with_name("lorenz96.yaml"),
    "interval": "1d",
    "cycles": 150,
    "ensemble": {"size": 12},
    "twin": {"sites": 20, "every": "6h"},
    "analysis": {"time_slot": "6h", "inflation": 1.1},
    "seeds": [1, 2, 3],
}
T31 = {
    "base": TWIN,
    "interval": "12h",
    "cycles": 10,
    "ensemble": {"size": 12},
    "twin": {"sites": 150, "every": "3h"},
    "observations": {"thinning": {"horizontal_km": 0}},  # or else the hybrid would keep only a site's central time
    "analysis": {"time_slot": "3h"},
    "verification": BASIC_VERIFICATION,
    "seeds": [1, 2],
}


def targets() -> list[Target]:
    found = []
    for name, case, spin_up, variables, floor in (
        ("lorenz96", LORENZ96, 30, ("x",), 0.95),
        ("t31", T31, 4, ("u", "v", "t", "q"), 1.05),
    ):
        scores = background_scores(run_set(f"4denvar-{name}", case | {"variants": VARIANTS}), spin_up)
        for seed, own in scores.groupby("seed"):
            ratio = relative_rmse(tabulate_variants(own, f"{name}, {seed}", variables), "FGAT")["4DEnVar"]
            found.append(Target(f"{name}, {seed}: 4DEnVar's forecast error over the hybrid's", ratio, floor, 1))
    return found
