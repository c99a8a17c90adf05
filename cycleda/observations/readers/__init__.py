"""Reading an observation file of any known format into the observation table."""

import glob
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from cycleda.base.errors import InputError
from cycleda.base.registry import Registry
from cycleda.base.section import SettingError
from cycleda.observations.columns import ReadOptions
from cycleda.observations.radar.volume import Volume
from cycleda.observations.readers.accounts import Accounts
from cycleda.observations.readers.archives import is_archive, load_source, unpack
from cycleda.observations.readers.base import Reader, Source, join_tables, pluralise
from cycleda.observations.readers.radar import VolumeReader, merge_volumes_to_rows
from cycleda.observations.table import empty_table

__all__ = ["READERS", "ReadOptions", "read_observations"]

_PACKAGE = "cycleda.observations.readers"
_MAX_MESSAGE_BYTES = 4096  # of a server's message in plain text

# A module with the functions `recognises` and `read` is a Reader. The first that recognises a file reads it.
READERS: Registry[Reader] = Registry(
    "cycleda.readers",
    "observation format",
    {
        "netcdf": f"{_PACKAGE}.netcdf_table",
        "obs_seq": f"{_PACKAGE}.obs_seq",
        "little_r": f"{_PACKAGE}.little_r",
        "ob_ascii": f"{_PACKAGE}.ob_ascii",
        "ob_radar": f"{_PACKAGE}.ob_radar",
        "odim": f"{_PACKAGE}.radar:ODIM",
        "cfradial": f"{_PACKAGE}.radar:CFRADIAL",
        "nexrad": f"{_PACKAGE}.radar:NEXRAD",
        "igra": f"{_PACKAGE}.igra",
        "wyoming": f"{_PACKAGE}.wyoming",
        "met": f"{_PACKAGE}.met_point",
        "prepbufr": f"{_PACKAGE}.prepbufr",
        "wmo_bufr": f"{_PACKAGE}.wmo_bufr",
        "ioda": f"{_PACKAGE}.ioda",
        "gsi_diag": f"{_PACKAGE}.gsi_diag",
        "madis": f"{_PACKAGE}.madis",
        "csv": f"{_PACKAGE}.tables",
    },
)


def read_observations(path: str | os.PathLike[str], options: ReadOptions | None = None, **changes: Any) -> pd.DataFrame:
    """Read a file into the observation table. Its format is recognised from its content, also inside gzip or zip.

    Damaged reports are left out with one `InputWarning`. Whatever else is not used is counted in an `InputNote`.

    Args:
        path: The file. A path with * stands for all the files that match it, so that a radar volume may be split
            among them.
        options: What the file does not say about itself.
        changes: Any field of `ReadOptions`, in place of that in `options`, as in ``read_observations(path,
            strict=True)``.

    Returns:
        One row for each observed value, in SI units, with its UTC time, position, station, platform, variable, error
        and flag. Some formats add columns of their own.

    Raises:
        InputError: An option is wrong, or the file is unreadable, too large, of no known format, or damaged under
            `strict`.
    """
    return read_together([Path(path)], _override_options(options or ReadOptions(), changes))


def read_together(paths: Sequence[Path], options: ReadOptions) -> pd.DataFrame:
    """Read several files into one table, as `read_observations` reads one. The parts of a radar volume are joined."""
    tables: list[pd.DataFrame] = []
    parts: list[tuple[Source, Volume]] = []
    sources: list[Source] = []
    for file in (file for path in paths for file in expand_wildcards(path) or [path]):
        source, members = load_source(file, options), 0
        for member in unpack(source):
            members += 1
            sources.append(member)
            reader = None if not member.data or member.data.isspace() else _choose_reader(member)
            if isinstance(reader, VolumeReader):
                parts.append((member, reader.volume(member)))
                member.report_damage()
                if sum(volume.size for _, volume in parts) > 1e6 * options.max_megabytes:
                    raise member.error(
                        "with the radar files before it, its sweeps need more than 'max_megabytes'. "
                        "Raise that, or read fewer at once, as with {time:%Y%m%d%H%M} in the path."
                    )
            else:
                tables.append(_read_source(member, reader))
            member.data = b""
        if not members:
            source.warn("the archive holds no files.")
    tables += [merge_volumes_to_rows(parts)] if parts else []
    _close_accounts(sources)
    return tables[0] if len(tables) == 1 else join_tables(tables)


