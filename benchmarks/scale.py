"""`cycleda analyse` from files to files, as the grid grows: `make bench-scale`, or with ARGS=--full at full size.

The full size is that of Yang et al. (2022): 540 x 432 x 50 points 12 km apart, 40 members and 200,000 observations.
The smaller domains keep its spacing, levels, members and density of observations. Everything is synthetic.
"""

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr
from rich.console import Console
from rich.table import Table
from scipy.ndimage import gaussian_filter

from benchmarks.targets import Target, conclude
from cycleda.base import netcdf
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table

FULL, FULL_OBSERVATIONS = (432, 540), 200_000
SIZES = [(48, 60), (84, 108), (150, 192)]
LEVELS, MEMBERS, SPACING_DEGREES = 50, 40, 12 / 111.2
TIME = datetime(2024, 1, 15, tzinfo=UTC)
FIELDS = {"u": (10.0, 1.5), "v": (0.0, 1.5), "t": (260.0, 1.0), "q": (3e-3, 5e-4)}  # mean and spread
SETTINGS = [
    "analysis.localization={sigma_km: 50, sigma_ln_p: 0.2, max_observations: 150}",
    "observations={top_hpa: 0, thinning: {horizontal_km: 0}}",
    "executor.kind=inline",
]


@dataclass(frozen=True)
class Result:
    columns: int
    observations: int
    cpu_seconds: float
    seconds: float
    memory_gb: float
    error_ratio: float
    stages: dict[str, float]


def state(shape: tuple[int, int], number: int) -> xr.Dataset:
    """Smooth random fields on a rotated grid across the date line. Number 0 is the truth."""
    random = np.random.default_rng(number)
    y, x = np.radians(SPACING_DEGREES * (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2))
    tilt = np.radians(38)
    latitude = np.arcsin(np.sin(y) * np.cos(tilt) + np.cos(y) * np.cos(x) * np.sin(tilt))
    turn = np.arctan2(np.cos(y) * np.sin(x), np.cos(y) * np.cos(x) * np.cos(tilt) - np.sin(y) * np.sin(tilt))

    def noise() -> Floats:
        modes = gaussian_filter(random.standard_normal((4, *shape), np.float32), (0, 6, 6))
        profiles = np.cos(np.outer(np.linspace(0, np.pi, LEVELS), np.arange(4))).astype(np.float32)
        field = np.tensordot(profiles, modes, 1)
        return field / (modes.std() * np.float32(1.6))

    dims = ("level", "y", "x")
    fields = {name: (dims, mean + spread * noise(), ATTRIBUTES[name]) for name, (mean, spread) in FIELDS.items()}
    coordinates = {
        "level": np.linspace(0.05, 0.995, LEVELS),
        "latitude": (dims[1:], np.degrees(latitude)),
        "longitude": (dims[1:], np.degrees(turn) % 360 - 180),
        "orography": (dims[1:], np.zeros(shape)),
    }
    ps = (dims[1:], 1e5 + 100 * noise()[-1], ATTRIBUTES["ps"])
    return xr.Dataset(fields | {"ps": ps}, coordinates, {"valid_time": TIME.isoformat()})


def write_input(folder: Path, shape: tuple[int, int]) -> None:
    for member in range(1, MEMBERS + 1):
        (folder / f"member_{member:03}.nc").write_bytes(netcdf.encode(state(shape, member)))
    truth, random = state(shape, 0), np.random.default_rng(0)
    count = round(FULL_OBSERVATIONS * np.prod(shape) / np.prod(FULL))
    latitude, longitude = grid_of(truth).random_locations(count, random)
    kinds = random.integers(len(FIELDS), size=count)
    errors = np.array([spread for _, spread in FIELDS.values()])[kinds]
    what = {"variable": np.array(list(FIELDS))[kinds], "pressure": random.uniform(1e4, 9.8e4, count), "error": errors}
    table = make_table(time=TIME, latitude=latitude, longitude=longitude, platform="aircraft", value=errors, **what)
    netcdf.write_table(folder / "observations.nc", table.assign(value=random.normal(observe(truth, table), errors)))


