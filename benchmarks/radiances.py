"""Satellite radiances: the operator against CRTM and real spots, its speed, a million spots, and a twin.

The twin takes about 16 CPU minutes, and the rest about 3.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.prepbufr import SAMPLE_DATA
from benchmarks.radiance_twin import judge_twin
from benchmarks.radiance_volume import judge_volume
from benchmarks.targets import Target, conclude
from cycleda import brightness_temperature
from cycleda.base.accounting import InputNote
from cycleda.observations.satellite.instruments import ATMS
from tests.support import radiances


def compare_with_crtm() -> list[Target]:
    """Each figure is that of the worst channel."""
    targets = []
    for name in radiances.REFERENCES:
        reference = radiances.open_reference(SAMPLE_DATA, name)
        for sensor, channels in radiances.TEMPERATURE_CHANNELS.items():
            what = f"{name}, {sensor} {channels[0]}-{channels[-1]}"
            errors = np.array([radiances.measure_jacobian_errors(reference, sensor, channel) for channel in channels])
            targets += [
                Target(f"{what}: rms, K", radiances.measure_rms(reference, sensor, channels).max(), 0.21, 0.25),
                Target(f"{what}: Jacobian, median profile, %", 100 * np.median(errors, axis=1).max(), 2.6, 3),
                Target(f"{what}: Jacobian, worst profile, %", 100 * errors.max(), 6),
            ]
        targets.append(
            Target(f"{name}, mhs 3-4: rms, K", radiances.measure_rms(reference, "mhs", [3, 4]).max(), 0.42, 0.5)
        )
    return targets


def compare_real_spots() -> list[Target]:
    with warnings.catch_warnings(action="ignore", category=InputNote):
        ratios = radiances.compare_real_departures(SAMPLE_DATA)
        wrong = [name for name in radiances.SAMPLES if not radiances.has_stated_values(SAMPLE_DATA, name)]
    print("Standard deviation of O-B over CRTM's in ATMS 7-12:", *(f"{ratio:.3f}" for ratio in ratios))
    return [
        Target("real ATMS 7-12: standard deviation of O-B, off CRTM's by, %", 100 * np.abs(ratios - 1).max(), 8, 10),
        Target(
            " ".join([f"of {len(radiances.SAMPLES)} sample files, those that are misread", *wrong]), len(wrong), 0, 0
        ),
    ]


def measure_speed() -> list[Target]:
    profiles = radiances.read_profiles(radiances.open_reference(SAMPLE_DATA, "ecmwf80"))
    many, few = [np.concatenate([part] * 20) for part in profiles], [part[:8] for part in profiles]
    fast = _time_best(lambda: brightness_temperature("atms", *many)) / len(many[0])
    slow = _time_best(lambda: radiances.sum_line_by_line(ATMS, *few)) / len(few[0])
    what = f"22 channels, 100 layers: line by line ({1e3 * slow:.2f} ms a profile) over ours ({1e3 * fast:.3f} ms)"
    return [Target(what, slow / fast, 80, 50, higher_is_better=True)]


def _time_best(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(4):
        started = time.process_time()
        work()
        seconds.append(time.process_time() - started)
    return min(seconds)


if __name__ == "__main__":
    parts = {
        "crtm": compare_with_crtm,
        "real": compare_real_spots,
        "speed": measure_speed,
        "volume": judge_volume,
        "twin": judge_twin,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    conclude([target for name in parser.parse_args().parts for target in parts[name]()])
