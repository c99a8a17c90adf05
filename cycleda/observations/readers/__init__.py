"""Reading an observation file of any known format into the observation table."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from cycleda.base.errors import InputError
from cycleda.base.registry import Registry
from cycleda.base.section import KeyProblem
from cycleda.observations.columns import ReadOptions
from cycleda.observations.readers.archives import load, unpack
from cycleda.observations.readers.base import Reader, Source, join_tables
from cycleda.observations.table import empty_table

__all__ = ["READERS", "ReadOptions", "read_observations"]

_HERE = "cycleda.observations.readers"

# The first reader that recognises a file reads it.
READERS: Registry[Reader] = Registry(
    "cycleda.readers",
    "observation format",
    {
        "netcdf": f"{_HERE}.netcdf_table:READER",
        "obs_seq": f"{_HERE}.obs_seq:READER",
        "little_r": f"{_HERE}.little_r:READER",
        "ob_ascii": f"{_HERE}.ob_ascii:READER",
        "igra": f"{_HERE}.igra:READER",
        "met": f"{_HERE}.met_point:READER",
        "prepbufr": f"{_HERE}.prepbufr:READER",
        "wmo_bufr": f"{_HERE}.wmo_bufr:READER",
        "ioda": f"{_HERE}.ioda:READER",
        "madis": f"{_HERE}.madis:READER",
        "csv": f"{_HERE}.tables:READER",
    },
)


def read_observations(path: str | os.PathLike[str], options: ReadOptions | None = None, **changes: Any) -> pd.DataFrame:
    """Read a file into the observation table. Its format is recognised from its content, also inside gzip or zip.

    Any field of `ReadOptions` can be given as a keyword, as in ``read_observations(path, strict=True)``.
    Raises `InputError` if the file cannot be read, and warns with `InputWarning` if part of it is left out.
    """
    source = load(Path(path), _with_changes(options or ReadOptions(), changes))
    tables = [_read(member) for member in unpack(source)]
    if not tables:
        source.warn("the archive holds no files.")
    return tables[0] if len(tables) == 1 else join_tables(tables)


def _with_changes(options: ReadOptions, changes: dict[str, Any]) -> ReadOptions:
    if not changes:
        return options
    try:
        return ReadOptions(**{name: getattr(options, name) for name in ReadOptions.model_fields} | changes)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        key = ".".join(map(str, [*first["loc"], *([cause.key] if isinstance(cause, KeyProblem) else [])]))
        raise InputError(f"option '{key}': {cause or first['msg']}") from None


def _read(source: Source) -> pd.DataFrame:
    blank = not source.data or source.data.isspace()
    table = empty_table() if blank else _choose(source).read(source)
    if table.empty and source.damage is None:
        source.warn("it holds no observations.")
    source.report_damage()
    if source.options.platform:
        table["platform"] = table["platform"].replace("unknown", source.options.platform)
    return table


def _choose(source: Source) -> Reader:
    if source.options.format:
        return READERS[source.options.format.lower()]
    # Almost any text could pass for a table, so CSV is tried after outside readers too.
    for name in sorted(READERS.names(), key=lambda name: name == "csv"):
        if READERS[name].recognises(source.data):
            return READERS[name]
    known = ", ".join(READERS.names())
    raise source.error(f"its format is not recognised. Convert it to, or set 'format' to, one of: {known}.")
