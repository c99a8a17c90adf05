"""Reads variables with the netCDF library, in a process of its own (see `base.isolation`)."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

_FAULTS = (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError, OverflowError, MemoryError)


def serve(request: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """Read the variables in the file `data` whose paths match `names`, unless they need over `max_bytes`.

    Replies start with a word: attributes, listed (all paths), lost (records), variable, and finally done,
    too large or failed.
    """
    try:
        with netCDF4.Dataset("memory", memory=request["data"]) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            yield "attributes", _read_attributes(file)
            present = dict(_walk(file))
            yield "listed", list(present)
            wanted = {name: variable for name, variable in present.items() if re.fullmatch(request["names"], name)}
            stated, whole = _count_records(file, len(request["data"]))
            if whole < stated:
                yield "lost", whole, stated - whole
            shapes = {name: _shape(variable, whole) for name, variable in wanted.items()}
            if 8 * sum(map(math.prod, shapes.values())) > request["max_bytes"]:
                yield ("too large",)
                return
            for name, variable in wanted.items():
                values = variable[tuple(slice(size) for size in shapes[name])] if variable.ndim else variable[...]
                yield "variable", name, *_decode_values(variable, np.asarray(values)), _read_attributes(variable)
    except _FAULTS as error:
        yield "failed", getattr(error, "strerror", None) or str(error)
    else:
        yield ("done",)


def _walk(group: netCDF4.Dataset, prefix: str = "") -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, child in group.groups.items():
        yield from _walk(child, f"{prefix}{name}/")


def _read_attributes(owner: Any) -> dict[str, str]:
    return {name: str(owner.getncattr(name)) for name in owner.ncattrs()}


def _is_by_record(variable: Any) -> bool:
    classic = variable.group().data_model.startswith("NETCDF3")
    return classic and variable.ndim > 0 and variable.get_dims()[0].isunlimited()


def _shape(variable: Any, records: int) -> tuple[int, ...]:
    return (records, *variable.shape[1:]) if _is_by_record(variable) else variable.shape


def _count_records(file: netCDF4.Dataset, size: int) -> tuple[int, int]:
    """How many records a classic file says it has, and how many are whole. They lie one after another at its end."""
    by_record = [variable for variable in file.variables.values() if _is_by_record(variable)]
    if not by_record:
        return 0, 0
    last = by_record[-1]

    def is_lost(record: int) -> bool:
        try:
            last[(record, *(length - 1 for length in last.shape[1:]))]
        except _FAULTS:
            return True
        return False

    return len(last), bisect_left(range(min(len(last), size)), True, key=is_lost)


def _decode_values(variable: Any, values: NDArray[Any]) -> tuple[tuple[str, ...], NDArray[Any]]:
    """Numbers become floats with NaN for missing. The valid range is not applied, since that is quality control."""
    dimensions = variable.dimensions
    if values.dtype.kind == "S":
        if dimensions and not variable.name.endswith("DD"):  # a MADIS summary is one character for each value
            values, dimensions = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dimensions[:-1]
        return dimensions, np.char.strip(np.char.decode(values, "latin-1"))
    if values.dtype.kind in "OU":
        return dimensions, np.char.strip(values.astype(str))
    missing = np.zeros(values.shape, bool)
    fill = getattr(variable, "_FillValue", netCDF4.default_fillvals.get(values.dtype.str[1:]))
    for marker in (fill, getattr(variable, "missing_value", None)):
        if marker is not None and not isinstance(marker, str):
            missing |= np.isin(values, np.asarray(marker).astype(values.dtype))
    numbers = values.astype(float) * getattr(variable, "scale_factor", 1) + getattr(variable, "add_offset", 0)
    return dimensions, np.where(missing, np.nan, numbers)
