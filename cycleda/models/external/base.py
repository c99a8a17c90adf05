"""What the models that are separate programs share."""

import shlex
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from cycleda.base.errors import InputError
from cycleda.base.times import fill_template, format_time
from cycleda.grids import grid_of
from cycleda.grids.base import Grid
from cycleda.models.base import Increment, Model
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import Perturbations


def _as_words(given: Any) -> Any:
    if isinstance(given, str):
        return shlex.split(given)
    return (
        [str(word) if isinstance(word, int | float) else word for word in given] if isinstance(given, list) else given
    )


Words = Annotated[tuple[str, ...], BeforeValidator(_as_words)]
"""A command as a list, or as one line that is split at spaces outside quotes. No shell ever reads it."""


@dataclass(frozen=True)
class ForecastContext:
    """Where one forecast runs, and whose it is."""

    folder: Path
    """New and empty."""
    log: Path
    member: int = 0
    """0 for a forecast that is not perturbed."""
    seed: int = 0
    """Differs between members and between cycles."""
    perturbations: PerturbationSettings | None = None
    noise: Callable[[datetime], Increment] | None = None
    """The member's draw from the static B for a time. The draws of all members sum to zero."""


class ExternalModel(Model):
    """A program that runs in a work directory of its own for each forecast."""

    launcher: Words = ()
    """What goes before the program, such as `srun` or `mpirun -np 16`."""
    files: dict[str, str] = Field(default_factory=dict)
    """Name in the work directory -> the file that is copied there. {time:%Y%m%d%H} is the forecast's start."""

    @abstractmethod
    def run(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], work: ForecastContext
    ) -> list[xr.Dataset]:
        """As `forecast`, but every lead is above zero."""

    @abstractmethod
    def first_state(self, time: datetime) -> xr.Dataset:
        """The state that the members are drawn around, if `initial.path` names none."""

    @abstractmethod
    def example(self) -> xr.Dataset: ...

    @property
    def time_step(self) -> timedelta:
        """Settings are validated without the model's files, so `check` is where the true step is tested."""
        return timedelta(seconds=1)

    def grid(self) -> Grid:
        return grid_of(self.example())

    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        with tempfile.TemporaryDirectory(prefix="cycleda-") as folder:
            return self.forecast_in(ForecastContext(Path(folder), Path(folder) / "forecast.log"), state, start, leads)

    def forecast_in(
        self, work: ForecastContext, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]
    ) -> list[xr.Dataset]:
        later = [lead for lead in leads if lead]
        return [state] * (len(leads) - len(later)) + (self.run(state, start, later, work) if later else [])

    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        raise InputError(f"twin: the model {self.kind} has no climate to draw a truth from. Use real observations.")

    def with_paths(self, located: Callable[[str], str]) -> Self:
        for name in self.files:
            if Path(name).name != name or name == "..":
                raise InputError(f"model.files: '{name}' is not a plain file name. Leave out its folders.")
        return self.model_copy(update={"files": {name: located(path) for name, path in self.files.items()}})

    def files_at(self, start: datetime) -> dict[str, Path]:
        paths = {name: Path(fill_template(path, start)) for name, path in self.files.items()}
        for name, path in paths.items():
            if not path.is_file():
                raise InputError(
                    f"model.files.{name}: there is no {path}, for the forecast from {format_time(start)}. Supply it."
                )
        return paths


def with_program_located(command: tuple[str, ...], located: Callable[[str], str]) -> tuple[str, ...]:
    """A program without a folder is looked for on the PATH."""
    return (located(command[0]), *command[1:]) if command and ("/" in command[0] or "${" in command[0]) else command
