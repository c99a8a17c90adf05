"""What the readers of brightness temperatures share: naming the instrument, and accounting for its spots."""

import re

import numpy as np
import pandas as pd

from cycleda.base.memory import release_after
from cycleda.observations.readers.base import Source, first_known, pluralise
from cycleda.observations.rows import Labels, Mask
from cycleda.observations.satellite.names import name_instrument, normalise_sensor_name
from cycleda.observations.satellite.rows import COLUMNS, PLATFORM, Spots, is_radiance, read_numbers
from cycleda.observations.satellite.sensor import SENSORS

# Their numbers in the WMO's code table 001007.
_SATELLITES = {"metopb": 3, "metopa": 4, "metopc": 5, "npp": 224, "snpp": 224, "aqua": 784} | {
    f"{prefix}{series}": number
    for series, number in {15: 206, 16: 207, 17: 208, 18: 209, 19: 223, 20: 225, 21: 226}.items()
    for prefix in ("n", "noaa")
}


def name_sensor_by_code(code: int) -> str:
    """Name the sensor with this number in the WMO's code table 002019. One that is not registered is wmoNUMBER."""
    return next((name for name in SENSORS.names() if SENSORS[name].code == code), f"wmo{code}" if code >= 0 else "")


def number_satellite(name: str) -> float:
    """Return the WMO's number of a satellite that is given by it or by a name such as n19 or Metop-B, or else NaN."""
    if re.fullmatch(r"\d{1,4}(\.0*)?", name := name.strip()):
        return float(name)
    return _SATELLITES.get(re.sub(r"[\W_]", "", name.lower()), np.nan)


def count_spots(source: Source, spots: Spots) -> pd.DataFrame:
    """Return the rows of some spots, with the reading options for what they lack, and account for the empty ones."""
    options = source.options
    spots = spots._replace(sensor=spots.sensor or options.sensor or "")
    if options.satellite:
        spots = spots._replace(satellite=first_known(spots.satellite, options.satellite))
    empty = int(np.isnan(spots.values).all(axis=1).sum())
    source.accounts.count("spots", len(spots.values), len(spots.values) - empty)
    source.accounts.explain("spots", "that hold no brightness temperature", empty)
    return spots.to_rows()


def complete_radiances(table: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Spell the instrument of a table's brightness temperatures as `Spots` does, and warn if it is not stated.

    This serves the formats that pass a user's own columns on, as CSV does.
    """
    if not (own := is_radiance(table)).any():
        return table
    if not set(COLUMNS) <= set(table) or not _is_plain(table, source):
        table = _name_instruments(table, own, source)
    for name, lacking in (("sensor", table["sensor"] == ""), ("satellite", table["satellite"].isna())):
        if count := int((lacking.to_numpy(bool) & own).sum()):
            fate = "are not used" if name == "sensor" else "share one bias with all others that name none"
            values = pluralise(count, "brightness temperature")
            source.warn(f"it names no {name} for {values}, which {fate}. Set '{name}'.")
    release_after(len(table))
    return table


def _is_plain(table: pd.DataFrame, source: Source) -> bool:
    """Whether nothing is to be filled in or spelled otherwise, as after `count_spots`."""
    sensors = table["sensor"].unique().tolist()
    return (
        all(isinstance(name, str) and name == normalise_sensor_name(name) for name in sensors)
        and not (source.options.sensor and "" in sensors)
        and table["satellite"].dtype == np.float32
        and not (source.options.satellite and table["satellite"].isna().any())
    )


def _name_instruments(table: pd.DataFrame, own: Mask, source: Source) -> pd.DataFrame:
    columns = {str(name).strip().lower(): name for name in table.columns}
    table = table.rename(columns={columns[name]: name for name in COLUMNS if name in columns and name not in table})
    table = table.assign(**{name: np.nan for name in COLUMNS if name not in table})
    sensors, satellites = (Labels.of(table[name].astype("str")) for name in ("sensor", "satellite"))
    sensor = sensors.map(lambda name: normalise_sensor_name(name) or source.options.sensor or "", object)
    satellite = first_known(satellites.map(number_satellite, float), source.options.satellite or np.nan)
    pairs, distinct = pd.factorize(pd.MultiIndex.from_arrays([sensor, np.nan_to_num(satellite)]))
    instrument = np.array([name_instrument(*pair) for pair in distinct], object)[pairs]
    return table.assign(
        sensor=table["sensor"].astype("str").mask(own, sensor),
        satellite=np.where(own, satellite, read_numbers(table, "satellite")),
        station=table["station"].mask(own & (table["station"] == ""), instrument),
        platform=table["platform"].mask(own & (table["platform"] == "unknown"), source.options.platform or PLATFORM),
    )
