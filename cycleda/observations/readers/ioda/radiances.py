"""From IODA's brightness temperatures to the spots of a sensor."""

import re

import numpy as np
import pandas as pd

from cycleda.observations.readers.base import Floats, first_known, keep_where
from cycleda.observations.readers.ioda.groups import Groups, broadcast_like, channel_numbers, is_channel
from cycleda.observations.readers.netcdf_file import Variable, unit_conversion
from cycleda.observations.readers.sounders import count_spots, name_sensor_by_code, number_satellite
from cycleda.observations.satellite.names import normalise_sensor_name
from cycleda.observations.satellite.rows import Spots
from cycleda.observations.table import empty_table

_NAME = "brightnesstemperature"
_UNSET = 1e9  # some converters write this, or a large negative number, and do not declare it as missing
_JPSS, _ATMS_CHANNELS = (224, 225, 226), 22  # nothing else on these satellites has that many channels


@np.errstate(invalid="ignore")
def take_radiance_rows(groups: Groups) -> pd.DataFrame:
    """Remove the brightness temperatures from `groups`, and return their rows.

    They stay if the file has an ensemble's equivalents, which then take the place of our operator.
    """
    observed = groups.variables["ObsValue"]
    channels = _find_channels(groups) if len(groups.members) < 2 else {}
    if not channels:
        return empty_table()
    first = observed[next(iter(channels))]
    location = next(name for name in first.dimensions if not is_channel(name))
    like = Variable("", (location,), np.empty(first.values.shape[first.dimensions.index(location)]), {})

    def read_by_channel(*names: str) -> Floats:
        """[spot, channel], from the first of these groups that has them."""
        parts = []
        for name, numbers in channels.items():
            found, own = groups.find(names, name), observed[name]
            if found is None:
                parts.append(np.broadcast_to(np.nan, (like.values.size, len(numbers))))
            else:
                values = broadcast_like(found, own).reshape(own.values.shape)
                parts.append(np.moveaxis(values, own.dimensions.index(location), 0).reshape(-1, len(numbers)))
        joined = parts[0] if len(parts) == 1 else np.hstack(parts)
        return keep_where(np.abs(joined) < _UNSET, joined)

    def read_by_spot(*keys: str) -> Floats:
        values = broadcast_like(groups.find(("MetaData",), *keys), like)
        return keep_where(np.abs(values) < _UNSET, values)

    if not all(groups.find(("MetaData",), name) for name in ("latitude", "longitude")):
        raise groups.source.error("this IODA file has no latitude or longitude in MetaData. Add them.")
    scale, offset = unit_conversion(first, "t", groups.source)
    rejected = first_known(read_by_channel("EffectiveQC0", "EffectiveQC"), read_by_channel("PreQC")) > 0
    errors = None
    for names in (("ObsError",), ("EffectiveError0", "EffectiveError")):
        if any(groups.find(names, name) for name in channels) and ((stated := read_by_channel(*names)) > 0).any():
            errors = np.where(stated > 0, scale * stated, np.nan if errors is None else errors)
    zenith = groups.find(("MetaData",), "sensorzenithangle")
    to_degrees = unit_conversion(zenith, "wind_direction", groups.source)[0] if zenith else 1
    named = (number_satellite(groups.attributes.get(name, "")) for name in ("platform", "satellite"))
    satellite = first_known(read_by_spot("satelliteidentifier", "satelliteid"), *named)
    numbers = np.concatenate(list(channels.values()))
    spots = Spots(
        _name_sensor(groups, read_by_spot("satelliteinstrument", "instrumentidentifier"), satellite, len(numbers)),
        scale * read_by_channel("ObsValue") + offset,
        numbers,
        broadcast_like(groups.time, like, np.datetime64("NaT", "ms")),
        satellite,
        read_by_spot("latitude"),
        read_by_spot("longitude"),
        to_degrees * read_by_spot("sensorzenithangle"),
        read_by_spot("sensorscanposition", "scanposition", "fieldofviewnumber"),
        rejected,
        errors,
    )
    for group in groups.variables.values():  # frees them before the rows are made
        for name in channels:
            group.pop(name, None)
    return count_spots(groups.source, spots)


def _find_channels(groups: Groups) -> dict[str, Floats]:
    """Each variable of ObsValue with its channels: one with all, or in the earlier versions one for each."""
    observed = {name: variable for name, variable in groups.variables["ObsValue"].items() if not variable.is_text}
    if (whole := observed.get(_NAME)) and sorted(map(is_channel, whole.dimensions)) == [False, True]:
        return {_NAME: channel_numbers(groups, whole)} if whole.values.size else {}
    numbered = {int(found[1]): name for name in observed if (found := re.fullmatch(_NAME + r"(\d{1,5})", name))}
    shapes = {observed[name].dimensions for name in numbered.values()}
    if len(shapes) != 1 or list(map(is_channel, shapes.pop())) != [False]:
        return {}
    return {numbered[number]: np.array([float(number)]) for number in sorted(numbered)}


def _name_sensor(groups: Groups, codes: Floats, satellite: Floats, channels: int) -> str:
    stated = groups.attributes.get("sensor", "").strip()
    if re.fullmatch(r"\d{1,4}", stated):
        return name_sensor_by_code(int(stated))
    if stated:
        return normalise_sensor_name(stated)
    if len(distinct := np.unique(codes[np.isfinite(codes)])) == 1:
        return name_sensor_by_code(int(distinct[0]))
    is_atms = channels == _ATMS_CHANNELS and np.isin(satellite, _JPSS).all() and not groups.source.options.sensor
    return "atms" if is_atms else ""
