"""Brightness temperatures in the observation table.

Each row is one channel of one spot. Beside the usual columns it has `satellite` (the WMO's number), `sensor` (a name),
`channel` and `scan_position` (both from 1), and `zenith` (degrees). Its station is the instrument, as in amsua-223.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cycleda.grids.base import Floats
from cycleda.observations.rows import Index, Labels, Mask, split
from cycleda.observations.satellite.sensor import SENSORS, Sensor
from cycleda.observations.satellite.settings import name_instrument
from cycleda.observations.table import OK, PROVIDER, make_table

VARIABLE, PLATFORM = "brightness_temperature", "radiance"
COLUMNS = ("satellite", "sensor", "channel", "zenith", "scan_position")
PASSIVE = "passive"


class ChannelKey(NamedTuple):
    """One channel of one satellite's sensor. A number that is not known is 0."""

    sensor: str
    satellite: int
    channel: int

    @property
    def instrument(self) -> str:
        """The name of the satellite's sensor, as in amsua-223."""
        return name_instrument(self.sensor, self.satellite)

    def find_sensor(self) -> Sensor | None:
        """Return the sensor, or None if none of that name is registered."""
        return SENSORS[self.sensor] if self.sensor in SENSORS.names() else None


def build_radiance_rows(
    sensor: str,
    values: Floats,
    *,
    channel: ArrayLike,
    time: Any,
    satellite: ArrayLike,
    latitude: Floats,
    longitude: Floats,
    zenith: Floats,
    scan_position: Floats,
    rejected: ArrayLike = False,
) -> pd.DataFrame:
    """Turn one sensor's spots into rows, spot by spot. Arrays are [spot] unless they say otherwise.

    Args:
        sensor: Its name.
        values: K as [spot, slot]. A NaN makes no row.
        channel: The instrument's channel numbers, which broadcast to the values.
        time: UTC.
        satellite: The WMO's number, or NaN.
        latitude: Degrees north.
        longitude: Degrees east.
        zenith: Degrees. Its sign is dropped.
        scan_position: From 1.
        rejected: Which values their provider rejected. It broadcasts to them.
    """
    present = ~np.isnan(values)
    spot = np.nonzero(present)[0]
    satellite = np.broadcast_to(np.asarray(satellite, np.float32), len(values))
    codes, numbers = pd.factorize(np.nan_to_num(satellite))
    table = make_table(
        time=pd.DatetimeIndex(pd.to_datetime(time, utc=True))[spot],
        latitude=latitude[spot],
        longitude=longitude[spot],
        station=pd.array([name_instrument(sensor, number) for number in numbers], dtype="str").take(codes[spot]),
        platform=PLATFORM,
        variable=VARIABLE,
        value=values[present],
        flag=pd.array([OK, PROVIDER], dtype="str").take(
            np.broadcast_to(rejected, values.shape)[present].astype(np.intp)
        ),
    )
    return table.assign(
        satellite=satellite[spot],
        sensor=sensor,
        channel=np.broadcast_to(np.asarray(channel, np.float32), values.shape)[present],
        zenith=np.abs(zenith)[spot],
        scan_position=np.asarray(scan_position, np.float32)[spot],
    )


def is_radiance(table: pd.DataFrame) -> Mask:
    """Tell which rows of any table are brightness temperatures."""
    return (table["variable"] == VARIABLE).to_numpy(bool)


def read_numbers(table: pd.DataFrame, name: str) -> Floats:
    """Return a column as numbers, with NaN for other cells, or everywhere if the table lacks it."""
    return pd.to_numeric(table[name], errors="coerce").to_numpy(float) if name in table else np.full(len(table), np.nan)


def group_channels(table: pd.DataFrame) -> Iterator[tuple[ChannelKey, Index]]:
    """Yield each channel of a table of brightness temperatures, in order, with the positions of its rows."""
    sensors = Labels.of(table["sensor"]) if "sensor" in table else Labels(np.zeros(len(table), np.int32), [""])
    key, distinct = sensors.codes.astype(np.intp), []
    for name in ("satellite", "channel"):
        numbers = read_numbers(table, name)
        whole = (numbers > 0) & (numbers < 1e9) & (numbers == np.round(numbers))
        codes, found = pd.factorize(np.where(whole, numbers, 0), sort=True)
        key = key * len(found) + codes
        distinct.append(found)
    del numbers, whole, codes
    for rows in split(key):
        sensor, satellite, channel = np.unravel_index(key[rows[0]], (len(sensors.names), *map(len, distinct)))
        yield ChannelKey(sensors.names[sensor], int(distinct[0][satellite]), int(distinct[1][channel])), rows
