"""The text form of an observation sequence."""

import re
from itertools import pairwise

import numpy as np

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.fixed_width import read_text
from cycleda.observations.readers.obs_seq.sequence import Observation, Sequence, is_valid_time, locate_on_ring

_OBSERVATION = re.compile(r"\n *OBS +\d+ *(?=\n)")


def parse_text(source: Source) -> Sequence:
    """Parse a file, leaving out damaged observations.

    Raises:
        InputError: The header is damaged, or the locations are neither loc3d nor loc1d.
    """
    text = read_text(source)
    starts = [found.start() for found in _OBSERVATION.finditer(text)] + [len(text)]
    try:
        sequence = _parse_header([line.strip() for line in text[: starts[0]].split("\n") if line.strip()])
    except (ValueError, IndexError):
        raise source.error("its obs_seq header is cut off or damaged. Write or fetch it again.") from None
    present = len(starts) - 1
    line = text.count("\n", 0, starts[0]) + 2
    for start, end in pairwise(starts):
        block = text[start:end]
        if location := re.search(r"\n *(loc(?![13]d\s)\w{2,}) *\n", block, re.IGNORECASE):
            raise source.error(f"line {line}: locations of type {location[1]} are not read. Use loc3d or loc1d.")
        try:
            if present < sequence.promised and end == len(text):
                block = block[: block.rfind("\n")]  # its last line may be cut short
            sequence.observations.append(_parse_observation(block, sequence.width))
        except (ValueError, IndexError):
            source.damaged(f"line {line}", "the observation is cut off or damaged", unit="observation")
        line += text.count("\n", start, end)
    if present < sequence.promised:
        cause = f"the file holds {present} of the {sequence.promised} observations that its header promises"
        source.damaged(f"line {line - 1}", cause, sequence.promised - present, "observation")
    return sequence


def _parse_header(lines: list[str]) -> Sequence:
    count = int(lines[2])
    kinds = {int(number): name for number, name in (line.split() for line in lines[3 : 3 + count])}
    copies, marks, promised, _ = map(int, re.findall(r": *(\d+)", " ".join(lines[3 + count : 5 + count])))
    last = next((index for index, line in enumerate(lines) if line.startswith("first:")), None)
    if last is None or last - count - 5 > copies + marks or copies + marks > 100_000:
        raise ValueError("the names of the copies do not match their number")
    names = lines[5 + count : last]
    names += [""] * (copies + marks - len(names))
    return Sequence(kinds, names[:copies], names[copies:], promised)


def _parse_observation(block: str, width: int) -> Observation:
    """The time and variance are found from the end, since some kinds put their own lines before them."""
    before, definition = block.replace(",", " ").split("obdef")
    numbers = _fix_exponents(before).split()[2:]
    if len(numbers) != width + 3:
        raise ValueError("wrong number of copies")
    place, rest = definition.split("kind", 1)
    shape, *coordinates = place.split()
    position = [float(_fix_exponents(number)) for number in coordinates]
    if shape.lower() == "loc1d":
        location = locate_on_ring(position[0])
    else:
        longitude, latitude, level, vertical = position
        location = longitude, latitude, level, vertical
    kind, *own, time, variance = [line for line in rest.split("\n") if line.strip()]
    seconds, days = map(int, time.split())
    if not is_valid_time(seconds, days):
        raise ValueError("impossible time")
    external = _fix_exponents(" ".join(own).partition("external_FO")[2]).split()[2:]
    return Observation(
        values=np.array(numbers[:width], dtype=float),
        location=location,
        kind=int(kind),
        seconds=86400 * days + seconds,
        variance=float(_fix_exponents(variance)),
        external=np.array(external, dtype=float) if external else None,
    )


def _fix_exponents(text: str) -> str:
    return text.replace("D", "E")
