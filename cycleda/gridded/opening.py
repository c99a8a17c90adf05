"""Opening gridded files, whatever their format."""

import os
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.assembly import assemble
from cycleda.gridded.pieces import Contents, earth_relative, with_model_pressure

FilePath = str | os.PathLike[str]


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
    member          the file's own numbers: a dimension only if there are several
    vertical        `pressure` (Pa, from the top down), `model_level` (the model's own numbers) or `level` (sigma)
    row, column     `latitude` and `longitude` in the file's order, or `y` and `x` with 2-D latitude and longitude
    ==============  ====================================================================================================

    Only what the file holds is present. The attribute `left_out` names what was not read. Of forecasts that overlap,
    the shortest is used, unless `reference_time` chooses one by its start.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("No gridded file was given. Name at least one.")
    source = str(paths[0]) if len(paths) == 1 else f"{paths[0]} (with {len(paths) - 1} more)"
    files = [_read(each.expanduser()) for each in paths]
    left_out = [name for file in files for name in file.left_out]
    pieces = earth_relative((piece for file in files for piece in file.pieces), left_out)
    fields = assemble(with_model_pressure(pieces), source, left_out)
    formats = ", ".join(dict.fromkeys(file.format for file in files))
    return fields.assign_attrs(format=formats, left_out="; ".join(dict.fromkeys(left_out)))


def _read(path: Path) -> Contents:
    with path.open("rb") as stream:
        head = stream.read(4096)
    if head.startswith((b"CDF", b"\x89HDF")):
        from cycleda.gridded.cf import read_cf

        return read_cf(
            xr.open_dataset(
                path, engine="netcdf4", decode_times=False, decode_timedelta=False, decode_coords=False, cache=False
            ),
            path,
        )
    from cycleda.gridded.grib import read_grib

    return read_grib(path)
