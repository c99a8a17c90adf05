"""NCEP's dumps of satellite radiances, such as gdas.t00z.1bamua.tm00.bufr_d. They carry their own tables."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.readers.base import Floats, Source, pluralise
from cycleda.observations.readers.bufr_framing import find_first_message, has_ncep_layout, lists_ncep_radiances
from cycleda.observations.readers.wmo_bufr import descriptors as d
from cycleda.observations.readers.wmo_bufr.radiances import take_radiance_rows
from cycleda.observations.readers.wmo_bufr.reports import Reports

if TYPE_CHECKING:
    from cycleda.observations.readers.prepbufr.decoder import Decoded

_RADIANCES = 21  # the category of table A
_READ = {*d.SOUNDER, d.SATELLITE, *d.DATE_AND_TIME, *d.LATITUDE, *d.LONGITUDE}


def recognises(data: bytes) -> bool:
    """Tell whether a file starts with NCEP's tables, and they name a kind of message in the category of radiances."""
    message = find_first_message(data)
    return message is not None and has_ncep_layout(message) and lists_ncep_radiances(message)


def read(source: Source) -> pd.DataFrame:
    """Read the reports that are one sensor's spot, with a warning for the others. Their elements are the WMO's."""
    groups = _collect_reports(source)
    table = take_radiance_rows(groups, source)
    if unread := sum(len(reports.values) for reports in groups):
        source.warn(f"left out {pluralise(unread, 'report')}: they are not one sensor's brightness temperatures.")
        source.accounts.discard("reports", "of kinds that are not read", unread)
    return table


def _collect_reports(source: Source) -> list[Reports]:
    from cycleda.observations.readers.prepbufr.stream import data_messages  # numba is slow to import

    runs: dict[bytes, list[Floats]] = defaultdict(list)
    filled: dict[str, bool] = {}
    size = 0
    for message in data_messages(source):
        mnemonics = message.program.mnemonics
        known = {element.mnemonic: code for code, element in message.tables.elements.items() if code in _READ}
        codes = np.array([known.get(name, 0) for name in mnemonics], np.int32)
        for instructions, values in _split_into_runs(message.decoded):
            kept = codes[instructions] > 0
            runs[codes[instructions[kept]].tobytes()].append(values[:, kept])
            size += 8 * len(values) * (1 + int(kept.sum()))
            names = (mnemonics[index] for index in instructions[~np.isnan(values).all(axis=0)].tolist())
            filled |= {name: name in known for name in names if name}
        if size > 1e6 * source.options.max_megabytes:
            raise source.error("its values need more than 'max_megabytes'. Raise that, or split the file.")
    source.accounts.count_names("elements", filled, compress(filled, filled.values()), "that cycleda does not read")
    joined = [(np.frombuffer(codes, np.int32), np.concatenate(runs.pop(codes))) for codes in list(runs)]
    return [Reports(_RADIANCES, codes, np.arange(len(values)), values, texts=()) for codes, values in joined]


def _split_into_runs(decoded: "Decoded") -> Iterator[tuple[NDArray[np.int32], Floats]]:
    """The instructions and the values [report, instruction] of all the reports if they are alike, or else of each."""
    count, instructions = len(decoded.ends), decoded.instructions
    if count and np.array_equal(instructions, np.tile(first := instructions[: decoded.ends[0]], count)):
        yield first, decoded.values.reshape(count, -1)
        return
    for start, end in zip([0, *decoded.ends], decoded.ends, strict=False):
        yield instructions[start:end], decoded.values[None, start:end]
