"""The only place where ecCodes meets a user's GRIB messages. It is the script of `grib_decoder`'s child process.

It imports nothing from cycleda, so that it starts quickly.
"""

import os
import pickle
import resource
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import eccodes
import numpy as np

MAX_MEMORY_BYTES = 8 * 2**30
_MISSING = 1e36


def _key(handle: Any, name: str) -> Any:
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


def _keys(content: bytes, names: Sequence[str]) -> dict[str, Any]:
    """A key that cannot be read has an error as its value, since it may turn out not to matter."""
    handle, found = eccodes.codes_new_from_message(content), {}
    for name in names:
        try:
            found[name] = _key(handle, name)
        except Exception as error:
            found[name] = ValueError(str(error) or type(error).__name__)
    eccodes.codes_release(handle)
    return found


def _serve() -> None:
    for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, MAX_MEMORY_BYTES)):
        with suppress(ValueError, OSError):  # a lower limit is in force
            resource.setrlimit(kind, (limit, limit))
    with os.fdopen(os.dup(1), "wb") as replies, suppress(EOFError):
        os.dup2(2, 1)  # ecCodes may print to standard output
        reply: Any = "ready"
        while True:
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
            content, names, cpu_seconds = pickle.load(sys.stdin.buffer)
            signal.setitimer(signal.ITIMER_PROF, cpu_seconds)  # unhandled, so it also ends a loop in C
            try:
                reply = _keys(content, names)
            except Exception as error:
                reply = dict.fromkeys(names, ValueError(str(error)))


if __name__ == "__main__":
    _serve()
