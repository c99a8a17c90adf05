"""Unpacks messages with ecCodes, in a process of its own (see `base.isolation`).

Asking ecCodes for values key by key is slow, so each message gives all its numbers as one array, and the template is
replayed against the replication counts to learn which descriptor each number has.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import eccodes
import numpy as np
from numpy.typing import NDArray

_COUNTS = (31000, 31001, 31002, 31011, 31012)
_ASSOCIATED_FIELD, _ITS_MEANING = 999999, 31021
_NEW_REFERENCES, _END_OF_NEW_REFERENCES = 203, 203255
_QUALITY_SECTIONS = range(222000, 238000)

# A run of subsets with one layout: the descriptors, and values[subset, descriptor].
Run = tuple[NDArray[np.int32], NDArray[np.float64]]
# The descriptor of each value of a subset, and which of them are kept.
Layout = tuple[NDArray[np.int32], NDArray[np.bool_]]
Unpacked = tuple[list[Run], list[str], list[int]]


def serve(request: dict[str, Any]) -> Iterator[str | Unpacked]:
    """Unpack the `messages`, keeping the wanted `descriptors` and refusing one with over `max_values` values.

    Yields:
        For each message, its runs of subsets, its texts and the descriptors that have values, or else why it cannot
        be unpacked.
    """
    eccodes.codes_bufr_multi_element_constant_arrays_on()
    wanted = np.zeros(1_000_000, bool)
    wanted[[*request["descriptors"], _ASSOCIATED_FIELD, _ITS_MEANING]] = True
    lay_out = lru_cache(maxsize=32)(partial(_lay_out, wanted))
    for message in request["messages"]:
        try:
            yield _unpack(message, lay_out, request["max_values"])
        except (eccodes.CodesInternalError, ValueError, IndexError, MemoryError, RecursionError) as error:
            yield str(error) or type(error).__name__


def _unpack(message: bytes, lay_out: Callable[[tuple[int, ...]], Layout], max_values: int) -> Unpacked:
    handle = eccodes.codes_new_from_message(message)
    try:
        eccodes.codes_set_long(handle, "skipExtraKeyAttributes", 1)
        eccodes.codes_set_long(handle, "unpack", 1)
        if eccodes.codes_get_size(handle, "numericValues") > max_values:
            raise ValueError(f"it holds more than the limit of {max_values} values")
        values = eccodes.codes_get_double_array(handle, "numericValues")
        template = eccodes.codes_get_long_array(handle, "expandedDescriptors").tolist()
        subsets = eccodes.codes_get_long(handle, "numberOfSubsets")
        compressed = eccodes.codes_get_long(handle, "compressedData")
        texts = [text.strip() for text in eccodes.codes_get_string_array(handle, "stringValues")]
    finally:
        eccodes.codes_release(handle)
    values[values == eccodes.CODES_MISSING_DOUBLE] = np.nan
    runs, layouts, start = [], [], 0
    alike = subsets if compressed else 1
    for _ in range(subsets // alike):
        codes: list[int] = []
        _replay(template, values[start:], codes)
        end = start + alike * len(codes)
        if end > values.size:
            raise ValueError("it has fewer values than its template describes")
        every, keep = lay_out(tuple(codes))
        layouts.append(every)
        runs.append((every[keep], values[start:end].reshape(alike, len(codes))[:, keep]))
        start = end
    if start != values.size:
        raise ValueError("it has more values than its template describes")
    filled = ~np.isnan(values.reshape(alike, -1)).all(axis=0)
    return runs, texts, list(set(np.concatenate(layouts)[filled].tolist()))


def _replay(template: list[int], values: NDArray[np.float64], codes: list[int]) -> None:
    """Append the descriptor of each value of one subset. ecCodes leaves only delayed replications unexpanded."""
    index = 0
    while index < len(template):
        code = template[index]
        index += 1
        if code // 1000 == _NEW_REFERENCES:  # neither the operator nor the elements that it lists have values
            index = index if code % 1000 == 0 else template.index(_END_OF_NEW_REFERENCES, index) + 1
            continue
        # ecCodes counts the expanded descriptors in a replication's X, which can then spill over into F.
        if code < 100_000 or code % 1000 or index == len(template) or template[index] not in _COUNTS:
            codes.append(code)
            continue
        end = index + 1 + code // 1000 - 100
        body, times = template[index + 1 : end], int(values[len(codes)])
        codes.append(template[index])
        if len(codes) + times > values.size:
            raise ValueError("it has fewer values than its template describes")
        if any(inner in _COUNTS or inner // 1000 == _NEW_REFERENCES for inner in body):
            for _ in range(times):
                _replay(body, values, codes)
        else:
            codes += body * times
        index = end


def _lay_out(wanted: NDArray[np.bool_], descriptors: tuple[int, ...]) -> Layout:
    """Elements after a quality operator are statistics or substitutes, not observations."""
    codes = np.array(descriptors, np.int32)
    appended = np.maximum.accumulate((codes >= _QUALITY_SECTIONS.start) & (codes < _QUALITY_SECTIONS.stop))
    keep = wanted[codes] & ~appended
    keep[:-1] &= (codes[:-1] != _ASSOCIATED_FIELD) | keep[1:]
    return codes, keep
