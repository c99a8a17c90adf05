"""DART observation sequences (obs_seq), text and binary."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.readers.base import Source, pluralise, station_pressure
from cycleda.observations.readers.fixed_width import head
from cycleda.observations.readers.obs_seq.binary import detect_byte_order, parse_binary
from cycleda.observations.readers.obs_seq.kinds import interpret_type
from cycleda.observations.readers.obs_seq.sequence import EPOCH, HEIGHT, MISSING, PRESSURE, SURFACE, UNDEFINED, Sequence
from cycleda.observations.readers.obs_seq.text import parse_text
from cycleda.observations.table import OK, PROVIDER, empty_table, make_table

MAX_MEMBERS = 1000

_WORST_USABLE_MARK = 3  # DART's default threshold for incoming marks
_FAILED_INCOMING_MARK = 6  # among DART's own outcomes


def recognises(data: bytes) -> bool:
    """Tell whether a file starts as an obs_seq does, in text or binary."""
    return detect_byte_order(data) is not None or re.match(r"\s*obs_sequence *\n", head(data, 400)) is not None


def read(source: Source) -> pd.DataFrame:
    """Read the observations. DART's type, its outcome and the prior members become further columns."""
    order = detect_byte_order(source.data)
    with np.errstate(all="ignore"):
        sequence = parse_binary(source, order) if order else parse_text(source)
        observed = _find_observed_copy(source, sequence.copies)
        return _build_table(source, sequence, observed) if sequence.observations else empty_table()


def _find_observed_copy(source: Source, names: list[str]) -> int:
    candidates = [index for index, name in enumerate(names) if not re.search("prior|posterior|truth", name.lower())]
    if not candidates:
        raise source.error("it gives places and times but no observed values. Use an obs_seq.out or obs_seq.final.")
    return next((index for index in candidates if "obs" in names[index].lower()), candidates[0])


def _build_table(source: Source, sequence: Sequence, observed: int) -> pd.DataFrame:
    observations = sequence.observations
    data = _mask_missing(np.stack([observation.values for observation in observations]))
    longitude, latitude, level, vertical = _mask_missing(
        np.array([observation.location for observation in observations])
    ).T
    # A negative kind observes one element of the model's state.
    names = [sequence.kinds.get(o.kind, "RAW_STATE_VARIABLE" if o.kind < 0 else "UNDEFINED") for o in observations]
    which, distinct = pd.factorize(np.array(names, dtype=object))
    platform, variable, factor = (
        np.array(part, dtype=object)[which] for part in zip(*map(interpret_type, distinct), strict=True)
    )
    factor = factor.astype(float)
    is_column = (vertical == UNDEFINED) & (platform == "gpspw")
    height = np.where((vertical == HEIGHT) | (vertical == SURFACE) | is_column, level, np.nan)
    values = np.column_stack([data[:, observed], _collect_priors(source, sequence, data)]) * factor[:, None]
    altimeter = (variable == "altimeter") & ~np.isnan(height)
    values[altimeter] = station_pressure(values[altimeter], height[altimeter, None])
    variable[altimeter] = "ps"

    marks = dict(zip(sequence.marks, data[:, len(sequence.copies) :].T, strict=True))
    outcome = next((marks.pop(name) for name in list(marks) if "dart quality control" in name.lower()), None)
    incoming = next(iter(marks.values()), np.zeros(len(data)))
    rejected = incoming > _WORST_USABLE_MARK if outcome is None else outcome == _FAILED_INCOMING_MARK
    variance = np.array([observation.variance for observation in observations])
    seconds = np.array([observation.seconds for observation in observations], dtype="timedelta64[s]")
    table = make_table(
        time=np.datetime64(EPOCH, "s") + seconds,
        latitude=np.round(np.degrees(latitude), 10),
        longitude=np.round(np.degrees(longitude), 10),
        pressure=np.where(vertical == PRESSURE, level, np.nan),
        height=height,
        platform=platform,
        variable=variable,
        value=values[:, 0],
        error=np.where(variance > 0, np.sqrt(variance) * factor, np.nan),
        flag=np.where(rejected, PROVIDER, OK),
        dart_type=names,
        **({} if outcome is None else {"dart_qc": outcome}),
    )
    members = pd.DataFrame(values[:, 1:], columns=[f"hofx_{member:03d}" for member in range(1, values.shape[1])])
    table = pd.concat([table, members], axis=1)[~np.isnan(values[:, 0])].reset_index(drop=True)
    source.accounts.count("observations", len(observations), len(table))
    source.accounts.explain("observations", "that have no value", np.count_nonzero(np.isnan(values[:, 0])))
    used = [name for index, name in enumerate(sequence.copies) if index == observed or _is_prior_member(name)]
    copies, used = ([" ".join(name.split()) for name in names] for names in (sequence.copies, used))
    source.accounts.count_names("copies", copies, used, "besides the observation and the prior members")
    if unplaced := int(np.count_nonzero(~np.isin(vertical, (UNDEFINED, SURFACE, PRESSURE, HEIGHT)))):
        source.warn(f"the level of {pluralise(unplaced, 'value')} is neither a pressure nor a height, and is left out.")
    return table


def _is_prior_member(copy: str) -> bool:
    return copy.lower().startswith("prior ensemble member")


def _collect_priors(source: Source, sequence: Sequence, data: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each member's model equivalent: the prior copies or, without them, the values attached to an observation."""
    members = [index for index, name in enumerate(sequence.copies) if _is_prior_member(name)]
    if members:
        return data[:, members]
    external = {row: o.external for row, o in enumerate(sequence.observations) if o.external is not None}
    size = max(map(len, external.values()), default=0)
    if size > MAX_MEMBERS:
        raise source.error(f"an observation has over {MAX_MEMBERS} external model equivalents. Keep fewer members.")
    priors = np.full((len(data), size), np.nan)
    for row, values in external.items():
        priors[row, : len(values)] = values
    return _mask_missing(priors)


def _mask_missing(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(values == MISSING, np.nan, values)
