"""What wrf.exe reads in its work directory beside the state, the boundaries and the namelist."""

import hashlib
from collections.abc import Collection
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from cycleda.base.errors import InputError
from cycleda.base.files import cache_directory, file_stamp, write_atomically
from cycleda.models.wrf.namelist import Namelist

# WRF or cycleda may write files of these names, so the user's own are not linked into the work directory.
_WRITTEN = ("namelist.*", "wrf[!.]*", "rsl.*", "aux*", "fort.*", "met_em*", "*.log", "*.out", "*.d0[0-9]*", "core*")
_COMPUTED_TABLES = ("qr_acr_q*.dat", "freezeH2O.dat")  # Thompson's microphysics takes minutes to make them
_NO_IOFIELDS = "NONE_SPECIFIED"


def link_tables(program: Path, folder: Path) -> None:
    """Link the files beside wrf.exe, and any tables that it has computed before, to the names that are still free."""
    paths = list(program.parent.iterdir())
    with suppress(OSError, InputError):  # without a cache WRF computes them
        paths += _list_computed(_table_cache(program))
    for path in paths:
        link = folder / path.name
        if path.is_file() and not link.exists() and not any(fnmatch(path.name, name) for name in _WRITTEN):
            link.symlink_to(path)


def keep_tables(program: Path, folder: Path) -> None:
    """Put the tables that a successful forecast has computed in the cache, if that can be written."""
    for path in _list_computed(folder):
        if not path.is_symlink():
            with suppress(OSError, InputError):
                write_atomically(_table_cache(program) / path.name, path.read_bytes())


def find_iofields(namelist: Namelist, directory: Path, given: Collection[str]) -> Path | None:
    """Find the file that `iofields_filename` names: beside the namelist, or else in WRF's directory.

    Args:
        namelist: The user's.
        directory: WRF's.
        given: The names that `model.files` puts in the work directory. For one of these, the result is None.

    Raises:
        InputError: There is no such file. WRF itself would go on without it.
    """
    name = namelist.get("time_control.iofields_filename", _NO_IOFIELDS)
    if name == _NO_IOFIELDS or name in given:
        return None
    for folder in (namelist.path.parent, directory):
        if (path := folder / str(name)).is_file():
            return path
    raise InputError(
        f"{namelist.path}: iofields_filename is '{name}', which is neither beside it nor in model.directory. "
        "Put it there, or add it to model.files."
    )


def _list_computed(folder: Path) -> list[Path]:
    return [path for pattern in _COMPUTED_TABLES for path in folder.glob(pattern)]


def _table_cache(program: Path) -> Path:
    """The tables depend on the build."""
    build = hashlib.sha256(repr((str(program.resolve()), file_stamp(program))).encode()).hexdigest()
    return cache_directory("wrf") / build[:16]
