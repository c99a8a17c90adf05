"""The compiled loop that turns the bits of a message into values."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from cycleda.observations.readers.prepbufr.program import END_LOOP, LOOP, MAX_NESTING, TEXT, Program

MAX_VALUES = 4_000_000
_OUT_OF_BITS, _TOO_MANY_VALUES, _WRONG_LENGTH = -1, -2, -3
_PROBLEMS = {
    0: "",
    _OUT_OF_BITS: "a report runs past the end of the data",
    _TOO_MANY_VALUES: f"the message holds more than the limit of {MAX_VALUES} values",
    _WRONG_LENGTH: "a report is not as long as it says",
}


class Decoded(NamedTuple):
    """The whole reports of one message, value by value in the order of the data."""

    instructions: NDArray[np.int32]
    """Which of the program's instructions read each value."""
    values: NDArray[np.float64]
    """NaN if missing. For text, the bit at which it starts."""
    ends: NDArray[np.int64]
    """For each report, the index after its last value."""
    problem: str
    """Why the first report that is left out could not be read."""


def decode(data: NDArray[np.uint8], reports: int, program: Program) -> Decoded:
    """Run a program on a message's data section, once for each of the reports that the message says it holds."""
    capacity = min(8 * data.size + 1, MAX_VALUES)
    instructions, values = np.empty(capacity, np.int32), np.empty(capacity)
    ends, problem = _decode_reports(data, reports, program.instructions, program.counts_bytes, instructions, values)
    used = ends[-1] if ends.size else 0
    return Decoded(instructions[:used], values[:used], ends, _PROBLEMS[problem])


@njit(cache=True, boundscheck=True, inline="always")
def read_bits(data: NDArray[np.uint8], position: int, width: int) -> int:
    """The unsigned big-endian integer of at most 52 bits that starts at a bit position."""
    end = position + width
    window = 0
    for index in range(position >> 3, (end + 7) >> 3):
        window = (window << 8) | int(data[index])
    return (window >> (-end & 7)) & ((1 << width) - 1)


@njit(cache=True, boundscheck=True, inline="always")
def end_pass(passes_left: NDArray[np.int64], depth: int, index: int, loop_index: int) -> tuple[int, int]:
    """Count one pass of the innermost loop, which ends at `index`, and return the next instruction and its depth."""
    passes_left[depth] -= 1
    if passes_left[depth] > 0:
        return loop_index + 1, depth
    return index + 1, depth - 1


@njit(cache=True, boundscheck=True)
def read_text(data: NDArray[np.uint8], starts: NDArray[np.float64], length: int) -> NDArray[np.uint8]:
    """A row of characters from each bit position, or of zeros if it lies outside the data."""
    text = np.zeros((starts.size, length), np.uint8)
    for row in range(starts.size):
        if 0 <= starts[row] <= 8 * (data.size - length):
            for column in range(length):
                text[row, column] = read_bits(data, int(starts[row]) + 8 * column, 8)
    return text


@njit(cache=True, boundscheck=True)
def _decode_reports(
    data: NDArray[np.uint8],
    reports: int,
    program: NDArray[np.void],
    counts_bytes: bool,
    instructions: NDArray[np.int32],
    values: NDArray[np.float64],
) -> tuple[NDArray[np.int64], int]:
    ends = np.empty(reports, np.int64)
    position = used = kept = problem = 0
    for _ in range(reports):
        limit = 8 * data.size
        # A report too long for its 16-bit length has a message to itself.
        framed = counts_bytes and position + 16 <= limit and not (reports == 1 and data.size > 0xFFFF)
        stated_end = position + 8 * read_bits(data, position, 16) if framed else limit
        end, filled = _decode_report(data, position, min(stated_end, limit), program, instructions, values, used)
        if framed and end != stated_end and end != _TOO_MANY_VALUES and stated_end <= limit:
            end = _WRONG_LENGTH
        elif framed and end >= 0 and stated_end > limit:
            end = _OUT_OF_BITS
        if end >= 0:
            position, used = end, filled
            ends[kept] = used
            kept += 1
            continue
        problem = problem or end
        if end != _WRONG_LENGTH or stated_end == position:
            break
        position = stated_end
    return ends[:kept], problem


@njit(cache=True, boundscheck=True)
def _decode_report(
    data: NDArray[np.uint8],
    position: int,
    limit: int,
    program: NDArray[np.void],
    instructions: NDArray[np.int32],
    values: NDArray[np.float64],
    used: int,
) -> tuple[int, int]:
    """The bit position after the report (negative for a problem), and how many values the output then holds."""
    passes_left = np.empty(MAX_NESTING + 1, np.int64)
    depth = index = 0
    while index < program.size:
        step = program[index]
        kind, width = step["kind"], step["width"]
        if kind == END_LOOP:
            index, depth = end_pass(passes_left, depth, index, step["jump"])
            continue
        if position + width > limit:
            return _OUT_OF_BITS, used
        if used >= values.size:
            return _TOO_MANY_VALUES, used
        instructions[used] = index
        stored = position if kind == TEXT else read_bits(data, position, width)
        if kind == TEXT:
            values[used] = stored
        elif kind == LOOP:
            values[used] = stored
            if stored == 0:
                index = step["jump"]
            else:
                depth += 1
                passes_left[depth] = stored
        elif width > 1 and stored == (1 << width) - 1:
            values[used] = np.nan
        else:
            values[used] = (stored + step["reference"]) / step["divisor"]
        position += width
        used += 1
        index += 1
    return position, used
