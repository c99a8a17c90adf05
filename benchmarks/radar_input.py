"""Radar values: the speed of their operators, and how well real velocities are unfolded."""

import os
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.targets import Target, conclude
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.qc.background_check import check_against_background
from cycleda.observations.qc.screening import Screening, screen
from cycleda.observations.radar import cleaning
from cycleda.observations.radar.processing import prepare_volume
from cycleda.observations.radar.settings import SimulatedRadars
from cycleda.observations.radar.simulation import simulate_scan
from cycleda.observations.radar.unfolding import unfold_velocities
from cycleda.observations.radar.volume import Sweep, Volume
from cycleda.observations.readers.archives import load, unpack
from cycleda.observations.readers.radar import NEXRAD, ODIM, VolumeReader
from cycleda.observations.settings import ObservationSettings, SourceSettings
from tests.support.storms import storm
from tests.support.volumes import refolded

ROWS = 100_000
TIME = datetime(2020, 6, 1, tzinfo=UTC)
DATA = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "radar"
REFOLDED = (
    ("40_20181220_061230.pvol.h5", ODIM, 12.0),
    ("KTLX19990503_235621.gz", NEXRAD, 8.0),
    ("KLBB20160601_150025_V06", NEXRAD, 6.0),
)


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speeds(state: xr.Dataset, levels: str) -> Iterator[Target]:
    radars = SimulatedRadars.model_validate(
        {"sites": [{"latitude": 34.8, "longitude": -97.2}], "spacing_km": 1.5, "velocity_above_dbz": None}
    )
    table, settings = simulate_scan(state, radars, 0, TIME).sample(ROWS, random_state=0), ObservationSettings()

    def check() -> None:
        screened = screen(table, Screening(settings, TIME, timedelta(minutes=10)))
        check_against_background(screened, lambda rows: observe(state, rows)[None], state, settings)

    yield Target(f"{levels}: operators, CPU s", seconds(partial(observe, state, table)), 2)
    yield Target(f"{levels}: their Jacobian, CPU s", seconds(partial(linearize, state, table)), 3)
    yield Target(f"{levels}: checks and retrieval, CPU s", seconds(check), 8)


def read(name: str, reader: VolumeReader, **options: str) -> Volume:
    source = next(unpack(load(DATA / name, SourceSettings.model_validate({"path": name, "radar": options}))))
    return prepare_volume(reader.volume(source), source.options.radar, lambda message: None)


def flat(sweeps: list[Sweep]) -> np.ndarray:
    return np.concatenate([sweep.values.ravel() for sweep in sweeps])


def unfolding() -> Iterator[Target]:
    """Velocities that were hardly folded stand for the truth, and are folded again as a slower radar would."""
    for name, reader, nyquist in REFOLDED:
        sweeps = read(name, reader).of("velocity")
        again = refolded(sweeps, nyquist)
        cleaned = [sweep.without(cleaning.find_noise(sweep)) for sweep in again]
        true, found = flat(sweeps), flat(unfold_velocities(cleaned))
        known = np.isfinite(true).sum()
        label = f"{name[:18]} at {nyquist:g} m/s, {np.sum(np.abs(flat(again) - true) > 1) / known:.0%} folded"
        yield Target(f"{label}: % wrong", 100 * np.sum(np.abs(found - true) > 1) / np.isfinite(found).sum(), 3)
        yield Target(f"{label}: % left out", 100 * (1 - np.isfinite(found).sum() / known), 15)
        if reader is ODIM:
            gap = np.abs(flat(read(name, reader, velocity_field="VRADDH").of("velocity")) - true)
            yield Target(f"{name[:18]}: % unlike its provider's", 100 * np.sum(gap > 39) / np.isfinite(gap).sum(), 1)


if __name__ == "__main__":
    kinds = {"fixed heights": False, "hybrid levels": True}
    states = {kind: storm(frozen=hybrid, hybrid=hybrid, size=61, count=25) for kind, hybrid in kinds.items()}
    conclude([*(target for kind, state in states.items() for target in speeds(state, kind)), *unfolding()])
