"""What orchestration costs, and whether it keeps up with long runs and large ensembles."""

import argparse
import math
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import psutil

from benchmarks.released_tree import CHECKOUT, COMMAND, MAX_SLOWDOWN, SourceTree, released_figures, unpack_released
from benchmarks.targets import Target, conclude
from cycleda.base.threads import usable_cores
from cycleda.flows.cycling import cycles_flow, locked_run
from cycleda.flows.runtime.executors import Executor
from cycleda.settings.loading import load_experiment
from cycleda.settings.operations import ExecutorSettings
from cycleda.settings.templates import template_path
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle, experiment_of
from tests.support.runs import background_process, descendants, output_bytes, run_cycleda, wait_until

LORENZ = template_path("lorenz96")


def run(file: Path, out: Path, *overrides: str) -> None:
    done = run_cycleda("run", file, "--out", out, *(f"--set={item}" for item in overrides), timeout=3600)
    if done.returncode:
        sys.exit(done.stderr)


def cycle_seconds(out: Path) -> list[float]:
    """The time from each cycle's analysis to the next one's."""
    ends = [path.stat().st_mtime for path in sorted(out.glob("cycles/*/feedback.nc"))]
    return [later - earlier for earlier, later in pairwise(ends)]


def _call(module: str, name: str, *arguments: Any) -> Any:
    return getattr(import_module(module), name).fn(*arguments)


class PoolExecutor(Executor):
    """The cycle's own work: the same tasks in the same order on as many processes, with no Prefect and no Dask."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        super().__init__(ExecutorSettings(), usable_cores())
        self._pool = pool

    def submit(self, task: Any, *arguments: Any, **_: Any) -> Future[Any]:
        return self._pool.submit(_call, task.fn.__module__, task.fn.__name__, *self.results(*arguments))


def record_released_demo(out: Path) -> Path:
    """Have the released commit record its demo's settings, so that later defaults stay off. Return their file."""
    script = f"""
from pathlib import Path
from cycleda.settings.loading import load_experiment
from cycleda.store.run import record_experiment
record_experiment(Path({str(out)!r}), load_experiment(Path("cycleda/settings/templates/global-twin.yaml")))
"""
    tree = unpack_released()
    subprocess.run([sys.executable, "-c", script], cwd=tree.root, env=tree.environment(), check=True)
    return out / "experiment.yaml"


def overhead(folder: Path) -> list[Target]:
    """One run goes bare, under Prefect, and bare again, so both meet the same machine. Each turn warms up first."""
    file, count = record_released_demo(out := folder / "twin"), 0
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for under_prefect, turn in ((False, 7), (True, 11), (False, 7)):
        count += turn
        if under_prefect:
            run(file, out, f"cycles={count}")
        else:
            with (
                locked_run(experiment_of(out).model_copy(update={"cycles": count}), out),
                ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool,
            ):
                cycles_flow.fn(out, count, True, PoolExecutor(pool), lambda *_: None)
        seconds[under_prefect] += cycle_seconds(out)[2 - turn : -1]
    own, whole = statistics.mean(seconds[False]), statistics.mean(seconds[True])
    what = f"demo cycle under Prefect over its own work ({whole:.2f} s / {own:.2f} s)"
    return [Target(what, whole / own, floor=1.4, goal=1.25)]


def cpu_per_cycle(tree: SourceTree, out: Path, cycles: int, *overrides: str) -> float:
    """The CPU seconds of the driver, workers and server for each of this many Lorenz-96 cycles, after 4 to warm up."""
    file = unpack_released().root / "cycleda/settings/templates/lorenz96.yaml"
    arguments = ["run", str(file), "--out", str(out), *(f"--set={item}" for item in overrides)]
    with background_process(arguments, out.with_suffix(".log"), COMMAND, PYTHONPATH=str(tree.root)) as process:

        def sample(count: int) -> tuple[int, float]:
            wait_until(lambda: process.poll() is not None or count_analyses(out) >= count, 3600, every=0.05)
            if process.poll() is not None:
                sys.exit(out.with_suffix(".log").read_text())
            family = [psutil.Process(process.pid), *descendants(process)]
            return count_analyses(out), sum(sum(part.cpu_times()[:4]) for part in family)

        (first, before), (last, after) = sample(4), sample(4 + cycles)
    return (after - before) / (last - first)


