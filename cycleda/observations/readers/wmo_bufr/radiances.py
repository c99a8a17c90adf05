"""The reports of satellites' sounders, as in the templates 310008 to 310010 and 310061 and in NCEP's dumps."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.memory import release_after
from cycleda.observations.readers.base import Floats, Source, join_tables
from cycleda.observations.readers.sounders import count_spots, name_sensor_by_code
from cycleda.observations.readers.wmo_bufr import descriptors as d
from cycleda.observations.readers.wmo_bufr.identity import decode_times
from cycleda.observations.readers.wmo_bufr.reports import Reports
from cycleda.observations.satellite.rows import Spots

_SOUNDINGS, _RADIANCES = 3, 21  # categories of table A
# Code table 002048 -> the sensor, and what its channels in code table 002150 exceed its own numbers by.
_ATOVS = {0: ("hirs", 0), 1: ("msu", 20), 2: ("ssu", 24), 3: ("amsua", 27), 4: ("amsub", 42), 11: ("mhs", 42)}
_DECIMALS = 7  # ecCodes scales by multiplying, which leaves noise in the last digits


def _mask(width: int, *bits: int) -> int:
    """The bits of a flag table are counted from 1 at the most significant."""
    return sum(1 << (width - bit) for bit in bits)


_BAD_SCAN = {
    d.ATOVS_SCAN_STATUS: _mask(24, 1, 2, 4, 5),  # not to be used, out of sequence, no calibration, no location
    d.ATMS_SCAN_QUALITY: _mask(20, 14, 18, 19),  # out of sequence, or the antenna missed a calibration target
}
_BAD_CHANNEL = {
    d.ATOVS_CHANNEL_QUALITY: _mask(24, 1, 2, 3),  # no good view of the black body or of space, or no thermometer
    d.ATMS_CHANNEL_QUALITY: _mask(12, 3, 4, 6, 7),  # the moon in view, a gain error, too few samples of either target
}
_FIRST_CHANNEL_BIT, _FLAGGED_CHANNELS = _mask(24, 2), 20  # in ATOVS_SPOT_QUALITY, which has a bit for each


def holds_spots(reports: Reports) -> bool:
    """Tell whether each report is one sensor's field of view, with brightness temperatures by channel."""
    sensors = np.isin(reports.codes, (d.INSTRUMENT, d.ATOVS_SENSOR)).sum()
    has_channels = reports.has(*d.BRIGHTNESS_TEMPERATURE) and reports.has(*d.CHANNEL)
    return reports.category in (_SOUNDINGS, _RADIANCES) and sensors == 1 and has_channels


def take_radiance_rows(groups: list[Reports], source: Source) -> pd.DataFrame:
    """Remove from `groups` those that hold spots, and return their rows. Each is freed before the rows are made."""
    spots: list[Spots] = []
    for index in reversed(range(len(groups))):
        if holds_spots(groups[index]):
            spots[:0] = _read_spots(groups.pop(index))
    release_after(sum(one.values.size for one in spots))
    return join_tables([count_spots(source, one) for one in spots])


@np.errstate(invalid="ignore")
def _read_spots(reports: Reports) -> list[Spots]:
    """One for each sensor. A channel's elements follow its number."""

    def get(*codes: int) -> Floats:
        return np.round(reports.whole.get(*codes)[:, 0], _DECIMALS)

    starts = np.flatnonzero(np.isin(reports.codes, d.CHANNEL))
    ends = [*starts[1:], len(reports.codes)]

    def get_by_slot(*codes: int) -> Floats:
        found = np.full((len(reports.values), len(starts)), np.nan)
        for slot, (start, end) in enumerate(zip(starts, ends, strict=True)):
            for column in start + np.flatnonzero(np.isin(reports.codes[start:end], codes))[:1]:
                found[:, slot] = reports.values[:, column]
        return found

    values, channel = get_by_slot(*d.BRIGHTNESS_TEMPERATURE), get_by_slot(*d.CHANNEL).astype(np.float32)
    values.round(_DECIMALS, out=values)
    values[~(channel > 0) & (values == 0)] = np.nan  # some encoders fill the unused slots with zeros
    rejected = np.zeros(values.shape, bool)
    for code in filter(reports.has, _BAD_SCAN):
        rejected |= _has_bits(get(code), _BAD_SCAN[code])[:, None]
    for code in filter(reports.has, _BAD_CHANNEL):
        rejected |= _has_bits(get_by_slot(code), _BAD_CHANNEL[code])
    if reports.has(d.ATOVS_SPOT_QUALITY):
        bits = _FIRST_CHANNEL_BIT >> np.arange(min(len(starts), _FLAGGED_CHANNELS))
        rejected[:, : len(bits)] |= _has_bits(get(d.ATOVS_SPOT_QUALITY)[:, None], bits)
    where = [get(d.SATELLITE), get(*d.LATITUDE), get(*d.LONGITUDE), get(d.SATELLITE_ZENITH), get(d.SCAN_POSITION)]
    time, codes, spots = decode_times(reports)[:, 0], np.nan_to_num(get(d.INSTRUMENT, d.ATOVS_SENSOR), nan=-1), []
    for code in (distinct := np.unique(codes).astype(int).tolist()):
        sensor = _ATOVS.get(code, ("", 0))[0] if reports.has(d.ATOVS_SENSOR) else name_sensor_by_code(code)
        offset = dict(_ATOVS.values()).get(sensor, 0) if reports.has(d.ATOVS_CHANNEL) else 0
        own = codes == code if len(distinct) > 1 else slice(None)
        satellite, latitude, longitude, zenith, position = (column[own] for column in where)
        place = time[own], satellite, latitude, longitude, zenith, position
        spots.append(Spots(sensor, values[own], channel[own] - offset, *place, rejected[own]))
    return spots


def _has_bits(flags: Floats, mask: int | NDArray[np.int64]) -> NDArray[np.bool_]:
    return np.nan_to_num(flags).astype(np.int32) & mask != 0
