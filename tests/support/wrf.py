"""The small WRF case of the sample data, with a stand-in for wrf.exe."""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cycleda.models.wrf.model import Wrf

MIDNIGHT, SIX_HOURS = datetime(1991, 8, 19, tzinfo=UTC), timedelta(hours=6)


def install_fake_wrf(folder):
    folder.mkdir(parents=True, exist_ok=True)
    program = folder / "wrf.exe"
    program.write_text(f"#!{sys.executable}\n{Path(__file__).with_name('wrf_stand_in.py').read_text()}")
    program.chmod(0o755)
    return folder


def bob_model(sample_data, directory, **changes):
    case = sample_data / "wrf_runs/bob1991"
    paths = {
        "directory": directory,
        "namelist": case / "namelist.input",
        "inputs": case / "wrfinput_d01_{time:%Y-%m-%d_%H}.nc",
        "boundaries": case / "wrfbdy_d01",
    }
    return Wrf(**{key: str(value) if isinstance(value, Path) else value for key, value in (paths | changes).items()})
