"""4D-Var on Lorenz-96 and on SPEEDY. Parts of `make bench-radar`."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from benchmarks.sets import SMALL_TWIN, background_scores, relative_rmse, run_set, tabulate_variants
from benchmarks.targets import Target
from cycleda.analysis.fourdvar.method import minimize_window
from cycleda.analysis.fourdvar.timing import window_times
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.variational.settings import Minimization
from cycleda.grids.base import Floats
from cycleda.grids.fields import state_names, with_values
from cycleda.models.lorenz96 import Lorenz96
from cycleda.models.speedy.model import Speedy
from cycleda.observations.simulation import TwinSettings, simulate_observations
from cycleda.perturbations.tendencies import Perturbations

START, DAY = datetime(2024, 1, 1, tzinfo=UTC), timedelta(days=1)
# Intervals in a window -> B's variance, the published RMSE, and the floor of our distance from it.
WINDOWS = {1: (0.2, 0.46, 0.018), 2: (0.1, 0.39, 0.016), 4: (0.02, 0.37, 0.025)}


@dataclass(frozen=True)
class DiagonalSqrt:
    """The root of B = variance I."""

    size: int
    variance: float

    def __call__(self, control: Floats) -> Floats:
        return self.variance**0.5 * control[None]

    def adjoint(self, increment: Floats) -> Floats:
        return self.variance**0.5 * increment[0]


def sliding_rmse(intervals: int, variance: float, cycles: int = 1000, seed: int = 1) -> float:
    """DAPPER's set-up: every variable is observed every 0.2, and the window slides by 0.2.

    The RMSE is that at the window's end, averaged after the first 400 model steps. DAPPER's factors on B are taken as
    factors on the identity. On the climate's covariance, its default, they would make B far larger than the errors.
    """
    model, random, twin = Lorenz96(), np.random.default_rng(seed), TwinSettings(sites=None)
    truth = next(model.climate(START, random))
    truths = model.forecast(truth, START, [DAY * (cycle + 1) for cycle in range(cycles)], Perturbations())
    root = DiagonalSqrt(model.size, variance)
    settings = AnalysisSettings(window=intervals * DAY, minimization=Minimization(outer_loops=3))
    state, valid, errors = with_values(truth, {"x": random.normal(truth["x"].values, 1)}), START, []
    for cycle, truth in enumerate(truths):
        times = window_times(START + DAY * (cycle + 1), START, DAY, model.time_step, settings)
        (state,) = model.forecast(state, valid, [times.start - valid], Perturbations())
        table = simulate_observations(truth, twin, seed, times.end)
        best = minimize_window(Trajectory.of(model, times, state), table, root, settings.minimization).trajectory
        state, valid = best.initial, times.start
        errors.append(np.sqrt(np.mean((best.states[-1]["x"].values - truth["x"].values) ** 2)))
    return float(np.mean(errors[100:]))


def lorenz96() -> list[Target]:
    targets = []
    for intervals, (variance, published, floor) in WINDOWS.items():
        rmse = sliding_rmse(intervals, variance)
        print(
            what := f"Lorenz-96, window of {intervals}: RMSE {rmse:.3f}, off the published {published} by", flush=True
        )
        targets.append(Target(what, abs(rmse - published), floor, goal=0.02))
    return targets


def cpu_seconds(work: Callable[[], Any]) -> float:
    before = time.process_time()
    work()
    return time.process_time() - before


def speedy_derivatives() -> list[Target]:
    """At T21, in the direction of another day's weather.

    Any change, however small, flips some of the physics' switches within hours. So a small difference can check only
    one step, and over 3 h the difference must be large enough to stand out from those jumps.
    """
    model, leads = Speedy(truncation=21), [timedelta(minutes=minutes) for minutes in (0, 30, 180)]
    climate = model.climate(START, np.random.default_rng(0))
    state, other = next(climate), next(climate)
    names, linear = state_names(state), model.linearized(state, START, leads)
    change = {name: (other[name].values - state[name].values).astype(float) for name in names}
    images = linear.tangent(change)
    forcings = [{name: image[name] / image[name].var() for name in names} for image in images]
    there = sum(np.vdot(image[name], y[name]) for image, y in zip(images, forcings, strict=True) for name in names)
    back = linear.adjoint(forcings)
    mismatch = abs(sum(np.vdot(back[name], change[name]) for name in names) / there - 1)

    def forecast(size: float) -> Any:
        start = with_values(state, {name: state[name].values + size * change[name] for name in names})
        return model.forecast(start, START, leads, Perturbations())

    def misfit(lead: int, size: float) -> float:
        slope, image = (forecast(size)[lead] - forecast(-size)[lead]) / (2 * size), images[lead]
        return float(
            np.median([np.linalg.norm(slope[name] - image[name]) / np.linalg.norm(image[name]) for name in names])
        )

    gradient = cpu_seconds(lambda: linear.adjoint(forcings)) / cpu_seconds(lambda: forecast(0))
    return [
        Target("SPEEDY: relative error of the adjoint identity", float(mismatch), floor=1e-4, goal=1e-4),
        Target(
            "SPEEDY: tangent off a small difference over one step, median variable",
            misfit(1, 1e-3),
            floor=0.015,
            goal=0.05,
        ),
        Target(
            "SPEEDY: tangent off a large difference over 3 h, median variable", misfit(2, 0.3), floor=0.08, goal=0.1
        ),
        Target("SPEEDY: forecasts that a gradient costs", 1 + gradient, floor=4.2, goal=6),
    ]


def speedy() -> list[Target]:
    """Soundings come every 3 h, and thinning leaves 3D-Var those of the analysis time. Neither method is tuned."""
    targets, budget = speedy_derivatives(), {"max_iterations": 15, "when_unconverged": "continue"}
    variants = {
        "3DVar": {"analysis.method": "3dvar"},
        "4DVar": {"analysis.method": "4dvar", "analysis.minimization": budget},
    }
    changes = {"cycles": 6, "ensemble": {"size": 1}, "twin": {"every": "3h"}, "seeds": [1], "variants": variants}
    table = tabulate_variants(
        background_scores(run_set("speedy-4dvar", SMALL_TWIN | changes), 3, top_hpa=90), "SPEEDY: 6 h forecast"
    )
    ratio = relative_rmse(table, "3DVar")["4DVar"]
    return [*targets, Target("SPEEDY: error of 4D-Var over that of 3D-Var", ratio, floor=0.85, goal=1)]
