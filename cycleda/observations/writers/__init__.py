"""Writing the observation table in the formats that other systems read."""

import io
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from cycleda.base.errors import InputError, did_you_mean, warn
from cycleda.base.files import write_atomically
from cycleda.observations.writers.csv import write_csv
from cycleda.observations.writers.little_r import encode_little_r
from cycleda.observations.writers.losses import Losses
from cycleda.observations.writers.obs_seq import encode_obs_seq

__all__ = ["FORMATS", "write_csv", "write_observations"]


def _encode_csv(table: pd.DataFrame, _: Losses) -> bytes:
    content = io.BytesIO()
    stream = io.TextIOWrapper(content, encoding="utf-8", newline="")
    write_csv(table, stream)
    stream.flush()
    return content.getvalue()


def _encode_netcdf(table: pd.DataFrame, _: Losses) -> bytes:
    from cycleda.base.netcdf import encode, table_to_dataset  # xarray is slow to import

    return encode(table_to_dataset(table))


FORMATS: dict[str, Callable[[pd.DataFrame, Losses], bytes]] = {
    "csv": _encode_csv,
    "netcdf": _encode_netcdf,
    "little_r": encode_little_r,
    "obs_seq": encode_obs_seq,
}


def write_observations(table: pd.DataFrame, path: str | os.PathLike[str], format: str) -> None:
    """Write a file that is whole or absent, with one `InputWarning` for whatever the format cannot hold.

    Args:
        table: An observation table.
        path: The file, which is replaced if it exists.
        format: csv, netcdf, little_r or obs_seq, in any letter case.

    Raises:
        InputError: The format is unknown, or the file cannot be written.
    """
    if format.lower() not in FORMATS:
        raise InputError(f"observations cannot be written as '{format}'. {did_you_mean(format, FORMATS)}")
    losses = Losses()
    content = FORMATS[format.lower()](table, losses)
    try:
        write_atomically(Path(path), content)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "it is not a file's name")
        raise InputError(f"{path}: cannot write it ({cause}). Check the path, permissions and free space.") from None
    if losses.notes:
        message = f"{path}: {format} cannot hold {'; '.join(losses.notes)}. CSV and netCDF hold everything."
        warn(message)
