"""Radar volumes in the formats ODIM, CfRadial 1 and NEXRAD Level II."""

import re
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cycleda.base.errors import did_you_mean
from cycleda.base.isolation import run_isolated
from cycleda.base.times import parse_time
from cycleda.observations.radar.volume import Sweep, Volume
from cycleda.observations.readers.base import Source, join_tables
from cycleda.observations.readers.netcdf_file import Variable, is_netcdf, parse_time_unit

_WORKER = Path(__file__).with_name("worker.py")
_SAME_VOLUME_SECONDS = 30


@dataclass(frozen=True)
class VolumeReader:
    """The reader of one of the formats odim, cfradial and nexrad."""

    format: str

    def recognises(self, data: bytes) -> bool:
        """Tell from its signature or from names in it whether a file is in this format."""
        if self.format == "nexrad":
            return data.startswith((b"AR2V", b"ARCHIVE2"))
        if not is_netcdf(data):
            return False
        if b"sweep_start_ray_index" in data:
            return self.format == "cfradial"
        # Some services leave out the attribute Conventions, and then ODIM's own names tell.
        return self.format == "odim" and (
            b"ODIM_H5" in data or (b"dataset1" in data and (b"H5rad" in data or b"elangle" in data))
        )

    def read(self, source: Source) -> pd.DataFrame:
        """Read a file as a whole volume, and process it into rows."""
        return merge_volumes_to_rows([(source, self.volume(source))])

    def volume(self, source: Source) -> Volume:
        """Read the gates as the file has them, in a child process. The sweeps before any damage are kept.

        Raises:
            InputError: No sweep is usable, the time is not a date, or the sweeps need more than `max_megabytes`.
        """
        options = source.options.radar
        given = {"reflectivity": options.reflectivity_field, "velocity": options.velocity_field}
        said: dict[str, list[Any]] = defaultdict(list)
        size = 0
        with closing(run_isolated(_WORKER, {"format": self.format, "data": source.data, "fields": given})) as stream:
            for word, content in stream:
                said[word].append(content)
                size += content["values"].nbytes if word == "sweep" else 0
                if size > 1e6 * source.options.max_megabytes:
                    raise source.error("its sweeps need more than 'max_megabytes'. Raise that, or split the file.")
        used = {sweep.pop("field") for sweep in said["sweep"]}
        sweeps = [Sweep(**sweep) for sweep in said["sweep"]]
        if "done" not in said:
            cause = (said["failed"] or ["the library crashed, or ran out of time or memory"])[0]
            if not sweeps:
                raise source.error(f"this {self.format} file is damaged or cut off ({cause}). Replace it.")
            source.damaged(f"sweep {len(said['fields']) + 1}", f"the volume is unreadable from here ({cause})", 0)
        for place in said["damaged"]:
            source.damaged(place, "the volume is cut off", 0)
        if said["skipped"] and not said["fields"]:
            raise source.error(f"{said['skipped'][0]}. Only sweeps in azimuth from a fixed site can be used.")
        if said["skipped"]:
            source.warn(f"left out {len(said['skipped'])} of its sweeps, since {said['skipped'][0]}.")
        fields = sorted({name for names in said["fields"] for name in names})
        for quantity, name in given.items():
            if name and name.lower() not in map(str.lower, fields):
                source.warn(f"radar.{quantity}_field: it has no field '{name}'. {did_you_mean(name, fields)}")
        source.accounts.count_names("fields", fields, used, "besides one reflectivity, velocity and correlation")
        name, time, *site = said["volume"][0]
        time = time if isinstance(time, str) else _decode_time(time[0], time[1], source)
        try:
            return Volume(name, parse_time(time), (site[0], site[1], site[2]), tuple(sweeps), tuple(fields))
        except ValueError:
            raise source.error(f"its time, '{time[:40]}', is not a date. Replace the file.") from None


def merge_volumes_to_rows(parts: list[tuple[Source, Volume]]) -> pd.DataFrame:
    """Process the parts of radar volumes into one observation table.

    Files of one site and time are one volume, whether each holds a quantity or a sweep.
    """
    from cycleda.observations.radar.processing import select_usable_sweeps, superob_volume  # scipy is slow to import

    wholes: list[tuple[Source, Volume]] = []
    for source, part in sorted(parts, key=lambda one: (one[1].time, one[0].name)):
        for index, (first, whole) in enumerate(wholes):
            if _belong_together(whole, part):
                fields = tuple(sorted({*whole.fields, *part.fields}))
                wholes[index] = first, replace(whole, sweeps=whole.sweeps + part.sweeps, fields=fields)
                break
        else:
            wholes.append((source, part))
    for source, volume in wholes:
        usable = select_usable_sweeps(volume, source.options.radar)
        lost = len(volume.sweeps) - len(usable)
        source.accounts.count("sweeps", len(volume.sweeps), len(usable))
        source.accounts.explain("sweeps", "that are too steep, or have no gates within radar.range_km", lost)
    return join_tables([superob_volume(volume, source.options.radar, source.warn) for source, volume in wholes])


def _decode_time(offset: float, attributes: dict[str, str], source: Source) -> str:
    """CfRadial's time as ISO text, cut to the second."""
    variable = Variable("time", (), np.asarray(offset), attributes)
    if not re.search(r"\d", variable.units):
        raise source.error(f"its times, in '{variable.units}', have no date. Use 'seconds since DATE'.")
    seconds_in_unit, origin = parse_time_unit(variable, source)
    if not abs(seconds := offset * seconds_in_unit) < 1e11:
        return str(offset)
    return str((origin + np.timedelta64(round(1e6 * seconds), "us")).astype("M8[s]"))


def _belong_together(one: Volume, other: Volume) -> bool:
    close = abs((one.time - other.time).total_seconds()) <= _SAME_VOLUME_SECONDS
    placed = np.isfinite(one.site[0])
    return close and bool(np.allclose(one.site[:2], other.site[:2], 0, 1e-3) if placed else one.name == other.name)


ODIM, CFRADIAL, NEXRAD = map(VolumeReader, ("odim", "cfradial", "nexrad"))
