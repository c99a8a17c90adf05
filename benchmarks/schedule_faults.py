"""The part of `make bench-faults` that strikes schedules: one served and one deployed, each on three hosts of its own.

Each schedule lives through all its faults, in a seeded order. After each fault it must go on by itself, with the bytes
of an undisturbed run, no job left and the webhook told. At the end it must catch up, and tell that every alarm is over.
After a fault that it does not survive, or an interruption of the benchmark, a new schedule takes the rest.
"""

import json
import random
import tempfile
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.targets import Target
from tests.support import schedule_faults as faults

MODES = ("serve", "deploy")
SHARES = {  # of the 30 faults of each schedule
    faults.reboot: 4,
    faults.restart_server: 4,
    faults.restart_server_in_long_forecast: 1,
    faults.crash_node: 4,
    faults.kill_flow: 4,
    faults.kill_worker: 2,
    faults.cancel_run: 2,
    faults.cancel_cycle: 3,
    faults.cut_off_data: 3,
    faults.hold_job: 3,
}


def list_faults(mode: str, count: int) -> list[Callable]:
    """Return a schedule's faults in their seeded order."""
    order = [fault for fault, share in SHARES.items() for _ in range(share)]
    random.Random(mode).shuffle(order)
    return [order[index % len(order)] for index in range(count)]


def strike_schedule(folder: Path, mode: str, count: int) -> dict[str, float | None]:
    """Return the seconds that each fault took by its number, and those of the "end". None stands for a failure."""
    kept, order = folder / f"{mode}.json", list_faults(mode, count)
    verdicts = json.loads(kept.read_text()) if kept.exists() else {}
    while left := [key for key in [*map(str, range(count)), "end"] if key not in verdicts]:
        files = Path(tempfile.mkdtemp(prefix=f"{mode}-", dir=folder))
        with faults.schedule_trial(files, mode, backlog=3 * len(left), spare=90) as trial:
            for key in left:
                started, name = time.monotonic(), key if key == "end" else order[int(key)].__name__
                try:
                    trial.conclude() if key == "end" else trial.inject(order[int(key)], seed=f"{mode} {key}")
                    verdicts[key] = round(time.monotonic() - started)
                    print(f"{mode} {key}: {name}, {verdicts[key]} s", flush=True)
                except Exception:
                    verdicts[key] = None
                    print(f"{mode} {key}: {name} FAILED, see {files}\n{traceback.format_exc()}", flush=True)
                kept.write_text(json.dumps(verdicts))
                if verdicts[key] is None:
                    break
    return verdicts


def measure_schedules(folder: Path, count: int) -> list[Target]:
    """Inject `count` faults, half into each schedule, side by side."""
    each = count // len(MODES)
    with ThreadPoolExecutor(len(MODES)) as pool:
        halves = list(pool.map(lambda mode: strike_schedule(folder, mode, each), MODES))
    results = [
        (fault, verdicts[str(index)])
        for mode, verdicts in zip(MODES, halves, strict=True)
        for index, fault in enumerate(list_faults(mode, each))
    ]
    targets = [
        Target(f"scheduled {fault.__name__}: {len(own)} tried; not recovered", own.count(None), floor=0, goal=0)
        for fault in SHARES
        if (own := [seconds for other, seconds in results if other is fault])
    ]
    unfinished = [verdicts["end"] for verdicts in halves].count(None)
    return [*targets, Target("schedules that did not catch up and tell so", unfinished, floor=0, goal=0)]