def analyse(folder: Path, shape: tuple[int, int]) -> Result:
    """Runs in a process of its own, whose peak memory is then that of a worker that takes every task in turn."""
    import cycleda
    from cycleda.flows.offline_analysis import Request, run_analysis
    from cycleda.flows.runtime.executors import InlineExecutor
    from cycleda.settings.offline_analysis import load_offline_analysis
    from cycleda.store import provenance

    stages, submit = Counter[str](), InlineExecutor.submit

    def timed(executor: InlineExecutor, task: object, *arguments: object, **options: object) -> object:
        started = time.process_time()
        future = submit(executor, task, *arguments, **options)  # type: ignore[arg-type]
        stages.update({task.name: time.process_time() - started})  # type: ignore[attr-defined]
        return future

    cycleda.letkf(np.eye(2), np.eye(2), [0, 0], 1, [0, 1], [0, 1], 1)  # compiling is not part of the figure
    tiles = ["executor.analysis_tiles=2"] if shape == SIZES[0] else []  # so that every size takes the same path
    settings = load_offline_analysis(None, SETTINGS + tiles)
    request = Request(sorted(folder.glob("member_*.nc")), folder / "out", settings, [folder / "observations.nc"])
    cpu, clock = time.process_time(), time.perf_counter()
    with patch.object(InlineExecutor, "submit", timed):
        files = run_analysis(request)
    cpu, clock = time.process_time() - cpu, time.perf_counter() - clock
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9

    truth, used = state(shape, 0)["t"].values, (provenance.read_table(files.feedback)["flag"] == "assimilated").sum()
    before, after = (np.std(provenance.read(files.mean(s))["t"].values - truth) for s in ("background", "analysis"))
    return Result(shape[0] * shape[1], int(used), cpu, clock, memory, float(after / before), dict(stages))


def measure(shape: tuple[int, int], scratch: Path | None, repeats: int) -> Result:
    with tempfile.TemporaryDirectory(prefix="cycleda-scale-", dir=scratch) as name:
        folder, needed = Path(name), 3.2 * 4 * MEMBERS * (len(FIELDS) * LEVELS + 1) * np.prod(shape)
        if shutil.disk_usage(folder).free < needed:
            sys.exit(f"{folder.parent} needs {needed / 1e9:.0f} GB free. Choose another place with --scratch.")
        write_input(folder, shape)
        results = []
        for _ in range(repeats):
            shutil.rmtree(folder / "out", ignore_errors=True)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(analyse, folder, shape).result())
        return min(results, key=lambda result: result.cpu_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="only the full size, which needs 24 GB of disk")
    parser.add_argument("--scratch", type=Path, help="where the files go")
    options = parser.parse_args()
    shapes = [FULL] if options.full else SIZES
    results = [measure(shape, options.scratch, 2 if shape == SIZES[0] else 1) for shape in shapes]

    headings = "grid", "observations", "CPU s", "clock s", "CPU us a point", "peak GB", "T error, analysis / background"
    table = Table(*headings, title=f"{MEMBERS} members, from files to files", box=None)
    for (rows, columns), result in zip(shapes, results, strict=True):
        figures = result.cpu_seconds, result.seconds, 1e6 * result.cpu_seconds / result.columns / LEVELS
        others = f"{result.memory_gb:.2f}", f"{result.error_ratio:.2f}"
        table.add_row(
            f"{columns} x {rows} x {LEVELS}", f"{result.observations:,}", *(f"{x:.1f}" for x in figures), *others
        )
    Console(width=120).print(table)
    first, last = results[0], results[-1]
    print("CPU s by task:", ", ".join(f"{name} {seconds:.1f}" for name, seconds in last.stages.items()))

    memory, error = max(result.memory_gb for result in results), max(result.error_ratio for result in results)
    targets = [
        Target("Peak memory in GB", memory, floor=2.7 if options.full else 1.1, goal=3),
        Target("Analysis error over background error", error, floor=0.99, goal=1),
    ]
    if not options.full:
        growth = last.columns / first.columns
        label = f"Growth of CPU time over that of the grid ({growth:.0f}-fold)"
        targets.append(Target(label, last.cpu_seconds / first.cpu_seconds / growth, floor=1, goal=1.2))
    conclude(targets)


if __name__ == "__main__":
    main()
