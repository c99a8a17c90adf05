"""Whether wrf.exe succeeded. Its exit status does not tell."""

import re
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np

from cycleda.base.errors import RunError
from cycleda.grids.base import Floats
from cycleda.models.wrf.files import TIME_FORMAT

_FATAL = re.compile(r"FATAL CALLED -+\n(?:FATAL CALLED FROM FILE.*\n)?((?:(?!\s*-{10}).*\n){0,4})")
_CFL = re.compile(r"\d+\s+points exceeded \w*cfl.*")


def gather_logs(folder: Path, log: Path, since: int) -> str:
    """Append WRF's rsl files to the log, and return the log from the byte `since` on.

    Under MPI the output is in those files. The first rank's is taken, and any that complain.
    """
    with log.open("ab") as stream:
        for index, path in enumerate(sorted(folder.glob("rsl.error.*"))):
            content = path.read_bytes()
            if not index or b"FATAL" in content or b"exceeded" in content:
                stream.write(f"--- {path.name}\n".encode() + content)
    return log.read_bytes()[since:].decode(errors="replace")


def require_success(ended: str | None, output: str, allow_cfl: bool) -> None:
    """Raise a RunError with the cause unless wrf.exe ran to its end, and stably.

    Args:
        ended: How the program ended, from `execute`.
        output: What it logged.
        allow_cfl: Accept a complete run that reported points beyond the CFL limit.
    """
    if fatal := _FATAL.search(output):
        asked = re.search(r"ERROR while reading namelist \w+", output)
        reason = " ".join(f"{asked[0] + '.' if asked else ''} {fatal[1]}".split())
        raise RunError(f"wrf.exe stopped with FATAL CALLED: {reason}")
    unstable = _CFL.search(output)
    if ended or "SUCCESS COMPLETE WRF" not in output:
        hint = " after it broke the CFL limit. Shorten time_step" if unstable else ""
        raise RunError(f"wrf.exe {ended or 'ended without its SUCCESS COMPLETE line'}{hint}")
    if unstable and not allow_cfl:
        raise RunError(
            f"wrf.exe was unstable: {' '.join(unstable[0].split())}. Shorten time_step, or set model.allow_cfl"
        )


def find_output(folder: Path, time: datetime) -> Path:
    """Return the wrfout for a time, named with or without colons. Raise a RunError if there is none."""
    name = f"wrfout_d01_{time.strftime(TIME_FORMAT)}"
    for path in (folder / name, folder / name.replace(":", "_")):
        if path.exists():
            return path
    raise RunError(f"wrf.exe wrote no {name}")


def read_rain(file: netCDF4.Dataset) -> Floats:
    """Return the precipitation in mm [y, x] since the start, with the buckets that WRF has emptied."""
    bucket = max(float(getattr(file, "BUCKET_MM", 0)), 0)
    weights = {"RAINC": 1, "RAINNC": 1, "RAINSH": 1, "I_RAINC": bucket, "I_RAINNC": bucket}
    parts = [weight * np.asarray(file[name][0], float) for name, weight in weights.items() if name in file.variables]
    return np.sum(parts, axis=0) if parts else np.zeros(file["MU"].shape[1:])
