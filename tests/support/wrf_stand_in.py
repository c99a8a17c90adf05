"""Stands for wrf.exe. It copies its input to each output time, or fails as the file `fault` beside it says.

The words and statuses of the failures are those of WRF 4.3.3.
"""

import os
import re
import shutil
import signal
import sys
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4
import numpy as np

FATAL = """-------------- FATAL CALLED ---------------
FATAL CALLED FROM FILE:  <stdin>  LINE:     314
 ---- ERROR: Ran out of valid boundary conditions in file wrfbdy_d01
-------------------------------------------"""

here = Path(sys.argv[0]).parent
fault = (here / "fault").read_text() if (here / "fault").exists() else ""
keys = dict(re.findall(r"(\w+) = (\d+)", Path("namelist.input").read_text()))
start, end = (
    datetime(*(int(keys[f"{which}_{unit}"]) for unit in ("year", "month", "day", "hour", "minute")))
    for which in ("start", "end")
)
step = timedelta(seconds=int(keys["history_interval_s"]))
for index in range((end - start) // step + (fault not in ("fatal", "mpi", "segv", "no output"))):
    stamp = f"{start + index * step:%Y-%m-%d_%H:%M:%S}"
    with netCDF4.Dataset(shutil.copy("wrfinput_d01", f"wrfout_d01_{stamp}"), "r+") as file:
        file["Times"][0] = np.frombuffer(stamp.encode(), "S1")
        file.createVariable("RAINNC", "f4", file["MU"].dimensions)[0] = index
        file["TSK"][0] += index
        file["MU"][0] += 10 * index * step / timedelta(hours=1) + 50 * (keys.get("dfi_opt", "0") != "0")
        if fault == "terse":
            file.renameVariable("XLAND", "OTHER")
        if fault == "nan":
            file["THM"][0, 3:] = np.nan
if keys["mp_physics"] == "8" and not Path("freezeH2O.dat").exists():
    Path("freezeH2O.dat").write_text(f"computed in {Path.cwd().name}")
with (here / "calls").open("a") as calls:
    print(keys.get("nens", 0), keys.get("iseed_sppt", 0), keys["cu_physics"], file=calls)

if fault == "fatal":
    sys.exit(print(FATAL))
if fault == "mpi":
    Path("rsl.error.0000").write_text("Timing for main\n")
    Path("rsl.error.0003").write_text(FATAL + "\n")
    sys.exit(1)
if fault == "segv":
    os.kill(os.getpid(), signal.SIGSEGV)
if fault == "cfl":
    print(f"d01 {start}            3  points exceeded v_cfl = 2 in domain d01 at time {start} hours")
if fault != "silent":
    print(f"d01 {end:%Y-%m-%d_%H:%M:%S} wrf: SUCCESS COMPLETE WRF")
