"""An IODA file's groups, and the metadata that place its values."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.netcdf_file import Variable, decode_times, read_netcdf

_GROUPS = r"(MetaData|VarMetaData|Obs(Value|Error|Type)|PreQC|QualityMarker|Effective(QC|Error)0?|hofx0?(_\d+)?)"
_PATHS = rf"{_GROUPS}/[^/]+|[^/]+@{_GROUPS}|Channel|nchans"
_STATIONS = (
    "stationidentification", "stationid", "stationicao", "aircraftidentifier", "aircrafttailnumber",
    "aircraftflightnumber", "satelliteidentifier", "satelliteid", "occultingsatid",
)  # fmt: skip
_OFFSETS = ("timeoffset", "obstimeminuscycletime", "time")


def normalise_name(name: str) -> str:
    """Return a name in the form by which variables are looked up.

    Version 3 writes airTemperature where earlier versions write air_temperature.
    """
    return name.replace("_", "").lower()


@dataclass(frozen=True)
class Groups:
    """The variables of an IODA file, with the names of its dimensions and its global attributes."""

    variables: dict[str, dict[str, Variable]]
    """By group and normalised name. The root group is ''."""
    dimensions: frozenset[str]
    attributes: dict[str, str]
    source: Source
    listed: list[str]
    """The paths of all the file's variables."""
    used: set[str] = field(default_factory=set)
    """The paths of those that have been looked up."""

    def find(self, groups: tuple[str, ...], *keys: str, text: bool = False) -> Variable | None:
        """Return the first of these normalised names in the first group that has one. Text counts only if `text`."""
        found = (self.variables.get(group, {}).get(name) for group in groups for name in keys)
        first = next((variable for variable in found if variable and (text or not variable.is_text)), None)
        self.used.update([first.name] if first else [])
        return first

    @cached_property
    def members(self) -> list[str]:
        """The groups with the background's model equivalents. JEDI's ensemble filters write hofx0_1, hofx0_2, ..."""
        for pattern in (r"hofx0_\d+", r"hofx_\d+", "hofx0", "hofx"):
            if names := [name for name in self.variables if re.fullmatch(pattern, name)]:
                return sorted(names, key=lambda name: (len(name), name))
        return []

    @cached_property
    def time(self) -> Variable | None:
        """The time of each location or of the whole file, or None, with a warning, if there is no date."""
        if stated := self.find(("MetaData",), "datetime", text=True):
            return Variable(stated.name, stated.dimensions, decode_times(stated, self.source), {})
        offsets = self.find(("MetaData",), *_OFFSETS)
        origin = self._stated_origin() or self.source.options.reference_time
        if offsets and (origin or " since " in offsets.units.lower()):
            return Variable(offsets.name, offsets.dimensions, decode_times(offsets, self.source, origin), {})
        if origin:
            return Variable("time", (), np.asarray(pd.Timestamp(origin).to_datetime64()), {})
        problem = "its reports have no date. Set 'reference_time' to the time of the cycle."
        if self.source.options.strict:
            raise self.source.error(problem)
        self.source.warn(problem)
        return None

    def _stated_origin(self) -> pd.Timestamp | None:
        stated = self.attributes.get("datetimeReference") or self.attributes.get("date_time", "")
        time = pd.to_datetime(stated, format="%Y%m%d%H" if stated.isdigit() else "ISO8601", utc=True, errors="coerce")
        return None if pd.isna(time) else time

    def stations(self) -> Variable | None:
        """Return the station identifiers as text, or None if the file has none."""
        found = self.find(("MetaData",), *_STATIONS, text=True)
        if found is None or found.is_text:
            return found
        texts = np.where(np.isfinite(found.values), np.char.mod("%.0f", found.values), "")
        return Variable(found.name, found.dimensions, texts, {})


def read_groups(source: Source) -> Groups:
    """Read the groups that cycleda uses, or raise InputError if the file is damaged or has no ObsValue."""
    variables, attributes, listed = read_netcdf(source, _PATHS)
    groups: dict[str, dict[str, Variable]] = defaultdict(dict)
    for path, variable in variables.items():
        group, name = split_path(path)
        groups[group][normalise_name(name)] = _squeeze(variable)
    if "ObsValue" not in groups:
        raise source.error("this IODA file has no ObsValue group. Use the file of observations, not of GeoVaLs.")
    dimensions = frozenset(name for variable in variables.values() for name in variable.dimensions)
    return Groups(dict(groups), dimensions, attributes, source, listed)


def split_path(path: str) -> tuple[str, str]:
    """Return the group and the name in group/name or name@group."""
    if "@" in path:
        name, _, group = path.rpartition("@")
    else:
        group, _, name = path.rpartition("/")
    return group, name


def is_channel(dimension: str) -> bool:
    """Tell whether a dimension counts an instrument's channels."""
    return dimension in ("Channel", "nchans")


def _squeeze(variable: Variable) -> Variable:
    """After the location, drop dimensions of one entry, and keep only the newest of a stack of PrepBUFR events."""
    index: list[Any] = [
        0 if axis and size and not is_channel(name) and (size == 1 or "Event" in name) else slice(None)
        for axis, (name, size) in enumerate(zip(variable.dimensions, variable.values.shape, strict=True))
    ]
    dimensions = tuple(name for name, kept in zip(variable.dimensions, index, strict=True) if kept != 0)
    return Variable(variable.name, dimensions, np.asarray(variable.values[tuple(index)]), variable.attributes)


def broadcast_like(variable: Variable | None, like: Variable, absent: Any = np.nan) -> NDArray[Any]:
    """Return one entry for each value of `like`, flattened, or `absent` if the dimensions do not fit."""
    shape = like.values.shape
    if variable is not None:
        sizes = dict(zip(variable.dimensions, variable.values.shape, strict=True))
        shared = [(name, size) for name, size in zip(like.dimensions, shape, strict=True) if name in sizes]
        if shared == list(zip(variable.dimensions, variable.values.shape, strict=True)):
            return np.broadcast_to(
                variable.values.reshape([sizes.get(name, 1) for name in like.dimensions]), shape
            ).ravel()
    return np.full(like.values.size, absent)
