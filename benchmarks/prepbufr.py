"""PrepBUFR from file to table, against pybufrkit: how much faster it is, and that every value is equal."""

import logging
import os
import statistics
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from pybufrkit.decoder import Decoder, generate_bufr_message

from benchmarks.targets import Target, conclude
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.bufr_framing import TABLE_CATEGORY
from cycleda.observations.readers.prepbufr.decoder import read_text
from cycleda.observations.readers.prepbufr.program import TEXT
from cycleda.observations.readers.prepbufr.stream import data_messages

REPEATS = 7
SPEED_UP_FLOORS = {
    "ADPUPA.prepbufr": 330,
    "rap.t06z.adpsfc.prepbufr.tm00": 300,
    "gdas.t12z.adpsfc.prepbufr": 155,
    "gdas.t12z.acft_profiles.prepbufr": 135,
}
SAMPLE_DATA = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))

Report = list[Any]


@dataclass(frozen=True)
class Result:
    name: str
    values: int
    differences: int
    reference_seconds: float
    seconds: float

    @property
    def ratio(self) -> float:
        return self.reference_seconds / self.seconds

    def targets(self) -> list[Target]:
        floor = SPEED_UP_FLOORS[self.name]
        return [
            Target(f"{self.name}: share of values that differ", self.differences / self.values, floor=0, goal=0),
            Target(f"{self.name}: speed-up in CPU time", self.ratio, floor, goal=100, higher_is_better=True),
        ]


def reference_reports(data: bytes) -> Iterator[Report]:
    """Every value of every report, according to pybufrkit."""
    for message in generate_bufr_message(Decoder(), data):
        if message.data_category.value != TABLE_CATEGORY:
            yield from message.template_data.value.decoded_values_all_subsets


def our_reports(data: bytes) -> Iterator[Report]:
    """The same from our decoder, in pybufrkit's form: None for missing, and bytes for text."""
    for message in data_messages(Source("sample", data)):
        decoded = message.decoded
        steps = message.program.instructions[decoded.instructions]
        values: Report = np.where(np.isnan(decoded.values), None, decoded.values).tolist()
        for index in np.flatnonzero(steps["kind"] == TEXT):
            start = decoded.values[index : index + 1]
            values[index] = read_text(message.data, start, steps["width"][index] // 8).tobytes()
        for first, end in pairwise([0, *decoded.ends]):
            yield values[first:end]


def count_differences(ours: Iterator[Report], reference: list[Report]) -> int:
    absent = object()
    return sum(
        mine != theirs
        for reports in zip_longest(ours, reference, fillvalue=[])
        for mine, theirs in zip_longest(*reports, fillvalue=absent)
    )


def _seconds_to_table(path: Path) -> float:
    start = time.process_time()
    read_observations(path)
    return time.process_time() - start


def _measure_file(path: Path) -> Result:
    _seconds_to_table(path)  # loads the compiled code, which a process does once
    seconds = statistics.median(_seconds_to_table(path) for _ in range(REPEATS))
    start = time.process_time()
    reference = list(reference_reports(path.read_bytes()))
    reference_seconds = time.process_time() - start
    differences = count_differences(our_reports(path.read_bytes()), reference)
    return Result(path.name, sum(map(len, reference)), differences, reference_seconds, seconds)


def measure() -> list[Result]:
    return [_measure_file(SAMPLE_DATA / "obs" / "prepbufr" / name) for name in SPEED_UP_FLOORS]


def targets() -> list[Target]:
    if not (SAMPLE_DATA / "obs" / "prepbufr").is_dir():
        sys.exit(f"no sample data in {SAMPLE_DATA}: set CYCLEDA_SAMPLE_DATA")
    logging.disable(logging.WARNING)  # pybufrkit warns of NCEP's sub-centre in every message
    results = measure()
    print(f"{'file':34}{'values':>10}{'differ':>8}{'pybufrkit s':>13}{'cycleda s':>11}{'ratio':>7}")
    for result in results:
        print(
            f"{result.name:34}{result.values:10}{result.differences:8}{result.reference_seconds:13.2f}"
            f"{result.seconds:11.4f}{result.ratio:7.0f}"
        )
    return [target for result in results for target in result.targets()]


if __name__ == "__main__":
    conclude(targets())