def explain_unrecognised(source: Source) -> str | None:
    """Say why a download is no observation file, or return None if it may be one.

    Almost any text passes for a table, so a short one must also be readable as one. With the option `format`, only a
    web page is turned down.
    """
    data = source.data
    if not data.strip() or is_archive(data):
        return None
    try:
        reader = _choose_reader(source)
        if is_web_page(data) and not reader.recognises(data):
            return "the server sent a web page"
        if reader is READERS["csv"] and len(data) < _MAX_MESSAGE_BYTES and not re.search(rb"\n.*\d.*\d.*\d", data):
            with warnings.catch_warnings(action="ignore"):
                reader.read(source)
    except InputError:
        return "the server sent a web page" if is_web_page(data) else f"no reader recognises {data[:60]!r}"
    return None


def is_web_page(data: bytes) -> bool:
    """Tell whether a file starts as HTML does."""
    return re.match(rb"(?is)\s*<(?:.{0,400}<)?(?:!doctype html|html|head|body)\b", data[:1000]) is not None


def expand_wildcards(path: Path) -> list[Path]:
    """Return the path itself if it exists, or else the files that match it, with * for any part of a name."""
    if os.path.exists(path):  # noqa: PTH110  (Path.exists raises for a name that is too long)
        return [path]
    pattern = "*".join(map(glob.escape, str(path).split("*")))
    return [file for file in sorted(map(Path, glob.glob(pattern))) if file.is_file()]  # noqa: PTH207


def _close_accounts(sources: list[Source]) -> None:
    """Files that are read together share their notes, so that there are few."""
    total = Accounts()
    for source in sources:
        total.add(source.accounts)
    if sources:
        total.close(sources[0].name + f" and {pluralise(len(sources) - 1, 'more file')}" * (len(sources) > 1))


def _override_options(options: ReadOptions, changes: dict[str, Any]) -> ReadOptions:
    if not changes:
        return options
    try:
        return ReadOptions(**{name: getattr(options, name) for name in ReadOptions.model_fields} | changes)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        key = ".".join(map(str, [*first["loc"], *([cause.key] if isinstance(cause, SettingError) else [])]))
        raise InputError(f"option '{key}': {cause or first['msg']}") from None


def _read_source(source: Source, reader: Reader | None) -> pd.DataFrame:
    table = reader.read(source) if reader else empty_table()
    if reader:
        _warn_of_idle_options(source, reader)
    if table.empty and source.damage is None:
        source.warn("it holds no observations.")
    source.report_damage()
    if source.options.platform:
        table["platform"] = table["platform"].replace("unknown", source.options.platform)
    return table


def _warn_of_idle_options(source: Source, reader: Reader) -> None:
    """Options that change a table's values do nothing for our other formats, which say all that themselves."""
    name = getattr(reader, "__name__", type(reader).__module__)
    if name.startswith(_PACKAGE) and name != f"{_PACKAGE}.tables":
        keys = ("time_zone", "good_flags") if name == f"{_PACKAGE}.wyoming" else ("time_zone", "good_flags", "site")
        if idle := [key for key in keys if getattr(source.options, key) != ReadOptions.model_fields[key].default]:
            source.warn(f"did not use {' and '.join(map(repr, idle))}, since it is not a table.")


def _choose_reader(source: Source) -> Reader:
    if source.options.format:
        return READERS[source.options.format.lower()]
    # Almost any text could pass for a table, so CSV is tried after outside readers too.
    for name in sorted(READERS.names(), key=lambda name: name == "csv"):
        if READERS[name].recognises(source.data):
            return READERS[name]
    known = ", ".join(READERS.names())
    raise source.error(f"its format is not recognised. Convert it to, or set 'format' to, one of: {known}.")
