"""DART's observation sequence, as text."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cycleda.observations.readers.base import pluralise
from cycleda.observations.readers.obs_seq.kinds import WRITABLE, interpret_type
from cycleda.observations.readers.obs_seq.sequence import EPOCH, HEIGHT, MISSING, PRESSURE, SURFACE, UNDEFINED
from cycleda.observations.table import COLUMNS, OK, SURFACE_PLATFORMS
from cycleda.observations.writers.losses import Losses

_REJECTED = 15  # an incoming quality mark above any threshold in use


def encode_obs_seq(table: pd.DataFrame, losses: Losses) -> bytes:
    """Encode the observations in order of time, noting in `losses` what the format cannot hold.

    Columns hofx_001, ... become prior ensemble members, and flagged rows get a quality mark that DART rejects.
    """
    members = [name for name in table if re.fullmatch(r"hofx_\d+", name)]
    rows = losses.keep_located(table.reset_index(drop=True))
    given = rows["dart_type"].fillna("") if "dart_type" in rows else [""] * len(rows)
    described = list(zip(rows["platform"], rows["variable"], given, strict=True))
    types = {description: _choose_type_name(*description) for description in set(described)}
    rows = rows.assign(dart_type=pd.array([types[description] for description in described], dtype="str"))
    rows = losses.keep(rows, rows["dart_type"] != "", "of a platform and variable for which it has no plain type")
    others = [name for name in table if name not in (*COLUMNS, *members, "dart_type")]
    losses.note_columns(["station"] * bool(rows["station"].ne("").any()) + others)
    if unknown := int(rows["error"].isna().sum()):
        losses.notes.append(
            f"an unknown error ({pluralise(unknown, 'value')}; set their variances before DART uses them)"
        )
    rows = rows.sort_values("time", kind="stable")
    kinds = {name: number for number, name in enumerate(sorted(set(rows["dart_type"])), 1)}
    lines = [*_format_header(kinds, len(members), len(rows)), *_format_observations(rows, kinds, members)]
    return "".join(f"{line}\n" for line in lines).encode("ascii")


def _choose_type_name(platform: str, variable: str, given: str) -> str:
    """The type that a row was read with, if that still describes it and needs no lines of its own."""
    usual = WRITABLE.get(platform, {}).get(variable, "")
    is_plain = usual and re.fullmatch(r"[A-Z0-9_]{1,31}", given) and interpret_type(given) == (platform, variable, 1)
    return given if is_plain else usual


def _format_header(kinds: dict[str, int], members: int, count: int) -> Iterator[str]:
    yield from (" obs_sequence", "obs_type_definitions", f"{len(kinds):12d}")
    yield from (f"{number:12d} {name}" for name, number in kinds.items())
    yield f"  num_copies: {1 + members:12d}  num_qc: {1:12d}"
    yield f"  num_obs: {count:12d}  max_num_obs: {count:12d}"
    yield "observation"
    yield from (f"prior ensemble member {member:6d}" for member in range(1, members + 1))
    yield "Data QC"
    yield f"  first: {1 if count else -1:12d}  last: {count or -1:12d}"


def _format_observations(rows: pd.DataFrame, kinds: dict[str, int], members: list[str]) -> Iterator[str]:
    pressure, height = rows["pressure"].to_numpy(), rows["height"].to_numpy()
    at_ground = (rows["platform"].isin((*SURFACE_PLATFORMS, "gpspw")) | (rows["variable"] == "ps")).to_numpy()
    vertical = np.select(
        [at_ground, np.isfinite(pressure), np.isfinite(height)], [SURFACE, PRESSURE, HEIGHT], UNDEFINED
    )
    level = np.where(vertical == PRESSURE, pressure, height)
    times = rows["time"].dt.round("s").to_numpy("datetime64[s]")
    days, seconds = np.divmod((times - np.datetime64(EPOCH, "s")).astype(np.int64), 86400)
    longitude, latitude = np.radians(rows["longitude"].to_numpy() % 360), np.radians(rows["latitude"].to_numpy())
    copies = np.column_stack([rows[["value", *members]].to_numpy(float), np.where(rows["flag"] == OK, 0, _REJECTED)])
    copies, level, variance = (np.where(np.isfinite(a), a, MISSING) for a in (copies, level, rows["error"] ** 2))
    for row, name in enumerate(rows["dart_type"]):
        yield f" OBS {row + 1:12d}"
        yield from (f"   {value!r}" for value in copies[row].tolist())
        yield f"{row or -1:12d}{row + 2 if row + 1 < len(rows) else -1:12d}{-1:12d}"
        yield f"obdef\nloc3d\n {longitude[row]:25.17g} {latitude[row]:25.17g} {level[row]:25.17g} {vertical[row]:3d}"
        yield f"kind\n{kinds[name]:12d}\n{seconds[row]:6d} {days[row]:10d}\n   {float(variance[row])!r}"
