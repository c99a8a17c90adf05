"""The variables of a netCDF observation file, as arrays in SI units."""

import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.base.isolation import run_isolated
from cycleda.base.units import find_seconds
from cycleda.observations.columns import column_conversion
from cycleda.observations.readers.base import Source

_WORKER = Path(__file__).with_name("netcdf_worker.py")
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_MAX_SECONDS = 1e11


@dataclass(frozen=True)
class Variable:
    """A netCDF variable in memory, unpacked but in the file's units, with its attributes as text."""

    name: str
    dimensions: tuple[str, ...]
    values: NDArray[Any]
    """Floats with NaN for missing, or text."""
    attributes: dict[str, str]

    @property
    def is_text(self) -> bool:
        """Whether the values are strings."""
        return self.values.dtype.kind == "U"

    @property
    def units(self) -> str:
        """The attribute `units`, or empty text."""
        return self.attributes.get("units", "").strip()


def is_netcdf(data: bytes) -> bool:
    """Tell whether a file starts as classic netCDF or HDF5 does."""
    return data.startswith(_SIGNATURES)


def read_netcdf(source: Source, names: str) -> tuple[dict[str, Variable], dict[str, str]]:
    """Read variables in a child process. The lost records of a classic file that is cut off are noted as damage.

    Args:
        source: The file.
        names: A regular expression for the whole paths of the variables, such as ObsValue/.*.

    Returns:
        The variables by path, and the global attributes.

    Raises:
        InputError: The file is damaged, or the variables need more than `max_megabytes`.
    """
    request = {"data": source.data, "names": names, "max_bytes": 1e6 * source.options.max_megabytes}
    variables, attributes, cause = {}, {}, "the netCDF library crashed, or ran out of time or memory"
    with closing(run_isolated(_WORKER, request)) as stream:
        for word, *rest in stream:
            if word == "attributes":
                attributes = rest[0]
            elif word == "variable":
                variables[rest[0]] = Variable(*rest)
            elif word == "lost":
                source.damaged(f"record {rest[0] + 1}", "the file is cut off", rest[1])
            elif word == "too large":
                raise source.error("its variables need more than 'max_megabytes'. Raise that, or split the file.")
            elif word == "failed":
                cause = rest[0]
            else:
                return variables, attributes
    raise source.error(f"this netCDF file of {len(source.data)} bytes is damaged or cut off ({cause}). Replace it.")


def unit_conversion(variable: Variable, quantity: str, source: Source) -> tuple[float, float]:
    """Return the scale and offset to SI for a variable that holds one of the QUANTITIES of `columns`.

    One that states no unit has its format's own, which is SI. An unknown unit raises InputError.
    """
    units = variable.units
    if units.lower() in ("", "none", "unknown") or (units == "1" and quantity in ("q", "mixing_ratio")):
        return 1, 0
    try:
        return column_conversion(quantity, units)
    except InputError:
        raise source.error(f"variable {variable.name} has the unknown unit '{units}'. Convert it to SI.") from None


def decode_times(variable: Variable, source: Source, origin: Any = None) -> NDArray[np.datetime64]:
    """Decode ISO text, 'UNIT since DATE', or plain offsets to UTC times, with NaT for what is unreadable.

    Plain offsets are hours from `origin`, or without one seconds from 1970, unless they state another unit.

    Raises:
        InputError: The unit or its date is not understood.
    """
    if variable.is_text:
        times = pd.to_datetime(variable.values.ravel(), utc=True, format="ISO8601", errors="coerce")
        return times.tz_localize(None).to_numpy("M8[ms]").reshape(variable.values.shape)
    unit, _, since = variable.units.partition(" since ")
    unit = unit.lower() or ("second" if origin is None else "hour")
    seconds_in_unit = find_seconds(unit)
    start = pd.to_datetime(re.sub(r"[()]", "", since) or origin or "1970-01-01", utc=True, errors="coerce")
    if seconds_in_unit is None or pd.isna(start):
        raise source.error(f"variable {variable.name} has the unit '{variable.units}'. Use 'seconds since DATE'.")
    seconds = variable.values * seconds_in_unit
    offsets = np.where(np.abs(seconds) < _MAX_SECONDS, np.rint(seconds), np.nan).astype("m8[s]")
    return start.tz_localize(None).to_datetime64().astype("M8[ms]") + offsets
