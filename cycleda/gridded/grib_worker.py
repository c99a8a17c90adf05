"""The only place where ecCodes meets a user's GRIB messages, in a process of its own (see `base.isolation`)."""

from collections.abc import Iterator, Sequence
from typing import Any

import eccodes
import numpy as np

_MISSING = 1e36


def _read_key(handle: Any, name: str) -> Any:
    if name == "values":
        eccodes.codes_set(handle, "missingValue", _MISSING)
        values = eccodes.codes_get_values(handle)
        return np.where(values == _MISSING, np.nan, values)
    if name == "startMinute":
        eccodes.codes_set(handle, "stepUnits", "m")
        return eccodes.codes_get(handle, "startStep", int)
    if name == "gaussianLatitudes":
        return np.array(list(eccodes.codes_get_gaussian_latitudes(eccodes.codes_get(handle, "N"))))
    if not eccodes.codes_is_defined(handle, name):
        return None
    if name in ("latitudes", "longitudes", "pl", "pv"):
        return eccodes.codes_get_array(handle, name)
    return eccodes.codes_get(handle, name, int if name == "resolutionAndComponentFlags" else None)


def _read_keys(content: bytes, names: Sequence[str]) -> dict[str, Any]:
    """A key that cannot be read has an error as its value, since it may turn out not to matter."""
    handle, found = eccodes.codes_new_from_message(content), {}
    for name in names:
        try:
            found[name] = _read_key(handle, name)
        except Exception as error:
            found[name] = ValueError(str(error) or type(error).__name__)
    eccodes.codes_release(handle)
    return found


def serve(request: tuple[bytes, Sequence[str]]) -> Iterator[dict[str, Any]]:
    """Answer a message and the names of some of its keys with one reply, which holds their values."""
    content, names = request
    try:
        yield _read_keys(content, names)
    except Exception as error:
        yield dict.fromkeys(names, ValueError(str(error)))
