"""The cloud model against published and independent results, its derivatives, and real radar.

python -m benchmarks.cloud [cost] [current] [budget] [supercell] [derivatives] [radar]
"""

import resource
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks.sets import run_cycleda
from benchmarks.supercell import model_like_wrf, wrf_state
from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH, ROOT
from cycleda.cli.tables import print_table
from cycleda.grids.fields import with_values
from cycleda.models.base import Increment
from cycleda.models.cloud import Cloud
from cycleda.models.cloud.atmosphere import exner
from cycleda.perturbations.tendencies import Perturbations
from cycleda.store.results import read_scores

START, MINUTE = datetime(2024, 5, 20, tzinfo=UTC), timedelta(minutes=1)
# Straka et al. (1993), the compressible reference solution on a 25 m grid, after 900 s.
STRAKA = {
    "front (m)": 15537,
    "least theta' (K)": -9.77,
    "most u": 36.46,
    "least u": -15.19,
    "most w": 12.93,
    "least w": -15.95,
}
SMALL = {"columns": 16, "rows": 14, "levels": 14, "spacing_km": 3, "step": "30s", "bubbles": [{}]}
INCREMENT_SIZES = {"u": 1, "v": 1, "w": 0.5, "t": 0.3, "q": 2e-4, "qc": 5e-5, "qr": 1e-4}


def first_state(model: Cloud) -> xr.Dataset:
    return next(model.climate(START, np.random.default_rng(0)))


def forecast(model: Cloud, state: xr.Dataset, *minutes: int) -> list[xr.Dataset]:
    return model.forecast(state, START, [each * MINUTE for each in minutes], Perturbations())


