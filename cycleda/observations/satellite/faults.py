"""Naming the instruments and channels that were meant to be assimilated and could not be."""

from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from cycleda.observations.satellite.rows import VARIABLE, group_channels, is_radiance
from cycleda.observations.satellite.sensor import SENSORS
from cycleda.observations.settings import ObservationSettings


def describe_unasked(count: int) -> str:
    """Say that some brightness temperatures were given to an experiment that does not ask for them."""
    return f"{count:,} brightness temperatures are not used. Set observations.radiances to {{}} to use them."


def describe_faults(table: pd.DataFrame, settings: ObservationSettings) -> list[str]:
    """Return a warning for each instrument and fault in a table with its final flags, such as the feedback."""
    if (table := table[is_radiance(table)]).empty:
        return []
    if settings.radiances is None:
        return [describe_unasked(len(table))] if settings.wants(VARIABLE) else []
    causes = {
        "unknown_sensor": f"there is no operator for this sensor, only for {', '.join(SENSORS.names())}",
        "unknown_channel": "the sensor has no such channel",
        "geometry": "their zenith angle or scan position is absent or impossible",
        "no_operator": "the model lacks t, q or ps, or the table lacks one of the columns of radiances",
        "dead_channel": "they are stuck at one value",
        "model_top": "the model's top is too low for them. Leave them out of observations.radiances.channels, or raise "
        "max_share_above_top",
    }
    counts, channels = Counter[tuple[str, str]](), defaultdict(list)
    flags = table["flag"].to_numpy()
    for key, rows in group_channels(table):
        found = Counter(flags[rows].tolist())
        role = settings.radiances.find_role(*key) if key.find_sensor() else None
        if role == "dead":
            continue
        if role != "used" or found.keys() & {"assimilated", "ok"}:  # the top may reject the slant views alone
            del found["model_top"]
        for flag in found.keys() & causes.keys():
            counts[key.instrument, flag] += found[flag]
            channels[key.instrument, flag].append(key.channel)
    return [
        f"{instrument or 'an unnamed sensor'}: {count:,} values of {_list_channels(channels[instrument, flag])} "
        f"are not used: {causes[flag]}."
        for (instrument, flag), count in sorted(counts.items())
    ]


def _list_channels(numbers: list[int]) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    listed = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0] or "without a number") for run in runs[:8]]
    return f"channel{'s' * (len(numbers) > 1)} {', '.join(listed)}{', ...' * (len(runs) > 8)}"
