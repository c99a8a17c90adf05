"""Seeded faults at random moments, on a real SLURM and Prefect server. It needs root, for a small disk and for hosts.

First come faults of single runs. Each must end, after at most one plain re-run, with the bytes of an undisturbed one
and no job or process left. Then come the faults of schedules, in schedule_faults.py.
Verdicts are kept in the workspace, so an interrupted benchmark resumes. Failed trials keep their files there.
"""

import argparse
import json
import shutil
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.schedule_faults import measure_schedules
from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH
from tests.support.faults import FAULTS, check_recovery
from tests.support.runs import PLUGIN
from tests.support.services import prefect_server, slurm_sandbox

FOLDER = BENCH / "faults"


def run_trial(seed: int, server_url: str) -> int | None:
    """How many re-runs the trial needed, or None if it did not recover."""
    kept, folder = FOLDER / f"{seed}.json", FOLDER / str(seed)
    if not kept.exists():
        shutil.rmtree(folder, ignore_errors=True)
        try:
            name, reruns = check_recovery(seed, folder, server_url)
        except Exception:
            print(f"seed {seed}: FAILED\n{traceback.format_exc()}", flush=True)
            return None
        print(f"seed {seed}: {name}, {reruns} re-run", flush=True)
        kept.write_text(json.dumps(reruns))
        shutil.rmtree(folder)
    return json.loads(kept.read_text())


def measure_runs(count: int, at_once: int) -> list[Target]:
    """Inject `count` faults into runs of their own, `at_once` at a time."""
    with (
        tempfile.TemporaryDirectory() as home,
        slurm_sandbox(),
        prefect_server(Path(home)) as server,
        ThreadPoolExecutor(at_once) as pool,
    ):
        verdicts = list(pool.map(lambda seed: run_trial(seed, server.url), range(count)))
    return [
        Target(f"{fault.__name__}: {len(own)} tried, {own.count(1)} re-run; not recovered", own.count(None), 0, 0)
        for index, (fault, *_) in enumerate(FAULTS)
        for own in [verdicts[index :: len(FAULTS)]]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="faults of single runs")
    parser.add_argument("--at-once", type=int, default=2)
    parser.add_argument("--scheduled", type=int, default=60, help="faults of schedules, half served and half deployed")
    options = parser.parse_args()
    sys.path.append(str(PLUGIN))
    FOLDER.mkdir(parents=True, exist_ok=True)
    targets = measure_runs(options.count, options.at_once) if options.count else []
    conclude(targets + (measure_schedules(FOLDER, options.scheduled) if options.scheduled else []))
