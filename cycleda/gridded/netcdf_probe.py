"""Opens a netCDF-4 file in a process of its own (see `base.isolation`), to see whether the library survives it."""

from collections.abc import Iterator
from pathlib import Path

import netCDF4

MAX_READ_BYTES = 2**22  # of a file, and of each variable in it, whose values are all tried
MAX_DIMENSION = 10_000_000


def _probe(path: str) -> None:
    is_small = Path(path).stat().st_size <= MAX_READ_BYTES
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        vars(file)  # reads the attributes
        for name, variable in file.variables.items():
            vars(variable), variable.chunking(), variable.filters()
            if variable.dimensions == (name,) and variable.size > MAX_DIMENSION:
                raise ValueError(f"its axis {name} has over {MAX_DIMENSION:,} values")
            if variable.dtype is str or variable.ndim < 2 or (is_small and 8 * variable.size <= MAX_READ_BYTES):
                variable[:MAX_DIMENSION] if variable.ndim == 1 else variable[...]


def serve(path: str) -> Iterator[str]:
    """Answer a path with one reply: why the file cannot be read, or an empty text."""
    try:
        _probe(path)
    except Exception as error:
        yield getattr(error, "strerror", None) or str(error) or type(error).__name__
    else:
        yield ""
