"""Opening gridded files, whatever their format."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.times import parse_time
from cycleda.gridded import grib_framing, wrf, zip_files
from cycleda.gridded.assembly import assemble
from cycleda.gridded.cf import read_cf
from cycleda.gridded.netcdf_files import DAMAGE, SIGNATURES, describe_damage, open_netcdf
from cycleda.gridded.pieces import Contents, add_model_pressure, make_earth_relative
from cycleda.gridded.quantities import CONSTANT

FilePath = str | os.PathLike[str]

_HEAD_BYTES = 65536  # a bulletin's heading may come before the first GRIB message
_ARCHIVE_SIGNATURES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")


def open_fields(path: FilePath | Iterable[FilePath], reference_time: datetime | str | None = None) -> xr.Dataset:
    """Read a GRIB, netCDF or WRF file, or several on one grid, with cycleda's names, SI units and earth-relative winds.

    Variables are float32, ordered (time, [member], [vertical], row, column), and NaN where the file has no value.
    They are read when they are used, so select before you compute.

    ==============  ====================================================================================================
    on levels       u, v, t, q, rh (a fraction), z (geopotential height, m), omega, w; on model levels also p
    at the surface  u10, v10, t2m, td2m, q2m, rh2m, ps, mslp, tskin, sst, tpw, precip (kg m-2), precip_rate
    without time    orography (m), land
    time            the valid time in UTC, without a zone: always a dimension, and rising
    reference_time  along time: the start of the forecast, if the file states it
    precip_period   along time: precip fell in this long a period, which ends at `time`; NaT if the file does not say.
                    Where several periods end together, precip is the longest, and the others are precip_3h and so on
    mean_start,     along time: the period of the variables whose `cell_methods` is "time: mean", if there are any; NaT
    mean_end        if the file does not say
    member          the file's own numbers: a dimension only if there are several
    vertical        `pressure` (Pa, from the top down), `model_level` (the model's own numbers) or `level` (sigma)
    row, column     `latitude` and `longitude` in the file's order, or `y` and `x` with 2-D latitude and longitude
    ==============  ====================================================================================================

    Only what the file holds is present. The attribute `left_out` names what was not read. Of forecasts that overlap,
    the shortest is used, unless `reference_time` chooses one by its start. On a moving nest, latitude, longitude and
    orography also run along time. A WRF boundary file keeps its own variables, along `time`.

    Args:
        path: A file, or several. A zip stands for the files in it.
        reference_time: The start of the one forecast to read, as a datetime or as text such as 2024-01-01T00:00.

    Returns:
        A dataset that keeps its netCDF files open until it is closed, so use it in a `with` statement.

    Raises:
        InputError: A file is unreadable or damaged, the files are on different grids, or they hold nothing usable.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("No gridded file was given. Name at least one.")
    source = str(paths[0]) if len(paths) == 1 else f"{paths[0]} (with {len(paths) - 1} more)"
    with ExitStack() as open_files:
        files = [_read_file(each.expanduser(), open_files) for each in paths]
        if isinstance(files[0], xr.Dataset) and len(files) == 1:
            open_files.pop_all()
            return files[0]
        contents = [file for file in files if isinstance(file, Contents)]
        if len(contents) < len(files):
            raise InputError(f"{source}: a WRF boundary file has no grid to share with others. Open it alone.")
        fields = _join_files(contents, source, None if reference_time is None else as_utc(reference_time))
        fields.set_close(partial(_close_all, [file.close for file in contents if file.close]))
        open_files.pop_all()
    return fields


def as_utc(time: datetime | str) -> datetime:
    """Parse a time to the form that xarray holds, in UTC without a zone, or raise InputError."""
    try:
        return parse_time(time).replace(tzinfo=None)
    except ValueError as error:
        raise InputError(f"{error}.") from None


def _close_all(closers: list[Callable[[], None]]) -> None:
    for close in closers:
        close()


def _join_files(files: list[Contents], source: str, start: datetime | None) -> xr.Dataset:
    left_out = [name for file in files for name in file.left_out]
    pieces = make_earth_relative((piece for file in files for piece in file.pieces), left_out)
    if not pieces:
        held = ", ".join(list(dict.fromkeys(left_out))[:8]) or "no field"
        raise InputError(f"{source} holds nothing that cycleda can use: {held}. See docs/fields.md for what it reads.")
    if start:
        starts = sorted({piece.reference_time for piece in pieces if piece.reference_time})
        if start not in starts:
            remedy = (
                f"Its {len(starts)} start from {starts[0]} to {starts[-1]}." if starts else "Leave out reference_time."
            )
            raise InputError(f"{source} has no forecast that starts at {start}. {remedy}")
        pieces = [piece for piece in pieces if piece.reference_time == start or piece.name in CONSTANT]
    fields = assemble(add_model_pressure(pieces), source, left_out)
    formats = ", ".join(dict.fromkeys(file.format for file in files))
    return fields.assign_attrs(format=formats, left_out="; ".join(dict.fromkeys(left_out)))


def _read_head(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the path of a GRIB or netCDF file.") from None


def _read_zip(path: Path, open_files: ExitStack) -> Contents:
    paths, remove = zip_files.extract_zip(path)
    open_files.callback(remove)
    parts, others = [], []
    for each in paths:
        head = _read_head(each)
        is_gridded = head.startswith(SIGNATURES) or (
            grib_framing.START.search(head) and not head.startswith(zip_files.SIGNATURE)
        )
        if is_gridded and isinstance(part := _read_file(each, open_files), Contents):
            parts.append(part)
        else:
            others.append(f"{each.name} (a file without fields)")
    return Contents(
        ", ".join(dict.fromkeys(f"zip of {part.format}" for part in parts)),
        [piece for part in parts for piece in part.pieces],
        [name for part in parts for name in part.left_out] + others,
        partial(_close_all, [*(part.close for part in parts if part.close), remove]),
    )


def _read_file(path: Path, open_files: ExitStack) -> Contents | xr.Dataset:
    if (head := _read_head(path)).startswith(zip_files.SIGNATURE):
        return _read_zip(path, open_files)
    if head.startswith(SIGNATURES):
        file = open_files.enter_context(open_netcdf(path))
        try:
            if wrf.is_boundary(file):
                return wrf.read_boundary(file, path)
            return replace((wrf.read_wrf if wrf.is_wrf(file) else read_cf)(file, path), close=file.close)
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"{path} is cut short or damaged ({describe_damage(error)}). Fetch it again.") from None
    if head.startswith(_ARCHIVE_SIGNATURES) or head[257:262] == b"ustar":
        raise InputError(f"{path} is a compressed file or an archive. Unpack it, and give the files inside.")
    if grib_framing.START.search(head):
        from cycleda.gridded.grib import read_grib

        return read_grib(path)
    if not head:
        raise InputError(f"{path} is empty. Fetch it again.")
    raise InputError(f"{path} is neither GRIB nor netCDF. Convert it to one, or use `cycleda obs` for observations.")
