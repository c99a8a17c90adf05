"""What orchestration costs, and whether it keeps up with long runs and large ensembles."""

import argparse
import math
import multiprocessing
import statistics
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

from benchmarks.released_tree import MAX_SLOWDOWN, released_figures
from benchmarks.targets import Target, conclude
from cycleda.base.threads import usable_cores
from cycleda.flows.cycling import cycles_flow, locked_run
from cycleda.flows.runtime.executors import Executor
from cycleda.settings.loading import load_experiment
from cycleda.settings.operations import ExecutorSettings
from cycleda.settings.templates import template_path
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from tests.support.runs import background_process, descendants, output_bytes, run_cycleda

TWIN, LORENZ = template_path("global-twin"), template_path("lorenz96")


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


def overhead(folder: Path) -> list[Target]:
    """The two take turns on one run, so both meet the same machine. Each turn's first two cycles warm it up."""
    out, turn, bare, orchestrated = folder / "twin", 7, [], []
    for count in (turn, 3 * turn):
        with (
            locked_run(load_experiment(TWIN), out),
            ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool,
        ):
            cycles_flow.fn(out, count, True, PoolExecutor(pool), lambda *_: None)
        bare += cycle_seconds(out)[2 - turn : -1]
        run(TWIN, out, f"cycles={count + turn}")
        orchestrated += cycle_seconds(out)[2 - turn : -1]
    own, whole = statistics.mean(bare), statistics.mean(orchestrated)
    what = f"demo cycle under Prefect over its own work ({whole:.2f} s / {own:.2f} s)"
    return [Target(what, whole / own, floor=1.55, goal=1.25)]


def flatness(folder: Path) -> list[Target]:
    """Memory is that of the driver, the workers and the server together."""
    out, memory = folder / "long", {}
    arguments = ["run", str(LORENZ), "--out", str(out), "--set=cycles=500", "--set=executor.kind=local"]
    with background_process(arguments, folder / "log") as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [psutil.Process(process.pid), *descendants(process)]
                memory[len(list(out.glob("cycles/*")))] = sum(part.memory_info().rss for part in family) / 1e6
            time.sleep(2)
    if process.returncode:
        sys.exit((folder / "log").read_text())
    seconds = cycle_seconds(out)
    early, late = statistics.mean(seconds[50:150]), statistics.mean(seconds[-100:])
    less, more = (statistics.median(v for n, v in memory.items() if first <= n < first + 100) for first in (50, 400))
    return [
        Target(
            f"time per cycle, 400-500 over 50-150 ({late:.2f} s / {early:.2f} s)", late / early, floor=1.2, goal=1.2
        ),
        Target(f"memory, 400-500 over 50-150 ({more:.0f} MB / {less:.0f} MB)", more / less, floor=1.07, goal=1.1),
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
    parts = {part.__name__: part for part in (overhead, flatness, members, status)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    with tempfile.TemporaryDirectory() as scratch:
        conclude([target for name in parser.parse_args().parts for target in parts[name](Path(scratch))])