def density_current(spacing_m: int) -> dict[str, float]:
    """The half of Straka's domain east of its plane of symmetry, as a slab."""
    bubble = {"east_km": -12.8, "height_km": 3, "radius_km": 4, "vertical_radius_km": 2, "warming": -15}
    grid = {"columns": 25_600 // spacing_m, "levels": 6400 // spacing_m, "spacing_km": spacing_m / 1000, "top_km": 6.4}
    air = {"sounding": {"profile": "neutral"}, "bubbles": [bubble], "diffusivity": 75, "absorbing_km": 0}
    model = Cloud.model_validate(grid | air | {"sides": "walls", "step": f"{spacing_m / 100}s"})
    model = model.model_copy(update={"rows": 1})
    (end,) = forecast(model, first_state(model), 15)
    theta = end["t"].values[:, 0] / exner(end["level"].values * 1e5)[:, None] - 300
    last = np.flatnonzero(theta[-1] < -1)[-1]
    front = spacing_m * (0.5 + np.interp(-1, theta[-1, last : last + 2], [last, last + 1]))
    extremes = [float(pick(end[name].values)) for name in "uw" for pick in (np.max, np.min)]
    return dict(zip(STRAKA, [float(front), float(theta.min()), *extremes], strict=True))


def current() -> list[Target]:
    found = {spacing: density_current(spacing) for spacing in (100, 50)}
    rows = [(name, value, *(each[name] for each in found.values())) for name, value in STRAKA.items()]
    print_table(("density current", "Straka, 25 m", "100 m", "50 m"), rows)
    floors, goals = (2.6, 1.4, 5.2, 2, 2, 1), (3, 3, 8, 8, 8, 8)
    return [
        Target(f"density current, {name}: % off", 100 * abs(found[50][name] / STRAKA[name] - 1), floor, goal)
        for name, floor, goal in zip(STRAKA, floors, goals, strict=True)
    ]


def water_budget(model: Cloud, state: xr.Dataset) -> tuple[float, float]:
    """The mean kg/m2 in the air and on the ground."""
    mass = model.atmosphere().at(model.heights()[::-1])["rho"] * model.spacing()[0]
    contents = sum(state[name].values.astype(float) for name in ("q", "qc", "qr"))
    return float(mass @ np.mean(contents, axis=(1, 2))), float(state["precip"].mean()) if "precip" in state else 0.0


def budget() -> list[Target]:
    model = Cloud.model_validate(SMALL | {"sides": "periodic"})
    before, _ = water_budget(model, start := first_state(model))
    after, fallen = water_budget(model, forecast(model, start, 90)[0])
    print(f"\nWater in kg/m2: {before:.4f} at first; {after:.4f} in the air and {fallen:.4f} fallen after 90 min\n")
    return [
        Target(
            "water not accounted for, % of the rain", 100 * abs(after + fallen - before) / fallen, floor=0.01, goal=0.1
        )
    ]


def storm_statistics(model: Cloud, state: xr.Dataset) -> dict[str, float]:
    """Cores are updraughts over 10 m/s at 5 km that the 5 m/s contour parts. The right mover is the southmost."""
    w = state["w"].swap_dims(level="level_height").interp(level_height=5000).values
    labels, count = ndimage.label(w > 5)
    peaks = [peak for peak in ndimage.maximum_position(w, labels, range(1, count + 1)) if w[peak] > 10]
    (row, column), (north, east) = min(peaks), model.offsets_km()
    largest = {"w": state["w"].max(), "qr (g/kg)": 1000 * state["qr"].max(), "rain (mm)": state["precip"].max()}
    others = {"mean rain": state["precip"].mean(), "cores": len(peaks), "east": east[column], "north": north[row, 0]}
    return {name: float(value) for name, value in (largest | others).items()}


def supercell() -> list[Target]:
    model, minutes = model_like_wrf(), (30, 60, 90)
    states, references = forecast(model, first_state(model), *minutes), [wrf_state(model, each) for each in minutes]
    ours, theirs = ([storm_statistics(model, state) for state in each] for each in (states, references))
    rows = [
        (f"{who}, {minute} min", *each[k].values())
        for k, minute in enumerate(minutes)
        for who, each in (("cloud", ours), ("WRF", theirs))
    ]
    print_table(("supercell", *ours[0]), rows)
    pairs = list(zip(ours, theirs, strict=True))[1:]
    correlation = np.corrcoef(states[-1]["precip"].values.ravel(), references[-1]["precip"].values.ravel())[0, 1]
    apart = max(np.hypot(a["east"] - b["east"], a["north"] - b["north"]) for a, b in pairs)
    missing_cores = max(0, 2 - min(a["cores"] for a, _ in pairs))

    def percent_off(name: str) -> float:
        return max(100 * abs(a[name] / b[name] - 1) for a, b in pairs)

    return [
        Target("supercell at 60 and 90 min: cores short of two", missing_cores, floor=0, goal=0),
        Target("  km from WRF's right mover", apart, floor=6.5, goal=10),
        Target("  largest w: % off", percent_off("w"), floor=8, goal=25),
        Target("  largest qr: % off", percent_off("qr (g/kg)"), floor=15, goal=25),
        Target("  mean rain: % off", percent_off("mean rain"), floor=25, goal=50),
        Target("  correlation of the rain maps", correlation, floor=0.7, goal=0.7, higher_is_better=True),
    ]


def smooth_increment(state: xr.Dataset, random: np.random.Generator) -> Increment:
    """Of the size of an analysis increment, with the water's in proportion to the vapour of each level."""
    noise = ndimage.gaussian_filter(random.standard_normal((len(INCREMENT_SIZES), *state["t"].shape)), (0, 1, 1.5, 1.5))
    moist = np.sqrt(state["q"].values.mean(axis=(1, 2), keepdims=True) / state["q"].values.max())
    return {
        name: size * each / each.std() * (moist if name.startswith("q") else 1)
        for (name, size), each in zip(INCREMENT_SIZES.items(), noise, strict=True)
    }


def derivative_errors(model: Cloud, state: xr.Dataset, minutes: int, scales: list[float]) -> tuple[float, list[float]]:
    """The relative error of <M x, y> = <x, M' y>; and for each scale s, |m(x + s dx) - m(x) - s M dx| / |s M dx|."""
    random = np.random.default_rng(1)
    linear = model.linearized(state, START, [0 * MINUTE, minutes // 2 * MINUTE, minutes * MINUTE])
    change = smooth_increment(state, random)
    forcings = [
        {name: y / INCREMENT_SIZES[name] ** 2 for name, y in smooth_increment(state, random).items()}
        for _ in linear.states
    ]
    tangents, back = linear.tangent(change), linear.adjoint(forcings)
    there = sum(np.vdot(x[name], y[name]) for x, y in zip(tangents, forcings, strict=True) for name in INCREMENT_SIZES)

    def norm(fields: Increment) -> float:
        return float(np.linalg.norm([fields[name] / size for name, size in INCREMENT_SIZES.items()]))

    def tangent_error(scale: float) -> float:
        moved = with_values(state, {name: state[name].values + scale * change[name] for name in INCREMENT_SIZES})
        (end,) = forecast(model, moved, minutes)
        slopes = {name: (end[name].values - linear.states[-1][name].values) / scale for name in INCREMENT_SIZES}
        return norm({name: slopes[name] - tangents[-1][name] for name in INCREMENT_SIZES}) / norm(tangents[-1])

    return abs(sum(np.vdot(change[name], back[name]) for name in INCREMENT_SIZES) / there - 1), list(
        map(tangent_error, scales)
    )


def derivatives() -> list[Target]:
    model, scales = (
        Cloud.model_validate(SMALL | {"precision": "double", "spin_up": "30min"}),
        [1, 0.1, 0.01, 1e-4, 1e-6],
    )
    adjoint, tangent_errors = derivative_errors(model, first_state(model), 30, scales)
    print_table(
        ("size of the change", "error of the 30 min tangent"),
        [(f"{a:g}", f"{b:.2g}") for a, b in zip(scales, tangent_errors, strict=True)],
    )
    return [
        Target("adjoint test in a raining storm, relative error", adjoint, floor=1e-13, goal=1e-10),
        Target("tangent test at 1e-6, relative error", tangent_errors[-1], floor=1.2e-5, goal=1e-4),
    ]


def cost() -> list[Target]:
    """A gradient is a forecast that keeps its checkpoints, and then the adjoint."""

    def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
        began, result = time.process_time(), work()
        return time.process_time() - began, result

    model = Cloud.model_validate({"bubbles": [{}], "spin_up": "20min"})
    state, leads = first_state(model), [k * 10 * MINUTE for k in range(4)]
    change = smooth_increment(state, np.random.default_rng(0))
    short = model.linearized(state, START, [model.step])
    short.adjoint(short.tangent(change))  # compiles
    plain, _ = seconds(lambda: model.forecast(state, START, leads, Perturbations()))
    kept, linear = seconds(lambda: model.linearized(state, START, leads))
    tangent, changes = seconds(lambda: linear.tangent(change))
    adjoint, _ = seconds(lambda: linear.adjoint(changes))
    rows = [("forecast", plain), ("with checkpoints", kept), ("tangent", tangent), ("adjoint", adjoint)]
    print_table(("30 min on 60 x 60 x 25", "CPU s"), rows)
    return [
        Target("a gradient, in forward runs", (kept + adjoint) / plain, floor=6, goal=6),
        Target("memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, floor=1.2, goal=4),
    ]


def radar() -> list[Target]:
    """The second cycle's background is the forecast from the first volume, and `free` is NoDA."""
    run_cycleda("run", ROOT / "docs/examples/captains-flat.yaml", "--out", BENCH / "captains-flat")
    scores = read_scores(BENCH / "captains-flat")
    scores = scores[(scores["variable"] == "radial_velocity") & scores["level_hpa"].isna()]
    print_table(
        ("Captains Flat", "source", "values", "RMSE (m/s)"), scores[["cycle", "source", "count", "rmse"]].values
    )
    second = scores[scores["cycle"] == scores["cycle"].max()].set_index("source")["rmse"]
    ratio = second["background"] / second["free"]
    return [Target("radial velocity of the second volume, RMSE over NoDA's", ratio, floor=0.84, goal=0.7)]


if __name__ == "__main__":
    # `cost` comes first, since it reads the peak memory of the whole process.
    parts = {part.__name__: part for part in (cost, current, budget, supercell, derivatives, radar)}
    conclude([target for name in sys.argv[1:] or parts for target in parts[name]()])
