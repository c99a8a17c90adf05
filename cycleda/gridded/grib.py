"""GRIB 1 and 2, through ecCodes. Nothing is written: the index of the messages stays in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from cycleda.base.errors import InputError
from cycleda.gridded.grib_framing import Spans, fields_in, message
from cycleda.gridded.grib_grids import Layout, key, layout_of
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, Contents, Piece, computed, in_si
from cycleda.gridded.quantities import AT_GROUND, ATTRIBUTES, NEAR_GROUND, ON_LEVELS, SHORT_NAMES, WINDS, conversion
from cycleda.grids.base import Floats

_PASCALS = {"isobaricInhPa": 100.0, "isobaricInPa": 1.0}
_SURFACES = ("surface", "meanSea", "heightAboveGround", "heightAboveSea", "entireAtmosphere", "atmosphereSingleLayer")
_OTHER_REDUCTIONS = ("mslet", "mslma")  # of pressure to sea level; they serve where the usual one is absent
_PLAIN_PRODUCTS = (None, 0, 1, 2, 8, 11, 12, 60, 61)  # GRIB 2 templates for values, not probabilities or percentiles


def read_grib(path: Path) -> Contents:
    contents, editions = Contents("GRIB"), set()
    layouts: dict[str, Layout] = {}
    found: list[tuple[str, Piece]] = []
    with _decoding(path):
        for spans, handle in _fields(path):
            editions.add(key(handle, "edition"))
            if (name := _name(handle)) is None:
                contents.left_out.append(_description(handle))
                continue
            if (digest := key(handle, "md5GridSection")) not in layouts:
                layouts[digest] = layout_of(handle, path)
            found.append((key(handle, "shortName"), _piece(handle, name, path, spans, layouts[digest])))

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


def _description(handle: Any) -> str:
    """A centre's own parameters go by number, because ecCodes may give them another centre's names."""
    short, table = key(handle, "shortName"), key(handle, "table2Version")
    if key(handle, "edition") == 1 and (short == "unknown" or (table >= 128 and key(handle, "centre") != "ecmf")):
        short = f"parameter {key(handle, 'indicatorOfParameter')} of table {table}"
    statistic = "" if (step := key(handle, "stepType")) == "instant" else f", {step}"
    return f"{short} ({key(handle, 'typeOfLevel')}{statistic})"


def _name(handle: Any) -> str | None:
    name, surface, level = SHORT_NAMES.get(key(handle, "shortName")), key(handle, "typeOfLevel"), key(handle, "level")
    spread = key(handle, "derivedForecast") not in (None, 0, 1) or key(handle, "marsType") in ("es", "ses", "ep")
    if name is None or spread or key(handle, "productDefinitionTemplateNumber") not in _PLAIN_PRODUCTS:
        return None
    if key(handle, "stepType") not in (("instant", "accum") if name == "precip" else ("instant",)):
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


def _piece(handle: Any, name: str, path: Path, spans: Spans, layout: Layout) -> Piece:
    read: Any = partial(_values, path.absolute(), spans, layout)
    if key(handle, "shortName") == "lnsp":
        read = computed(np.exp, read)
    elif change := conversion(units := key(handle, "units"), ATTRIBUTES[name]["units"]):
        read = in_si(read, change)
    else:
        raise InputError(f"{path}: {name} is in '{units}', which cycleda cannot convert. Remove it with grib_copy.")
    start, time = _time(handle, "dataDate", "dataTime"), _time(handle, "validityDate", "validityTime")
    along_grid = any(name in pair for pair in WINDS) and _follows_grid(handle)
    piece = Piece(name, read, layout.mesh, path, time, start, key(handle, "number"), along_grid=along_grid)
    if name == "precip":
        return replace(piece, period=time - start - _accumulation_start(handle))
    if name not in ON_LEVELS:
        return piece
    surface, level = key(handle, "typeOfLevel"), float(key(handle, "level"))
    if surface in _PASCALS:
        if key(handle, "edition") == 2:  # `level` is cut to whole hectopascals
            level = key(handle, "scaledValueOfFirstFixedSurface") / 10 ** key(handle, "scaleFactorOfFirstFixedSurface")
            return replace(piece, vertical=PRESSURE, levels=(level,))
        return replace(piece, vertical=PRESSURE, levels=(level * _PASCALS[surface],))
    piece = replace(piece, vertical=MODEL_LEVEL, levels=(level,))
    if (count := key(handle, "NV") or 0) % 2 == 0 and 1 <= level < count // 2:
        a, b = eccodes.codes_get_array(handle, "pv").reshape(2, -1)[:, int(level) - 1 : int(level) + 1].mean(axis=1)
        return replace(piece, hybrid=((a, b),))
    return piece


def _follows_grid(handle: Any) -> bool:
    """ecCodes lacks the key uvRelativeToGrid for some grids, such as the polar stereographic of GRIB 2."""
    return bool(eccodes.codes_get(handle, "resolutionAndComponentFlags", int) & 8)


def _time(handle: Any, date: str, clock: str) -> datetime:
    return datetime.strptime(f"{key(handle, date):08}{key(handle, clock):04}", "%Y%m%d%H%M")


def _accumulation_start(handle: Any) -> timedelta:
    """ECMWF's GRIB 1 forecasts call their totals instantaneous. Those run from the start of the forecast."""
    if key(handle, "stepType") == "instant":
        return timedelta(0)
    eccodes.codes_set(handle, "stepUnits", "m")
    return timedelta(minutes=eccodes.codes_get(handle, "startStep", int))


def _values(path: Path, spans: Spans, layout: Layout, level: int) -> Floats:
    with _decoding(path), _handle(path, spans) as handle:
        eccodes.codes_set(handle, "missingValue", 1e36)
        values = eccodes.codes_get_values(handle)
        return layout.arranged(np.where(values == 1e36, np.nan, values))


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        eccodes.CodesInternalError,
        ValueError,
        TypeError,
        RuntimeError,
    ) as error:  # also impossible dates and grids
        raise InputError(f"{path} is cut short or damaged ({error}). Fetch it again.") from None


@contextmanager
def _handle(path: Path, spans: Spans) -> Iterator[Any]:
    handle = eccodes.codes_new_from_message(message(path, spans))
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def _fields(path: Path) -> Iterator[tuple[Spans, Any]]:
    for spans in fields_in(path):
        with _handle(path, spans) as handle:
            yield spans, handle
