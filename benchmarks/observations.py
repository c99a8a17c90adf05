"""Observations at full size: PrepBUFR decoding, and how the time and memory of QC and thinning grow."""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context

import numpy as np
import pandas as pd

from benchmarks import prepbufr
from benchmarks.targets import Target, conclude
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import make_table

SIZES = (500_000, 5_000_000)
REPEATS = 3
TIME = datetime(2020, 11, 1, 12, tzinfo=UTC)
PLATFORMS = ["sonde", "aircraft", "amv", "synop", "ship"]


@dataclass(frozen=True)
class Result:
    values: int
    seconds: float
    gigabytes: float
    flags: dict[str, int]


def network(size: int) -> pd.DataFrame:
    """Stations crowded into the northern mid-latitudes, each with 25 reports of u, v, t and q, and some faults."""
    random, reports = np.random.default_rng(1), size // 4
    count = reports // 25
    report = np.arange(reports)
    report[::20] = random.integers(reports, size=len(report[::20]))  # these arrive twice
    row, variable = np.repeat(report, 4), np.tile(np.arange(4), reports)
    station = row // 25
    platform = random.integers(len(PLATFORMS), size=count)
    value = random.normal([0, 0, 260, 0.01], [15, 15, 25, 0.004], (reports, 4))
    return make_table(
        time=pd.to_datetime(TIME.timestamp() + 60 * random.integers(-190, 190, reports), unit="s")[row],
        latitude=random.normal(35, 22, count)[station],
        longitude=random.uniform(-180, 180, count)[station],
        pressure=np.where(platform[station] < 3, random.uniform(5e3, 1e5, reports)[row], np.nan),
        station=pd.array([f"{number:06}" for number in range(count)], dtype="str").take(station),
        platform=pd.array(PLATFORMS, dtype="str").take(platform[station]),
        variable=pd.array(["u", "v", "t", "q"], dtype="str").take(variable),
        value=value[row, variable],
    )


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def measure_screening(size: int) -> Result:
    """The least CPU time of a few runs, and the peak memory of the whole process with its table."""
    settings = ObservationSettings.model_validate(
        {"domain": {"south": -60}, "block": ["*77"], "withhold": {"fraction": 0.1}}
    )
    table, seconds = network(size), []
    for _ in range(REPEATS):
        start = time.process_time()
        flags = screen(table, ScreeningContext(settings, TIME, timedelta(hours=6)))["flag"]
        seconds.append(time.process_time() - start)
    return Result(size, min(seconds), peak_gigabytes(), flags.value_counts().to_dict())


def screening_targets() -> list[Target]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh_processes:
        small, large = fresh_processes.map(measure_screening, SIZES)
    shown = ("ok", "duplicate", "thinned")
    print(f"{'values':>10}{'CPU s':>8}{'peak GB':>9}" + "".join(f"{flag:>11}" for flag in shown))
    for result in (small, large):
        counts = "".join(f"{result.flags.get(flag, 0):11}" for flag in shown)
        print(f"{result.values:10}{result.seconds:8.2f}{result.gigabytes:9.2f}{counts}")
    return [
        Target("CPU time of QC on ten times the values", large.seconds / small.seconds, floor=12, goal=12),
        Target("its peak memory in GB", large.gigabytes, floor=1.7, goal=3),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qc-only", action="store_true", help="leave out PrepBUFR, which needs the sample data")
    qc_only = parser.parse_args().qc_only
    conclude(screening_targets() + ([] if qc_only else prepbufr.targets()))
