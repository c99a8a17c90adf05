"""GRIB 1 and 2, through ecCodes. Nothing is written: the index of the messages stays in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cycleda.base.errors import InputError
from cycleda.gridded.grib_decoder import Keys, decode_keys
from cycleda.gridded.grib_framing import Spans, read_message, scan_fields
from cycleda.gridded.grib_grids import Scanning, read_scanning
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, WIND_COMPONENTS, Contents, Piece, combine_reads, convert_read
from cycleda.gridded.quantities import AT_GROUND, ATTRIBUTES, NEAR_GROUND, ON_LEVELS, SHORT_NAMES, find_si_conversion
from cycleda.grids.base import Floats

_PASCALS = {"isobaricInhPa": 100.0, "isobaricInPa": 1.0}
_SURFACES = ("surface", "meanSea", "heightAboveGround", "heightAboveSea", "entireAtmosphere", "atmosphereSingleLayer")
_OTHER_REDUCTIONS = ("mslet", "mslma")  # of pressure to sea level; they serve where the usual one is absent
_PLAIN_PRODUCTS = (None, 0, 1, 2, 8, 11, 12, 60, 61)  # GRIB 2 templates for values, not probabilities or percentiles
_KEYS = (
    "edition", "centre", "table2Version", "indicatorOfParameter", "shortName", "units", "md5GridSection",
    "productDefinitionTemplateNumber", "derivedForecast", "marsType", "number", "resolutionAndComponentFlags",
    "typeOfLevel", "level", "scaledValueOfFirstFixedSurface", "scaleFactorOfFirstFixedSurface", "NV", "pv",
    "dataDate", "dataTime", "validityDate", "validityTime", "stepType", "startMinute",
)  # fmt: skip


def read_grib(path: Path) -> Contents:
    """List the fields of a GRIB file from their headers. Values are decoded when a piece is read.

    Raises:
        InputError: The file is damaged, or has a grid or a unit that is not read.
    """
    contents, editions = Contents("GRIB"), set()
    scannings: dict[str, Scanning] = {}
    found: list[tuple[str, Piece]] = []
    with _reporting_damage(path):
        for spans in scan_fields(path):
            keys = decode_keys(content := read_message(path, spans), _KEYS)
            editions.add(keys["edition"])
            if (name := _identify_quantity(keys)) is None:
                contents.left_out.append(_describe_message(keys))
                continue
            if (digest := keys["md5GridSection"]) not in scannings:
                scannings[digest] = read_scanning(content, path)
            found.append((keys["shortName"], _make_piece(keys, name, path, spans, scannings[digest])))

    reductions = {short for short, piece in found if piece.name == "mslp"}
    chosen = min(reductions, key=lambda short: (short in _OTHER_REDUCTIONS, short), default=None)
    contents.left_out += sorted(reductions - {chosen})
    with_ps = {piece.time for short, piece in found if piece.name == "ps" and short != "lnsp"}
    z_levels = {piece.levels for _, piece in found if piece.name == "z" and piece.vertical == MODEL_LEVEL}
    for short, piece in found:
        if piece.name == "z" and piece.vertical == MODEL_LEVEL and z_levels == {(1.0,)} and short == "z":
            piece = replace(piece, name="orography", vertical=None, hybrid=())  # as ECMWF files it
        if (piece.name != "mslp" or short == chosen) and not (short == "lnsp" and piece.time in with_ps):
            contents.pieces.append(piece)
    contents.format = "GRIB " + " and ".join(map(str, sorted(editions)))
    return contents


def _describe_message(keys: Keys) -> str:
    """A centre's own parameters go by number, because ecCodes may give them another centre's names."""
    short, table = keys["shortName"], keys["table2Version"]
    if keys["edition"] == 1 and (short == "unknown" or (table >= 128 and keys["centre"] != "ecmf")):
        short = f"parameter {keys['indicatorOfParameter']} of table {table}"
    statistic = "" if (step := keys["stepType"]) == "instant" else f", {step}"
    return f"{short} ({keys['typeOfLevel']}{statistic})"


def _identify_quantity(keys: Keys) -> str | None:
    name, surface, level = SHORT_NAMES.get(keys["shortName"]), keys["typeOfLevel"], keys["level"]
    spread = keys["derivedForecast"] not in (None, 0, 1) or keys["marsType"] in ("es", "ses", "ep")
    if name is None or spread or keys["productDefinitionTemplateNumber"] not in _PLAIN_PRODUCTS:
        return None
    if keys["stepType"] not in (("instant", "accum") if name == "precip" else ("instant", "avg")):
        return None
    if name == "lnsp":
        return "ps"
    if name in (*ON_LEVELS, "td"):
        if surface == "hybrid" or surface in _PASCALS:
            return name if name in ON_LEVELS else None
        if surface == "heightAboveGround":
            return NEAR_GROUND.get(level, {}).get(name)
        name = AT_GROUND.get(name) if surface == "surface" else "mslp" if (name, surface) == ("p", "meanSea") else None
    return name if surface in _SURFACES else None


def _make_piece(keys: Keys, name: str, path: Path, spans: Spans, scanning: Scanning) -> Piece:
    read: Any = partial(_read_values, path.absolute(), spans, scanning)
    if keys["shortName"] == "lnsp":
        read = combine_reads(np.exp, read)
    elif change := find_si_conversion(units := keys["units"], ATTRIBUTES[name]["units"]):
        read = convert_read(read, change)
    else:
        raise InputError(f"{path}: {name} is in '{units}', which cycleda cannot convert. Remove it with grib_copy.")
    start, time = _parse_time(keys, "dataDate", "dataTime"), _parse_time(keys, "validityDate", "validityTime")
    grid_relative = name in WIND_COMPONENTS and _is_grid_relative(keys)
    piece = Piece(name, read, scanning.mesh, path, time, start, keys["number"], grid_relative=grid_relative)
    if name == "precip":
        # ECMWF's GRIB 1 forecasts call their totals instantaneous. Those run from the start of the forecast.
        delay = timedelta(minutes=0 if keys["stepType"] == "instant" else keys["startMinute"])
        return replace(piece, period=time - start - delay)
    if keys["stepType"] == "avg":
        piece = replace(piece, mean_over=(start + timedelta(minutes=keys["startMinute"]), time))
    if name not in ON_LEVELS:
        return piece
    surface, level = keys["typeOfLevel"], float(keys["level"])
    if surface in _PASCALS:
        if keys["edition"] == 2:  # `level` is cut to whole hectopascals
            level = keys["scaledValueOfFirstFixedSurface"] / 10 ** keys["scaleFactorOfFirstFixedSurface"]
            return replace(piece, vertical=PRESSURE, levels=(level,))
        return replace(piece, vertical=PRESSURE, levels=(level * _PASCALS[surface],))
    piece = replace(piece, vertical=MODEL_LEVEL, levels=(level,))
    if (count := keys["NV"] or 0) % 2 == 0 and 1 <= level < count // 2:
        a, b = keys["pv"].reshape(2, -1)[:, int(level) - 1 : int(level) + 1].mean(axis=1)
        return replace(piece, hybrid=((a, b),))
    return piece


def _is_grid_relative(keys: Keys) -> bool:
    """ecCodes lacks the key uvRelativeToGrid for some grids, such as the polar stereographic of GRIB 2."""
    return bool(keys["resolutionAndComponentFlags"] & 8)


def _parse_time(keys: Keys, date: str, clock: str) -> datetime:
    return datetime.strptime(f"{keys[date]:08}{keys[clock]:04}", "%Y%m%d%H%M")


def _read_values(path: Path, spans: Spans, scanning: Scanning, level: int) -> Floats:
    with _reporting_damage(path):
        return scanning.arrange(decode_keys(read_message(path, spans), ["values"], arrays=True)["values"])


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:  # also impossible dates and grids
        raise InputError(f"{path} is cut short or damaged ({error}). Fetch it again.") from None
