"""What the models that are separate programs share."""

import shlex
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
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
from cycleda.models.base import ForecastContext, Model
from cycleda.perturbations.tendencies import Perturbations


def _split_command(given: Any) -> Any:
    if isinstance(given, list):
        return [str(word) if isinstance(word, int | float) else word for word in given]
    return shlex.split(given) if isinstance(given, str) else given


Words = Annotated[tuple[str, ...], BeforeValidator(_split_command)]
"""A command as a list, or as one line that is split at spaces outside quotes. No shell ever reads it."""


class ExternalModel(Model):
    """A program that runs in a work directory of its own for each forecast."""

    launcher: Words = ()
    """What goes before the program, such as `srun` or `mpirun -np 16`."""
    files: dict[str, str] = Field(default_factory=dict)
    """Name in the work directory -> the file that is copied there. {time:%Y%m%d%H} is the forecast's start."""

    has_climate = False

    @abstractmethod
    def run(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], context: ForecastContext
    ) -> list[xr.Dataset]:
        """Run the program in `context.folder`, which exists. This is `forecast_in` with every lead above zero."""

    @abstractmethod
    def example(self) -> xr.Dataset:
        """Return a state from the user's files, to show the variables, levels and grid."""

    @property
    def time_step(self) -> timedelta:
        """One second. Settings are validated without the model's files, so `check` tests the true step."""
        return timedelta(seconds=1)

    def grid(self) -> Grid:
        return grid_of(self.example())

    def forecast(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], perturbations: Perturbations
    ) -> list[xr.Dataset]:
        """Run an unperturbed forecast in a temporary directory."""
        with tempfile.TemporaryDirectory(prefix="cycleda-") as folder:
            return self.forecast_in(ForecastContext(Path(folder), Path(folder) / "forecast.log"), state, start, leads)

    def forecast_in(
        self, context: ForecastContext, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]
    ) -> list[xr.Dataset]:
        """Create the work directory and run the program there. A lead of zero gives the starting state."""
        context.log.parent.mkdir(parents=True, exist_ok=True)
        context.folder.mkdir(0o700, parents=True, exist_ok=True)
        later = [lead for lead in leads if lead]
        return [state] * (len(leads) - len(later)) + (self.run(state, start, later, context) if later else [])

    def climate(self, time: datetime, random: np.random.Generator) -> Iterator[xr.Dataset]:
        raise InputError(f"twin: the model {self.kind} has no climate to draw a truth from. Use real observations.")

    def with_paths(self, located: Callable[[str], str]) -> Self:
        for name in self.files:
            if Path(name).name != name or name == "..":
                raise InputError(f"model.files: '{name}' is not a plain file name. Leave out its folders.")
        return self.model_copy(update={"files": {name: located(path) for name, path in self.files.items()}})

    def files_at(self, start: datetime) -> dict[str, Path]:
        """Return the paths of `files` for a forecast from `start`. Raise an InputError if one is missing."""
        paths = {name: Path(fill_template(path, start)) for name, path in self.files.items()}
        for name, path in paths.items():
            if not path.is_file():
                raise InputError(
                    f"model.files.{name}: there is no {path}, for the forecast from {format_time(start)}. Supply it."
                )
        return paths


def locate_program(command: tuple[str, ...], located: Callable[[str], str]) -> tuple[str, ...]:
    """Make the path of a command's program absolute. One without a folder is left to be found on the PATH."""
    return (located(command[0]), *command[1:]) if command and ("/" in command[0] or "${" in command[0]) else command
