"""Radar values: the speed of their operators, and how well real velocities are unfolded."""

import os
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.released_tree import MAX_SLOWDOWN, released_figures
from benchmarks.targets import Target, conclude
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.qc.background_check import check_against_background
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.radar import cleaning
from cycleda.observations.radar.processing import prepare_volume
from cycleda.observations.radar.settings import SimulatedRadars
from cycleda.observations.radar.simulation import simulate_scan
from cycleda.observations.radar.unfolding import unfold_velocities
from cycleda.observations.radar.volume import Sweep, Volume
from cycleda.observations.readers.archives import load_source, unpack
from cycleda.observations.readers.radar import NEXRAD, ODIM, VolumeReader
from cycleda.observations.settings import ObservationSettings, SourceSettings
from tests.support.storms import storm
from tests.support.volumes import refold

ROWS = 100_000
TIME = datetime(2020, 6, 1, tzinfo=UTC)
DATA = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "radar"
# The file, its reader, the lower Nyquist velocity, and the floors of the % of gates that are wrong and left out.
REFOLDED = (
    ("40_20181220_061230.pvol.h5", ODIM, 12.0, 1.3, 6.5),
    ("KTLX19990503_235621.gz", NEXRAD, 8.0, 0.9, 4.8),
    ("KLBB20160601_150025_V06", NEXRAD, 6.0, 0.3, 4.3),
)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def time_operators(levels: str, hybrid: bool) -> Iterator[Target]:
    shape = {"frozen": hybrid, "hybrid": hybrid, "size": 61, "count": 25}
    state, released = storm(**shape), released_figures("radar_input", f"conclude(speeds(storm(**{shape}), ''))")
    radars = SimulatedRadars.model_validate(
        {"sites": [{"latitude": 34.8, "longitude": -97.2}], "spacing_km": 1.5, "velocity_above_dbz": None}
    )
    table, settings = simulate_scan(state, radars, 0, TIME).sample(ROWS, random_state=0), ObservationSettings()

    def check() -> None:
        screened = screen(table, ScreeningContext(settings, TIME, timedelta(minutes=10)))
        check_against_background(screened, lambda rows: observe(state, rows)[None], state, settings)

    parts = {
        "operators": (partial(observe, state, table), 2),
        "their Jacobian": (partial(linearize, state, table), 3),
        "checks and retrieval": (check, 8),
    }
    for (name, (work, goal)), released_seconds in zip(parts.items(), released, strict=True):
        yield Target(f"{levels}: {name}, CPU s", cpu_seconds(work), MAX_SLOWDOWN * released_seconds, goal)


def read_volume(name: str, reader: VolumeReader, **options: str) -> Volume:
    source = next(unpack(load_source(DATA / name, SourceSettings.model_validate({"path": name, "radar": options}))))
    return prepare_volume(reader.volume(source), source.options.radar, lambda message: None)


def all_gates(sweeps: list[Sweep]) -> np.ndarray:
    return np.concatenate([sweep.values.ravel() for sweep in sweeps])


def unfolding() -> Iterator[Target]:
    """Velocities that were hardly folded stand for the truth, and are folded again as a slower radar would."""
    for name, reader, nyquist, wrong_floor, left_out_floor in REFOLDED:
        sweeps = read_volume(name, reader).of("velocity")
        again = refold(sweeps, nyquist)
        cleaned = [sweep.without(cleaning.find_noise(sweep)) for sweep in again]
        true, found = all_gates(sweeps), all_gates(unfold_velocities(cleaned))
        known = np.isfinite(true).sum()
        label = f"{name[:18]} at {nyquist:g} m/s, {np.sum(np.abs(all_gates(again) - true) > 1) / known:.0%} folded"
        wrong = 100 * np.sum(np.abs(found - true) > 1) / np.isfinite(found).sum()
        yield Target(f"{label}: % wrong", wrong, wrong_floor, goal=3)
        yield Target(f"{label}: % left out", 100 * (1 - np.isfinite(found).sum() / known), left_out_floor, goal=15)
        if reader is ODIM:
            gap = np.abs(all_gates(read_volume(name, reader, velocity_field="VRADDH").of("velocity")) - true)
            unlike = 100 * np.sum(gap > 39) / np.isfinite(gap).sum()
            yield Target(f"{name[:18]}: % unlike its provider's", unlike, floor=0.03, goal=1)


if __name__ == "__main__":
    conclude(
        [*time_operators("fixed heights", hybrid=False), *time_operators("hybrid levels", hybrid=True), *unfolding()]
    )
