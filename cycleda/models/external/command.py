"""Any model that reads a state from one netCDF file and writes its forecast to another."""

import shutil
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

import xarray as xr
from pydantic import Field, model_validator

from cycleda.base.errors import RunError
from cycleda.base.section import SettingError
from cycleda.gridded.member_files import account_for_member
from cycleda.grids.surface import SURFACE_OFFSETS
from cycleda.models.base import ForecastContext, Increment
from cycleda.models.external.base import ExternalModel, Words, locate_program
from cycleda.models.external.exchange import read_first_state, read_output, write_increment, write_input
from cycleda.models.external.processes import (
    execute,
    fill_placeholders,
    list_placeholders,
    require_placeholders,
    require_program,
)
from cycleda.perturbations.settings import PerturbationSettings

_PLACEHOLDERS = ("input", "output", "start", "end", "seconds", "member", "seed")
_INPUT, _OUTPUT, _INCREMENT = "input.nc", "output.nc", "increment.nc"


class Command(ExternalModel):
    """Your own program. Its states are laid out as the members of `cycleda analyse` are."""

    kind: str = "command"
    """Which model to run."""
    command: Words = Field(min_length=1)
    """The program's command line, with {input}, {output}, {increment}, {start}, {end}, {seconds}, {member}, {seed}."""
    state: str
    """A file with the state one interval before `start`. It also gives the grid."""
    parameters: dict[str, str | int | float] = Field(default_factory=dict)
    """Name -> what stands for {name} in the command. `perturbations.physics` can vary them by member."""

    structure = ("state",)

    @model_validator(mode="after")
    def _check_placeholders(self) -> Self:
        require_placeholders(self.command, [*_PLACEHOLDERS, "increment", *self.parameters], "command")
        return self

    @property
    def takes_increment(self) -> bool:
        """The user says so by giving the program {increment}."""
        return "increment" in set(list_placeholders(self.command)) - set(self.parameters)

    def with_paths(self, located: Callable[[str], str]) -> Self:
        own = {"state": located(self.state), "command": locate_program(self.command, located)}
        return super().with_paths(located).model_copy(update=own)

    def accept(self, perturbations: PerturbationSettings) -> None:
        if perturbations.scheme != "none":
            raise SettingError("scheme", "cycleda cannot reach a command's tendencies. Set none, and pass it {seed}.")

    def check(self, forecasts: Sequence[tuple[datetime, timedelta]]) -> None:
        require_program((self.launcher or self.command)[0], "model.launcher" if self.launcher else "model.command")
        self.example()
        first = forecasts[0][0] if forecasts else None
        account_for_member(Path(self.state), "passed on to the program without being analysed", first)
        for start, _ in forecasts:
            self.files_at(start)

    def example(self) -> xr.Dataset:
        return read_first_state(Path(self.state))

    def first_state(self, time: datetime) -> xr.Dataset:
        return read_first_state(Path(self.state), time)

    def run(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], context: ForecastContext
    ) -> list[xr.Dataset]:
        """Run the program once for each lead, from the one before, and accumulate its precipitation.

        It also stops where an increment has all gone in, so that each run adds its share evenly from start to end.
        """
        for name, path in self.files_at(start).items():
            shutil.copy(path, context.folder / name)
        states: list[xr.Dataset] = []
        increment, span = context.increment or {}, context.increment_span
        stops = sorted({*leads, min(span, leads[-1])}) if increment else list(leads)
        for step, (begin, end) in enumerate(zip([timedelta(0), *stops], stops, strict=False)):
            share = {name: (end - begin) / span * values for name, values in increment.items() if end <= span}
            forecast = self._advance(states[-1] if states else state, start + begin, start + end, context, step, share)
            if states and "precip" in forecast:
                total = forecast["precip"].values + states[-1]["precip"].values
                forecast["precip"] = forecast["precip"].copy(data=total)
            states.append(forecast)
        return [states[stops.index(lead)] for lead in leads]

    def _advance(
        self, state: xr.Dataset, start: datetime, end: datetime, context: ForecastContext, step: int, share: Increment
    ) -> xr.Dataset:
        given, output = state.drop_vars(["precip", *SURFACE_OFFSETS], errors="ignore"), context.folder / _OUTPUT
        defaults = write_input(context.folder / _INPUT, given, start, Path(self.state))
        if self.takes_increment:
            write_increment(context.folder / _INCREMENT, given, share, start, Path(self.state))
        output.unlink(missing_ok=True)
        seconds, seed = int((end - start).total_seconds()), context.seed and (context.seed + step) % 2**31
        arguments = _INPUT, _OUTPUT, start, end, seconds, context.member, seed
        values = {"increment": _INCREMENT} | self.parameters | dict(zip(_PLACEHOLDERS, arguments, strict=True))
        if ended := execute([*self.launcher, *fill_placeholders(self.command, values)], context.folder, context.log):
            raise RunError(f"{Path(self.command[0]).name} {ended}")
        return read_output(output, given, defaults, start, end)
