"""A million ATMS spots in WMO BUFR, through the task that reads, screens, thins and stores a cycle's observations."""

import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import eccodes
import numpy as np

from benchmarks.observations import peak_gigabytes
from benchmarks.prepbufr import SAMPLE_DATA
from benchmarks.targets import Target
from cycleda import read_observations
from cycleda.settings.experiment import Experiment
from cycleda.store import provenance
from cycleda.store.run import Cycle, record_experiment
from cycleda.tasks.observations import prepare_observations

MESSAGE_SPOTS, CHANNELS = 5000, 22


def write_spots(path: Path, count: int) -> None:
    """The values and views of the real sample's spots, drawn again and again, at random places and times."""
    with warnings.catch_warnings(action="ignore"):
        real = read_observations(SAMPLE_DATA / "radiances/atms_201.bufr")
    values, zenith, position = (
        real[n].to_numpy(float).reshape(-1, CHANNELS) for n in ("value", "zenith", "scan_position")
    )
    random, handle = np.random.default_rng(0), eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {
        "masterTablesVersionNumber": 36,
        "dataCategory": 21,
        "numberOfSubsets": MESSAGE_SPOTS,
        "compressedData": 1,
    }
    eccodes.codes_set_key_vals(handle, header)
    eccodes.codes_set_array(handle, "inputExtendedDelayedDescriptorReplicationFactor", [CHANNELS])
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [310061])
    fixed = {"satelliteIdentifier": 224, "satelliteInstruments": 621, "year": 2012, "month": 11, "day": 2}
    eccodes.codes_set_key_vals(handle, fixed | {f"#{n}#channelNumber": n for n in range(1, CHANNELS + 1)})
    with path.open("wb") as file:
        for _ in range(count // MESSAGE_SPOTS):
            drawn = random.integers(len(values), size=MESSAGE_SPOTS)
            columns = {
                "hour": random.integers(3, 9, MESSAGE_SPOTS),
                "minute": random.integers(60, size=MESSAGE_SPOTS),
                "latitude": np.degrees(np.arcsin(random.uniform(-1, 1, MESSAGE_SPOTS))),
                "longitude": random.uniform(-180, 180, MESSAGE_SPOTS),
                "satelliteZenithAngle": zenith[drawn, 0],
                "fieldOfViewNumber": position[drawn, 0],
            } | {f"#{n + 1}#brightnessTemperature": values[drawn, n] for n in range(CHANNELS)}
            for key, column in columns.items():
                eccodes.codes_set_array(handle, key, column)
            eccodes.codes_set(handle, "pack", 1)
            eccodes.codes_write(handle, file)
    eccodes.codes_release(handle)


def prepare_cycle(file: Path, store_unused: bool) -> tuple[float, float, int]:
    """The peak memory of the whole process in GB, its CPU seconds in the task, and the number of good values."""
    observations = {"sources": [{"path": str(file)}], "radiances": {"store_unused": store_unused}}
    settings = {"start": "2012-11-02T06:00", "cycles": 1, "model": "speedy", "observations": observations}
    record_experiment(run := file.with_name("run"), experiment := Experiment.model_validate(settings))
    started = time.process_time()
    stored = prepare_observations.fn(Cycle(run, experiment.start), None)
    return peak_gigabytes(), time.process_time() - started, int((provenance.read_table(stored)["flag"] == "ok").sum())


def measure_volume(spots: int, store_unused: bool) -> float:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
        write_spots(file := Path(folder, "atms.bufr"), spots)
        gigabytes, seconds, good = fresh_process.submit(prepare_cycle, file, store_unused).result()
    print(
        f"{spots:,} spots, store_unused {store_unused}: {gigabytes:.2f} GB, {seconds:.0f} CPU s, {good:,} good values"
    )
    return gigabytes if good else np.nan


def judge_volume() -> list[Target]:
    return [
        Target("a million ATMS spots: peak memory in GB", measure_volume(1_000_000, False), 3, 3),
        Target("200,000 spots with every row stored: peak memory in GB", measure_volume(200_000, True), 2.5),
    ]
