"""Where things are in a run directory. This module stays light, so that `cycleda status` starts at once."""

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


@dataclass(frozen=True)
class CycleFolder:
    """The files of one cycle, or of the initial state, which has only `analysis`, `free` and `truth`."""

    path: Path

    @cached_property
    def record(self) -> Path:
        return self.path / "cycle.json"

    @cached_property
    def reruns(self) -> Path:
        return self.path / "reruns.json"

    @cached_property
    def log(self) -> Path:
        return self.path / "cycle.log"

    @cached_property
    def observations(self) -> Path:
        return self.path / "observations.nc"

    @cached_property
    def feedback(self) -> Path:
        return self.path / "feedback.nc"

    @cached_property
    def scores(self) -> Path:
        return self.path / "scores.nc"

    @cached_property
    def truth(self) -> Path:
        return self.path / "truth.nc"

    @cached_property
    def free(self) -> Path:
        return self.path / "free.nc"

    @cached_property
    def reanalysis(self) -> Path:
        return self.path / "reanalysis.nc"

    @cached_property
    def inflation(self) -> Path:
        return self.path / "inflation.nc"

    @cached_property
    def tiles(self) -> Path:
        """What the tasks of a tiled analysis pass to each other, until it is done."""
        return self.path / "tiles"

    @cached_property
    def minimization(self) -> Path:
        return self.path / "minimization.nc"

    @cached_property
    def lagged(self) -> tuple[Path, Path]:
        """The short and the long forecast from an earlier analysis, for the archive of differences."""
        return self.path / "lagged/short.nc", self.path / "lagged/long.nc"

    @cached_property
    def window_start(self) -> Path:
        """4D-Var's analysis at the start of its window."""
        return self.path / "analysis/member_001_start.nc"

    def window(self, number: int) -> Path:
        """A member's forecast through the window, for the 4D-LETKF."""
        return self.path / f"background/member_{number:03}_window.nc"

    def member(self, stage: str, number: int) -> Path:
        """`stage` is background, analysis or cold_start. Members count from 1."""
        return self.path / f"{stage}/member_{number:03}.nc"

    def mean(self, stage: str) -> Path:
        return self.path / f"{stage}/mean.nc"

    def forecast(self, valid: datetime, member: int | None = None) -> Path:
        """The long forecast from this cycle: one member, or else their mean or the single forecast."""
        return self.path / f"forecast/{cycle_name(valid)}/{f'member_{member:03}' if member else 'mean'}.nc"

    def verification(self, name: str) -> Path:
        """`name` is background, forecasts or impact."""
        return self.path / f"verification/{name}.nc"


def cycle_folder(run: Path, time: datetime) -> CycleFolder:
    return CycleFolder(run / f"cycles/{cycle_name(time)}")


def work_folder(run: Path) -> Path:
    """Where a model that is a separate program runs."""
    return run / "work"


def initial_folder(run: Path) -> CycleFolder:
    return CycleFolder(run / "initial")


@dataclass(frozen=True)
class ProductFolder:
    """The files that are published. Those of one folder join along their time."""

    path: Path

    def analysis(self, time: datetime) -> Path:
        return self.path / f"analysis_{cycle_name(time)}.nc"

    def reforecast(self, start: datetime) -> Path:
        return self.path / f"reforecasts/reforecast_{cycle_name(start)}.nc"

    def files(self) -> list[Path]:
        return [*self.path.glob("analysis_*.nc"), *self.path.glob("reforecasts/reforecast_*.nc")]


def product_folder(run: Path) -> ProductFolder:
    return ProductFolder(run / "product")


def stored_settings(run: Path) -> dict[str, Any]:
    """The settings exactly as the run recorded them."""
    path = run / EXPERIMENT
    try:
        stored = yaml.safe_load(path.read_bytes())
        version = int(stored.pop("stored_by")["format"])
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{run}: not a run directory, since it has no {EXPERIMENT}. Name the --out of a run."
        ) from None
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{path}: cycleda did not write this, or it is damaged. Use another directory.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: format {version} is newer than this cycleda's {FORMAT_VERSION}. Upgrade cycleda.")
    return stored
