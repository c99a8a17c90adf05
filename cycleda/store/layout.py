"""Where things are in a run directory. This module stays light, so that `cycleda status` starts at once."""

import shutil
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from cycleda.base.errors import InputError
from cycleda.base.times import cycle_name

FORMAT_VERSION = 1
EXPERIMENT = "experiment.yaml"


def _file(name: str) -> "cached_property[Path]":
    return cached_property(lambda folder: folder.path / name)


@dataclass(frozen=True)
class CycleFolder:
    """The paths of one cycle's files, whether or not they exist.

    The folder of the initial state has the same layout, but holds only `analysis`, `free` and `truth`.
    """

    path: Path

    record = _file("cycle.json")
    """The `CycleRecord`."""
    reruns = _file("reruns.json")
    """The latest request to redo each piece of work."""
    log = _file("cycle.log")
    """The cycle's own log."""
    usage = _file("usage.jsonl")
    """The time, cores and memory that each task used."""
    observations = _file("observations.nc")
    """The observations after screening and thinning."""
    feedback = _file("feedback.nc")
    """The observations with their model equivalents and final flags."""
    scores = _file("scores.nc")
    """The scores of the analysis, the background and the free run."""
    truth = _file("truth.nc")
    """A twin's nature run."""
    free = _file("free.nc")
    """The free run, which assimilates nothing."""
    reanalysis = _file("reanalysis.nc")
    """The forecast from the global reanalysis, for AdvHG."""
    inflation = _file("inflation.nc")
    """The field of adaptive inflation."""
    model_bias = _file("model_bias.nc")
    """The bias that is removed from the next forecast."""
    tiles = _file("tiles")
    """What the tasks of a tiled analysis pass to each other, until it is done."""
    minimization = _file("minimization.nc")
    """The cost function's history in a variational analysis."""
    window_start = _file("analysis/member_001_start.nc")
    """4D-Var's analysis at the start of its window."""

    @cached_property
    def lagged(self) -> tuple[Path, Path]:
        """The short and the long forecast from an earlier analysis, for the archive of differences."""
        return self.path / "lagged/short.nc", self.path / "lagged/long.nc"

    def estimate(self, name: str) -> Path:
        """Return the path of what the analysis learnt of the observations: bias, station_bias or station_weights."""
        return self.path / f"{name}.nc"

    def window(self, number: int) -> Path:
        """Return the path of a member's forecast through the window, for the 4D-LETKF."""
        return self.path / f"background/member_{number:03}_window.nc"

    def first_guess(self, number: int) -> Path:
        """Return the path of a member's uncorrected forecast, from which its next forecast is balanced."""
        return self.path / f"first_guess/member_{number:03}.nc"

    def member(self, stage: str, number: int) -> Path:
        """Return the path of a member, counted from 1. `stage` is background, analysis or cold_start."""
        return self.path / f"{stage}/member_{number:03}.nc"

    def mean(self, stage: str) -> Path:
        """Return the path of the ensemble mean and spread. `stage` is background or analysis."""
        return self.path / f"{stage}/mean.nc"

    def forecast(self, valid: datetime, member: int | None = None) -> Path:
        """Return the path of the long forecast to `valid`: a member's, or else the mean or the single forecast."""
        return self.path / f"forecast/{cycle_name(valid)}/{f'member_{member:03}' if member else 'mean'}.nc"

    def verification(self, name: str) -> Path:
        """Return the path of further verification results. `name` is background, forecasts or impact."""
        return self.path / f"verification/{name}.nc"

    def impact_forecast(self, start: int | str) -> Path:
        """Return the path of a forecast to this cycle for observation impact, from a member or a stage's mean."""
        return self.verification(f"carried/{start}")

    def remove_impact_forecasts(self) -> None:
        """Delete those forecasts, which are needed only until the impact is estimated."""
        shutil.rmtree(self.path / "verification/carried", ignore_errors=True)


def cycle_folder(run: Path, time: datetime) -> CycleFolder:
    """Return the folder of a run's cycle at this time."""
    return CycleFolder(run / f"cycles/{cycle_name(time)}")


def work_folder(run: Path) -> Path:
    """Return the folder that holds the forecasts' work directories."""
    return run / "work"


def watch_folder(run: Path) -> Path:
    """Return the folder that says which processes are at work on a run, and what `notify` has told."""
    return run / ".watch"


@dataclass(frozen=True)
class ProductFolder:
    """The files that are published. Those of one folder join along their time."""

    path: Path

    def analysis(self, time: datetime) -> Path:
        """Return the path of the analysis for a time."""
        return self.path / f"analysis_{cycle_name(time)}.nc"

    def reforecast(self, start: datetime) -> Path:
        """Return the path of the reforecast that starts at a time."""
        return self.path / f"reforecasts/reforecast_{cycle_name(start)}.nc"

    def files(self) -> list[Path]:
        """List the analyses and reforecasts that exist."""
        return [*self.path.glob("analysis_*.nc"), *self.path.glob("reforecasts/reforecast_*.nc")]


def product_folder(run: Path) -> ProductFolder:
    """Return the folder of a run's own product."""
    return ProductFolder(run / "product")


def stored_settings(run: Path) -> dict[str, Any]:
    """Return the settings exactly as the run recorded them. Raise an InputError if it is no usable run directory."""
    missing = f"not a run directory, since it has no {EXPERIMENT}. Name the --out of a run."
    return read_settings_file(run / EXPERIMENT, missing)


def read_settings_file(path: Path, missing: str, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """Read the YAML file in which a directory records its settings, without its `stored_by` header.

    Args:
        path: The file.
        missing: What to tell the user, after the directory's name, if it does not exist.
        newest: The newest format that can be read.

    Raises:
        InputError: The file is missing, damaged or of a newer format.
    """
    try:
        stored = yaml.safe_load(path.read_bytes())
        version = int(stored.pop("stored_by")["format"])
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent}: {missing}") from None
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{path}: cycleda did not write this, or it is damaged. Use another directory.") from None
    if version > newest:
        raise InputError(f"{path}: format {version} is newer than this cycleda's {newest}. Upgrade cycleda.")
    return stored


def is_occupied(folder: Path) -> bool:
    """Return whether the path is a file, or a folder with anything but hidden entries in it."""
    return folder.exists() and (not folder.is_dir() or any(path.name[0] != "." for path in folder.iterdir()))
