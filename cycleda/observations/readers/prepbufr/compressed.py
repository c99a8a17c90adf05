"""Compressed messages, in which each element has one least value and then an increment for every report."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from cycleda.observations.readers.prepbufr.decoder import MAX_VALUES, Decoded, end_pass, read_bits
from cycleda.observations.readers.prepbufr.program import END_LOOP, LOOP, MAX_NESTING, MAX_NUMBER_BITS, TEXT, Program

_WIDTH_BITS = 6  # which give the width of an element's increments
_PROBLEMS = {
    -1: "the reports run past the end of the data",
    -2: f"the message holds more than the limit of {MAX_VALUES} values",
    -3: "the increments of a compressed element are too wide, or a replication count varies",
}


def decode_compressed(data: NDArray[np.uint8], reports: int, program: Program) -> Decoded:
    """Decode as `decode` does. The reports are interleaved, so a fault loses them all."""
    capacity = min(8 * data.size // _WIDTH_BITS + 1, MAX_VALUES // reports)
    instructions, values = np.empty(capacity, np.int32), np.empty((capacity, reports))
    used = _decode_elements(data, program.instructions, instructions, values)
    if used < 0:
        return Decoded(instructions[:0], np.empty(0), np.empty(0, np.int64), _PROBLEMS[used])
    return Decoded(np.tile(instructions[:used], reports), values[:used].T.ravel(), used * np.arange(1, reports + 1), "")


@njit(cache=True, boundscheck=True)
def _decode_elements(
    data: NDArray[np.uint8], program: NDArray[np.void], instructions: NDArray[np.int32], values: NDArray[np.float64]
) -> int:
    """Fill values[element, report], and return the number of elements or a key of `_PROBLEMS`."""
    passes_left, reports = np.empty(MAX_NESTING + 1, np.int64), values.shape[1]
    depth = index = used = position = 0
    while index < program.size:
        step = program[index]
        kind, width = step["kind"], step["width"]
        if kind == END_LOOP:
            index, depth = end_pass(passes_left, depth, index, step["jump"])
            continue
        first = position + width + _WIDTH_BITS
        if first > 8 * data.size:
            return -1
        extra = read_bits(data, position + width, _WIDTH_BITS) * (8 if kind == TEXT else 1)  # a text's is in bytes
        if first + reports * extra > 8 * data.size:
            return -1
        if used >= len(values):
            return -2
        if kind != TEXT and extra > (0 if kind == LOOP else MAX_NUMBER_BITS):
            return -3
        instructions[used] = index
        least = 0 if kind == TEXT else read_bits(data, position, width)
        for report in range(reports):
            if kind == TEXT:
                values[used, report] = first + report * extra if extra else position
                continue
            increment = read_bits(data, first + report * extra, extra) if extra else 0
            missing = increment == (1 << extra) - 1 if extra else least == (1 << width) - 1
            if missing and width > 1 and kind != LOOP:
                values[used, report] = np.nan
            else:
                values[used, report] = (least + increment + step["reference"]) / step["divisor"]
        if kind == LOOP and least == 0:
            index = step["jump"]
        elif kind == LOOP:
            depth += 1
            passes_left[depth] = least
        position, used, index = first + reports * extra, used + 1, index + 1
    return used
