"""Brightness temperatures in the observation table.

Each row is one channel of one spot. Beside the usual columns it has `satellite` (the WMO's number), `sensor` (a name),
`channel` and `scan_position` (both from 1), and `zenith` (degrees). Its station is the instrument, as in amsua-223.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.observations.operators.precomputed import has_precomputed_hofx
from cycleda.observations.rows import Index, Labels, Mask, split
from cycleda.observations.satellite.names import name_instrument
from cycleda.observations.satellite.sensor import SENSORS, Sensor
from cycleda.observations.table import COLUMNS as USUAL_COLUMNS
from cycleda.observations.table import MISSING, OK, PROVIDER

VARIABLE, PLATFORM = "brightness_temperature", "radiance"
COLUMNS = ("satellite", "sensor", "channel", "zenith", "scan_position")
PASSIVE = "passive"
BLOCK_ROWS = 200_000  # that are worked on at a time, so that no step copies a large table
_RUN_ROWS, _MAX_RUNS = 65_536, 1000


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


class Spots(NamedTuple):
    """One sensor's fields of view, as a file gives them. Arrays are [spot] unless they say otherwise.

    Attributes:
        sensor: Its name, or empty text if that is not known.
        values: K, as [spot, slot]. A NaN makes no row.
        channel: The instrument's channel numbers, which broadcast to the values.
        time: UTC, as datetime64.
        satellite: The WMO's number, or NaN.
        latitude: Degrees north.
        longitude: Degrees east.
        zenith: Degrees. Its sign is dropped.
        scan_position: From 1.
        rejected: Which values their provider rejected. It broadcasts to them.
        errors: Their standard deviations in K, likewise, if the file has any.
    """

    sensor: str
    values: Floats
    channel: NDArray[Any]
    time: NDArray[np.datetime64]
    satellite: Floats
    latitude: Floats
    longitude: Floats
    zenith: Floats
    scan_position: Floats
    rejected: Mask | bool = False
    errors: Floats | None = None

    def to_rows(self) -> pd.DataFrame:
        """Return the observation table, spot by spot.

        A million spots make some 20 million rows, so the columns that are empty or constant share their memory.
        """
        present = ~np.isnan(self.values)
        counts = present.sum(axis=1)

        def by_spot(values: NDArray[Any], dtype: type = float) -> NDArray[Any]:
            return np.repeat(values.astype(dtype), counts)

        def by_value(values: Any, dtype: type = float) -> NDArray[Any]:
            return np.broadcast_to(np.asarray(values, dtype), present.shape)[present]

        value, east, satellite = by_value(self.values), self.longitude, np.nan_to_num(self.satellite)
        starts = np.flatnonzero(np.diff(satellite, prepend=-1))
        stations = [name_instrument(self.sensor, number) for number in satellite[starts].tolist()]
        flag = by_value(self.rejected, np.int8)
        flag[np.isinf(value)] = 2
        table = pd.DataFrame(
            {
                "time": pd.DatetimeIndex(self.time.astype("M8[us]"), tz="UTC").repeat(counts).array,
                "latitude": by_spot(self.latitude),
                "longitude": by_spot(np.where((east >= 180) & (east <= 360), east - 360, east)),
                "pressure": np.full(len(value), np.nan),
                "station": _repeat_texts(stations, np.add.reduceat(counts, starts).tolist() if len(starts) else []),
                "platform": _repeat_texts([PLATFORM], [len(value)]),
                "variable": _repeat_texts([VARIABLE], [len(value)]),
                "value": value,
                "flag": pd.array([OK, PROVIDER, MISSING], dtype="str").take(flag),
                "satellite": by_spot(self.satellite, np.float32),
                "sensor": _repeat_texts([self.sensor], [len(value)]),
                "channel": by_value(self.channel, np.float32),
                "zenith": by_spot(np.abs(self.zenith)),
                "scan_position": by_spot(self.scan_position, np.float32),
            },
            copy=False,
        )
        table.insert(USUAL_COLUMNS.index("height"), "height", table["pressure"])
        errors = table["pressure"] if self.errors is None else by_value(self.errors)
        table.insert(USUAL_COLUMNS.index("error"), "error", errors)
        return table


def _repeat_texts(texts: list[str], counts: list[int]) -> Any:
    """np.repeat for a column of text. Long runs are made of slices of one short array."""
    if len(texts) > _MAX_RUNS:
        return pd.array(texts, dtype="str").repeat(counts)
    longest = min(max(counts, default=0), _RUN_ROWS)
    runs = {text: pa.repeat(pa.scalar(text, pa.large_string()), longest) for text in set(texts)}
    chunks = [
        runs[text].slice(0, left)
        for text, count in zip(texts, counts, strict=True)
        for left in range(count, 0, -_RUN_ROWS)
    ]
    return pd.array(pa.chunked_array(chunks, pa.large_string()), dtype="str")


def is_radiance(table: pd.DataFrame) -> Mask:
    """Tell which rows of any table are brightness temperatures, but for those that come with their equivalents."""
    found = (table["variable"] == VARIABLE).to_numpy(bool)
    return found & ~has_precomputed_hofx(table) if found.any() else found


def read_numbers(table: pd.DataFrame, name: str) -> Floats:
    """Return a column as numbers, with NaN for other cells, or everywhere if the table lacks it."""
    if name not in table:
        return np.full(len(table), np.nan)
    column = table[name]
    return (column if column.dtype.kind == "f" else pd.to_numeric(column, errors="coerce")).to_numpy(float)


def group_channels(table: pd.DataFrame) -> Iterator[tuple[ChannelKey, Index]]:
    """Yield each channel of a table of brightness temperatures, in order, with the positions of its rows."""
    found: dict[ChannelKey, list[Index]] = defaultdict(list)
    for first in range(0, len(table), BLOCK_ROWS):
        block = table.iloc[first : first + BLOCK_ROWS]
        sensors = Labels.of(block["sensor"]) if "sensor" in block else Labels(np.zeros(len(block), np.int32), [""])
        key, distinct = sensors.codes.astype(np.intp), []
        for numbers in (read_numbers(block, name) for name in ("satellite", "channel")):
            whole = (numbers > 0) & (numbers < 1e9) & (numbers == np.round(numbers))
            codes, seen = pd.factorize(np.where(whole, numbers, 0))
            key = key * len(seen) + codes
            distinct.append(seen)
        for rows in split(key):
            sensor, satellite, channel = np.unravel_index(key[rows[0]], (len(sensors.names), *map(len, distinct)))
            name = ChannelKey(sensors.names[sensor], int(distinct[0][satellite]), int(distinct[1][channel]))
            found[name].append(first + rows)
    for name in sorted(found):
        yield name, np.concatenate(found.pop(name))
