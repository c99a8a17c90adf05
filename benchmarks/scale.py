"""The analysis from files to files as the grid grows, beside the released commit: `make bench-scale`.

scale_case.py has the case. ARGS="--parts full" runs the size of Yang et al. (2022), and needs 35 GB of disk.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import scale_case as case
from benchmarks.released_tree import CHECKOUT, SourceTree, unpack_released
from benchmarks.scale_case import FULL, MEDIUM, SMALL, state
from benchmarks.targets import Target, conclude
from cycleda.settings.loading import load_experiment
from cycleda.settings.offline_analysis import load_offline_analysis
from cycleda.stages.analysis.pipeline import Pipeline
from cycleda.stages.analysis.request import AnalysisRequest, check_request, prepare_directory
from cycleda.stages.resources import estimate_run
from cycleda.store import provenance

Shape = tuple[int, int]
TINY = (12, 12)


class Cost(NamedTuple):
    cpu_seconds: float
    seconds: float
    memory_gb: float
    out: Path


@cache
def write_case(scratch: Path, shape: Shape) -> Path:
    case.write_input(folder := scratch / f"{shape[1]}x{shape[0]}", shape)
    return folder


def analyse_words(folder: Path, method: str, out: str, *settings: str) -> list[str]:
    members = sorted(path.name for path in folder.glob("member_*.nc"))
    overrides = [f"--set={setting}" for setting in (f"analysis.method={method}", *settings)]
    return ["analyse", *members, "--obs=observations.nc", "--settings=settings.yaml", f"--out={out}", *overrides]


def measure(tree: SourceTree, folder: Path, words: list[str], method: str, out: str) -> Cost:
    """Run a command in a process of its own. Under the inline executor its peak is that of the largest task."""
    tiny = write_case(folder.parent, TINY)
    shutil.rmtree(tiny / "out", ignore_errors=True)
    warm_up = analyse_words(tiny, "letkf" if method == "letkf" else "e3dvar", "out")
    jobs = [json.dumps({"folder": str(where), "words": what}) for where, what in ((tiny, warm_up), (folder, words))]
    command = [sys.executable, "-P", str(Path(__file__).with_name("timed_command.py")), *jobs]
    done = subprocess.run(command, env=tree.environment(), stdout=subprocess.PIPE, check=True)
    cost = Cost(*json.loads(done.stdout.splitlines()[-1]), folder / out)
    figures = f"{cost.cpu_seconds:.1f} CPU s, {cost.seconds:.1f} s by the clock, {cost.memory_gb:.2f} GB"
    print(f"{folder.name} {method}{'' if tree is CHECKOUT else ', released'}: {figures}", flush=True)
    return cost


def analyse(scratch: Path, shape: Shape, method: str, *settings: str, tree: SourceTree = CHECKOUT) -> Cost:
    folder, out = write_case(scratch, shape), f"{method}-{'new' if tree is CHECKOUT else 'released'}"
    return measure(tree, folder, analyse_words(folder, method, out, *settings), method, out)


def difference(new: Cost, old: Cost) -> float:
    """The largest difference between two analyses' first members, in units of each variable's spread."""
    ours, theirs = (provenance.read(cost.out / "analysis/member_001.nc") for cost in (new, old))
    return max(float(np.abs(ours[name] - theirs[name]).max()) / spread for name, (_, spread) in case.FIELDS.items())


def error_ratio(cost: Cost, shape: Shape) -> float:
    truth = state(shape, 0)["t"].values
    before, after = (provenance.read(cost.out / stage / "mean.nc")["t"].values for stage in ("background", "analysis"))
    return float(np.std(after - truth) / np.std(before - truth))


def speed(scratch: Path) -> list[Target]:
    released, tiled = unpack_released(), "executor.analysis_tiles=2"  # so that every size takes the same path
    small, old_small = analyse(scratch, SMALL, "e3dvar", tiled), analyse(scratch, SMALL, "e3dvar", tree=released)
    old, letkf = analyse(scratch, MEDIUM, "letkf", tree=released), analyse(scratch, MEDIUM, "letkf")
    e3dvar, growth = analyse(scratch, MEDIUM, "e3dvar"), np.prod(MEDIUM) / np.prod(SMALL)
    return [
        Target("LETKF: CPU time over the released commit's", letkf.cpu_seconds / old.cpu_seconds, 0.82, 0.75),
        Target("LETKF: difference from the released commit, in spreads", difference(letkf, old), 1e-4),
        Target("LETKF: peak memory in GB", letkf.memory_gb, 1.3, 2),
        Target("LETKF: T error, analysis over background", error_ratio(letkf, MEDIUM), 0.65, 1),
        Target("E3DVar: CPU time over the LETKF's", e3dvar.cpu_seconds / letkf.cpu_seconds, 1.3, 1.3),
        Target("E3DVar: difference from the released commit, in spreads", difference(small, old_small), 1e-3),
        Target("E3DVar: peak memory in GB", e3dvar.memory_gb, 1.5, 2),
        Target("E3DVar: T error, analysis over background", error_ratio(e3dvar, MEDIUM), 0.65, 1),
        Target("E3DVar: growth of CPU time over the grid's", e3dvar.cpu_seconds / small.cpu_seconds / growth, 1.1, 1),
        Target("E3DVar: growth of memory over the grid's", e3dvar.memory_gb / small.memory_gb / growth, 0.3, 1),
    ]


def threads(scratch: Path) -> list[Target]:
    """The global solve alone, from reading the members to storing the mean: the best of three by the clock."""
    folder = write_case(scratch, MEDIUM)
    settings = load_offline_analysis(folder / "settings.yaml", ["analysis.method=e3dvar"])
    request = AnalysisRequest(
        sorted(folder.glob("member_*.nc")), folder / "solve", settings, [folder / "observations.nc"]
    )
    inputs, table, _ = check_request(request)
    prepare_directory(request, inputs, table)
    pipeline, seconds, checksums = Pipeline(inputs, 8), {1: np.inf, 2: np.inf}, set()
    pipeline.observe_members(inputs.members)
    for tile in range(8):
        pipeline.average_tile(tile)
    pipeline.check_observations()
    for count in (1, 2) * 3:
        (inputs.files.tiles / "solution.nc").unlink(missing_ok=True)
        started = time.perf_counter()
        Pipeline(inputs, 8, count).solve()
        seconds[count] = min(seconds[count], time.perf_counter() - started)
        checksums.add(hash((inputs.files.tiles / "solved_mean.raw").read_bytes()))
    label = f"Solve: speed-up on two threads ({seconds[1]:.1f} s, {seconds[2]:.1f} s)"
    return [
        Target(label, seconds[1] / seconds[2], 1.4, 1.6, higher_is_better=True),
        Target("Solve: different results among them", len(checksums), 1),
    ]


@contextmanager
def peak_disk(folder: Path) -> Iterator[list[int]]:
    """Watch a folder, and keep the most bytes that it has held."""
    peak, stop = [0], threading.Event()

    def watch() -> None:
        while not stop.wait(0.5):
            with suppress(OSError):
                peak[0] = max(peak[0], sum(path.stat().st_size for path in folder.rglob("*")))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peak
    finally:
        stop.set()
        watcher.join()


def misestimate(what: str, estimate: float, measured: float) -> Target:
    label = f"check: error of its {what} ({estimate:.2f} GB for {measured:.2f})"
    return Target(label, abs(estimate / measured - 1), 0.3, 0.3)


def advhg(scratch: Path) -> list[Target]:
    """A whole cycle, since AdvHG needs a model: drawing the members, forecasts, the analysis and its scores."""
    case.write_experiment(folder := write_case(scratch, MEDIUM), MEDIUM, "advhg")
    needs = estimate_run(load_experiment(folder / "cycle.yaml"), 1)
    with peak_disk(folder / "cycle") as disk:
        cost = measure(CHECKOUT, folder, ["run", "cycle.yaml", "--out=cycle"], "advhg", "cycle")
    return [
        Target("AdvHG: peak memory of a whole cycle in GB", cost.memory_gb, 1.7, 2),
        misestimate("memory", needs.analysis.memory / 1e9, cost.memory_gb),
        misestimate("disk", needs.disk / 1e9, disk[0] / 1e9),
    ]


def envar(scratch: Path) -> list[Target]:
    case.give_three_times(write_case(scratch, MEDIUM), MEDIUM)
    return [Target("4DEnVar: peak memory in GB", analyse(scratch, MEDIUM, "4denvar").memory_gb, 1.7, 2)]


def full(scratch: Path) -> list[Target]:
    """On two local workers, under Prefect. The floor of the time is the smallest grid's CPU time, scaled up."""
    if shutil.disk_usage(scratch).free < 35e9:
        sys.exit(f"{scratch.parent} needs 35 GB free. Choose another place with --scratch.")
    linear = analyse(scratch, SMALL, "e3dvar").cpu_seconds * np.prod(FULL) / np.prod(SMALL)
    cost = analyse(scratch, FULL, "e3dvar", "executor={kind: local, workers: 2}")
    case.write_experiment(folder := write_case(scratch, FULL), FULL, "e3dvar")
    needs = estimate_run(load_experiment(folder / "cycle.yaml"), 2)
    return [
        Target("Full E3DVar: peak memory of any process in GB", cost.memory_gb, 4, 4),
        Target("Full E3DVar: minutes by the clock", cost.seconds / 60, linear / 60, 10),
        Target("Full E3DVar: T error, analysis over background", error_ratio(cost, FULL), 0.65, 1),
        misestimate("memory", needs.analysis.memory / 1e9, cost.memory_gb),
    ]


PARTS = {part.__name__: part for part in (speed, threads, advhg, envar, full)}  # envar rewrites the members


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS)[:-1])
    parser.add_argument("--scratch", type=Path, help="where the files go")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cycleda-scale-", dir=options.scratch) as name:
        targets = [target for part in PARTS if part in options.parts for target in PARTS[part](Path(name))]
    conclude(targets)


if __name__ == "__main__":
    main()