def count_analyses(out: Path) -> int:
    return sum(1 for _ in out.glob("cycles/*/feedback.nc"))


def cpu(folder: Path) -> list[Target]:
    """Prefect's share is what two local workers use beyond the inline run. Ours includes deleting old flow runs."""
    shares = []
    for name, tree, pruning in (("released", unpack_released(), []), ("ours", CHECKOUT, ["retention.keep_history=1"])):
        inline = cpu_per_cycle(tree, folder / f"{name}-inline", 60)
        whole = cpu_per_cycle(tree, folder / name, 40, "executor.kind=local", "executor.workers=2", *pruning)
        shares.append(whole - inline)
    released, ours = shares
    what = f"Prefect's CPU time for a Lorenz-96 cycle over the released commit's ({ours:.2f} s / {released:.2f} s)"
    return [Target(what, ours / released, floor=0.55, goal=0.5)]


def flatness(folder: Path) -> list[Target]:
    """Memory is that of the driver, the workers and the server together. The history keeps its default 400 cycles."""
    out, memory, database = folder / "long", {}, {}
    arguments = ["run", str(LORENZ), "--out", str(out), "--set=cycles=1000", "--set=executor.kind=local"]
    with background_process([*arguments, "--set=executor.workers=2"], folder / "log") as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                family, count = [psutil.Process(process.pid), *descendants(process)], len(os.listdir(out / "cycles"))  # noqa: PTH208
                memory[count] = sum(part.memory_info().rss for part in family) / 1e6
                database[count] = (out / ".prefect/prefect.db").stat().st_size / 1e6
            time.sleep(2)
    if process.returncode:
        sys.exit((folder / "log").read_text())
    seconds = cycle_seconds(out)
    early, late = statistics.mean(seconds[50:150]), statistics.mean(seconds[-100:])
    less, more = (statistics.median(v for n, v in memory.items() if first <= n < first + 100) for first in (50, 900))
    sizes = {end: max(size for count, size in database.items() if count <= end) for end in range(100, 1001, 100)}
    print("The database in MB, by cycle:", ", ".join(f"{end}: {size:.1f}" for end, size in sizes.items()))
    return [
        Target(f"time per cycle, 900-1000 over 50-150 ({late:.2f} s / {early:.2f} s)", late / early, 1.2, goal=1.2),
        Target(f"memory, 900-1000 over 50-150 ({more:.0f} MB / {less:.0f} MB)", more / less, floor=1.07, goal=1.1),
        Target("database at cycle 1000 over cycle 500", sizes[1000] / sizes[500], floor=1.05, goal=1.05),
    ]


def members(folder: Path) -> list[Target]:
    large = ("ensemble.size=400", "cycles=2")
    run(LORENZ, folder / "inline", *large)
    run(LORENZ, folder / "tasks", *large, "executor.kind=local", "executor.members_per_task=1")
    inline, tasks = output_bytes(folder / "inline"), output_bytes(folder / "tasks")
    what = f"400 members, a task each, {cycle_seconds(folder / 'tasks')[0]:.0f} s a cycle: files unlike inline's"
    return [Target(what, len(inline.items() ^ tasks.items()) if inline else math.nan, floor=0, goal=0)]


def status(folder: Path) -> list[Target]:
    """Ten years of records, each a copy of a real 40-member cycle's."""
    out = folder / "decade"
    run(LORENZ, out, "ensemble.size=40", "cycles=2")
    experiment = load_experiment(LORENZ)
    record = CycleRecord.read(Cycle(out, experiment.start + experiment.interval).files.record)
    record.input_hash = record.output_hash
    for when in experiment.times(14_600)[2:]:
        record.write(Cycle(out, when).files)
    seconds = []
    for _ in range(3):
        begun = time.monotonic()
        assert "14,600 cycles" in run_cycleda("status", out).stdout
        seconds.append(time.monotonic() - begun)
    (released,) = released_figures("cycle", f"conclude(status(Path({str(folder / 'released')!r})))")
    what = "seconds for `cycleda status` on 14,600 cycles"
    return [Target(what, statistics.median(seconds), floor=MAX_SLOWDOWN * released, goal=2)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (overhead, cpu, flatness, members, status)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    with tempfile.TemporaryDirectory() as scratch:
        conclude([target for name in parser.parse_args().parts for target in parts[name](Path(scratch))])
