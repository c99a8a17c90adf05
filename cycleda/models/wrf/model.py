"""WRF behind the Model interface."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from cycleda.base.errors import InputError, RunError, did_you_mean, warn
from cycleda.base.section import ANY_CASE, SettingError
from cycleda.base.times import TIME_FIELD, fill_template, format_time
from cycleda.grids.fields import ATTRIBUTES, find_blow_up, state_names
from cycleda.models.base import ForecastContext
from cycleda.models.external.base import ExternalModel, Words, locate_program
from cycleda.models.external.processes import execute, require_placeholders, require_program
from cycleda.models.wrf import boundaries, carried, files, outcome, support_files
from cycleda.models.wrf.digital_filter import filter_keys, is_filtered
from cycleda.models.wrf.domain import Domain, read_domain
from cycleda.models.wrf.increments import add_increment, add_surface_values, to_fields
from cycleda.models.wrf.inputs import Inputs
from cycleda.models.wrf.namelist import Key, Namelist, Value
from cycleda.perturbations.settings import PerturbationSettings

_IOFIELDS = "iofields.txt"  # its name in the work directory


class Wrf(ExternalModel):
    """One domain of WRF-ARW with specified boundaries."""

    kind: str = "wrf"
    """Which model to run."""
    directory: str
    """The folder with wrf.exe and its tables, such as WRF's run/."""
    namelist: str
    """Your namelist.input. Each forecast gets a copy with its own times, output and seeds."""
    inputs: str
    """The wrfinput files from real.exe. {time:%Y-%m-%d_%H} stands for a forecast's start."""
    boundaries: str
    """One wrfbdy for the whole period, or several with {time:...} for their starts."""
    prepare: Words = ()
    """A command that leaves a missing wrfinput_d01 and wrfbdy_d01 in its directory, given {start} and {end}."""
    options: dict[Key, dict[Key, list[Value] | Value]] = Field(default_factory=dict)
    """Namelist group -> keys that replace those of `namelist`."""
    physics: dict[Key, Value] = Field(default_factory=dict)
    """Keys of &physics, over `options`. `perturbations.physics` can vary them by member."""
    boundary_spread: float = Field(1.0, ge=0, le=100)
    """A member's boundaries get a draw from the static B, times this, at the end of each interval."""
    also_analyse: tuple[Annotated[Literal["w", "qc", "qr", "qs", "qg"], ANY_CASE], ...] = ()
    """Variables to analyse beside u, v, t, q and ps, as radar needs."""
    also_carry: tuple[str, ...] = ()
    """Further variables that go from each wrfout into the next wrfinput, for physics that has such state."""
    allow_cfl: bool = False
    """Accept a forecast that succeeds although WRF reported points beyond its CFL limit."""
    measure_noise: bool = Field(True, exclude_if=bool)
    """Have each cycle's forecasts write every hour, so that their surface-pressure tendency can be watched."""

    structure = ("inputs", "also_analyse")
    has_own_filter = True
    usual_balance_span = timedelta(hours=1)  # its filter also smooths the background, and runs back without physics

    @property
    def frequent_output(self) -> bool:  # type: ignore[override]
        """An adaptive step would be cut short for the output, and so change the forecast."""
        return self.measure_noise and self._steps_fill_an_hour()

    @property
    def usual_balance(self) -> str:
        """A filter that the user's namelist turns on is left as it is."""
        return "filter" if self._steps_fill_an_hour() and not is_filtered(self._inputs().namelist, None) else "none"

    def _steps_fill_an_hour(self) -> bool:
        namelist = self._inputs().namelist
        fixed = not namelist.get("domains.use_adaptive_time_step") and namelist.step_seconds > 0
        return fixed and not 3600 % namelist.step_seconds

    @model_validator(mode="after")
    def _check_prepare(self) -> Self:
        require_placeholders(self.prepare, ("start", "end"), "prepare")
        for key in ("inputs", "boundaries") if self.prepare else ():
            if not TIME_FIELD.search(getattr(self, key)):
                raise SettingError(key, "model.prepare makes a file for each interval. Put {time:%Y-%m-%d_%H} in it.")
        return self

    def with_paths(self, located: Callable[[str], str]) -> Self:
        paths = {key: located(getattr(self, key)) for key in ("directory", "namelist", "inputs", "boundaries")}
        prepare = locate_program(self.prepare, located)
        return super().with_paths(located).model_copy(update={**paths, "prepare": prepare})

    def accept(self, perturbations: PerturbationSettings) -> None:
        if "spdt" in perturbations.active():
            raise SettingError(
                "scheme",
                "WRF cannot perturb its dynamics tendencies (its own key spdt means something else). Use sppt.",
            )
        for key in ("more_scales", "taper", "fade_at_surface", "fade_at_top") if perturbations.active() else ():
            if getattr(perturbations.sppt, key):
                raise SettingError(
                    f"sppt.{key}", "WRF's pattern has one scale, and is the same at every level. Remove it."
                )

    def check(self, forecasts: Sequence[tuple[datetime, timedelta]]) -> None:
        """Check the programs, the namelist and each forecast's files. With `prepare`, only the first one's are made."""
        require_program(str(self._program), "model.directory")
        for key, command in (("launcher", self.launcher), ("prepare", self.prepare)):
            if command:
                require_program(command[0], f"model.{key}")
        inputs, (start, length), stale = self._inputs(), forecasts[0], []
        domain = read_domain(inputs.state_for(start)[0])
        width = boundaries.read_width(inputs.intervals(domain, start, start + length)[0].path)
        lengths = sorted({length for _, length in forecasts})
        inputs.namelist.reconcile(domain, width).require_runnable(domain, lengths, list(self.files))
        filter_keys(inputs.namelist, start, None)
        support_files.find_iofields(inputs.namelist, Path(self.directory), self.files)
        self._check_carried(domain.path)
        for start, length in [] if self.prepare else forecasts:
            path, time = inputs.state_for(start)
            if name := domain.difference(read_domain(path)):
                raise InputError(f"{path}: its {name} is not that of {domain.path}. Give the files of one domain.")
            first = inputs.intervals(domain, start, start + length)[0]
            stale += [start] if start - time >= first.end - first.start else []
            self.files_at(start)
        if stale:
            message = f"model.inputs: there is no {fill_template(self.inputs, stale[0])}"
            if not TIME_FIELD.search(self.inputs):
                message = f"model.inputs: {self.inputs} is for {format_time(inputs.state_for(stale[0])[1])} alone"
            warn(f"{message}. {len(set(stale))} forecasts take an older sea.")

    def _check_carried(self, wrfinput: Path) -> None:
        """It only warns, since another member's physics or an iofields file may have WRF read more than this holds."""
        with files.open_file(wrfinput) as file:
            for name in carried.list_absent(file, self.also_carry):
                near = get_close_matches(name.upper(), file.variables)
                advice = did_you_mean(name, near) if near else "Run real.exe with the physics that needs it."
                warn(f"model.also_carry: {wrfinput.name} has no {name}, so WRF may not read it. {advice}")

    def example(self) -> xr.Dataset:
        if (path := self._inputs().any_state()) is None:
            raise InputError(f"model.inputs: no file is named like {self.inputs}. Name the wrfinput files of real.exe.")
        return self._read_state(path, read_domain(path))

    def first_state(self, time: datetime) -> xr.Dataset:
        path, own = self._inputs().state_for(time)
        if own != time:
            raise InputError(
                f"model.inputs: the members start at {format_time(time)}, one interval before `start`, but {path} is "
                f"for {format_time(own)}. Supply that wrfinput, or change `start`."
            )
        return self._read_state(path, read_domain(path))

    def own_state(self, path: Path, time: datetime) -> xr.Dataset | None:
        try:
            with files.open_file(path) as file:
                times = files.read_times(file)
            theirs = read_domain(path)
        except InputError:
            return None
        domain = read_domain(self._inputs().state_for(time)[0])
        return self._read_state(path, domain) if times == [time] and not domain.difference(theirs) else None

    def forecast_in(
        self, context: ForecastContext, state: xr.Dataset, start: datetime, leads: Sequence[timedelta]
    ) -> list[xr.Dataset]:
        """After a digital filter, a lead of zero gives the filtered state, from which the forecast really starts."""
        states, inputs = super().forecast_in(context, state, start, leads), self._inputs()
        if leads[-1] and not leads[0] and is_filtered(inputs.namelist, context.filter_span):
            path, domain = outcome.find_output(context.folder, start), read_domain(inputs.state_for(start)[0])
            states[0] = self._read_forecast(path, domain).drop_vars("precip")
        return states

    def run(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], context: ForecastContext
    ) -> list[xr.Dataset]:
        domain = self.set_up(state, start, leads, context)
        since = context.log.stat().st_size if context.log.exists() else 0
        try:
            ended = execute([*self.launcher, str(self._program)], context.folder, context.log)
        finally:
            output = outcome.gather_logs(context.folder, context.log, since)
        outcome.require_success(ended, output, self.allow_cfl)
        support_files.keep_tables(self._program, context.folder)
        return [self._read_forecast(outcome.find_output(context.folder, start + lead), domain) for lead in leads]

    def set_up(
        self, state: xr.Dataset, start: datetime, leads: Sequence[timedelta], context: ForecastContext
    ) -> Domain:
        """Fill `context.folder` with all that wrf.exe reads, and return the domain.

        The state enters wrfinput_d01 as an increment on the WRF variables that it carries. wrfbdy_d01 starts from the
        result, and gets the member's boundary noise at the end of each interval.
        """
        inputs = self._inputs()
        domain = read_domain(template := inputs.state_for(start)[0])
        if problem := find_blow_up(state):
            raise RunError(f"the state to start from is absurd: {problem}")
        with files.open_file(template) as file:
            variables = carried.merge_carried(file, carried.extract_carried(state), self.also_carry)
        native = _values(variables)
        before = to_fields(domain, native, self.also_analyse)
        increment = {name: state[name].values - before[name].values for name in state_names(before)}
        native |= add_increment(domain, native, increment)
        changed = {name: variable.copy(data=native[name]) for name, variable in variables.items()}
        files.write_input(template, context.folder / "wrfinput_d01", changed, start)

        intervals = inputs.intervals(domain, start, start + leads[-1])
        width = boundaries.read_width(intervals[0].path)
        first = boundaries.strips(domain, native, width)

        def offset(time: datetime) -> boundaries.Strips:
            if not (context.boundary_noise and self.boundary_spread):
                return {}
            drawn = {name: self.boundary_spread * values for name, values in context.boundary_noise(time).items()}
            shifted = boundaries.strips(domain, native | add_increment(domain, native, drawn), width)
            return {name: shifted[name] - first[name] for name in first}

        boundaries.write_boundaries(context.folder / "wrfbdy_d01", intervals, start, first, offset)
        sppt = context.perturbations.active().get("sppt") if context.perturbations else None
        namelist = inputs.namelist.reconcile(domain, width)
        namelist = namelist.for_forecast(start, leads, sppt, context.member, context.seed)
        control: dict[str, Any] = {"interval_seconds": int((intervals[0].end - intervals[0].start).total_seconds())}
        if iofields := support_files.find_iofields(inputs.namelist, Path(self.directory), self.files):
            shutil.copyfile(iofields, context.folder / _IOFIELDS)
            control["iofields_filename"] = _IOFIELDS
        namelist = namelist.changed(
            {"time_control": control, **filter_keys(inputs.namelist, start, context.filter_span)}
        )
        (context.folder / "namelist.input").write_text(namelist.text(), encoding="utf-8")
        for name, path in self.files_at(start).items():
            shutil.copyfile(path, context.folder / name)
        support_files.link_tables(self._program, context.folder)
        return domain

    @property
    def _program(self) -> Path:
        return Path(self.directory) / "wrf.exe"

    def _inputs(self) -> Inputs:
        namelist = Namelist.read(Path(self.namelist)).changed(self.options).changed({"physics": self.physics})
        return Inputs(self.inputs, self.boundaries, self.prepare, namelist)

    def _read_state(self, path: Path, domain: Domain) -> xr.Dataset:
        with files.open_file(path) as file:
            variables = carried.read_carried(file, self.also_carry)
        for name, variable in variables.items():
            if share := np.mean(~np.isfinite(variable.values)):
                raise InputError(f"{path}: {share:.2%} of {name} is not finite. Give a sound file.")
        carried_variables = {f"{carried.PREFIX}{name}": variable for name, variable in variables.items()}
        return to_fields(domain, _values(variables), self.also_analyse).assign(carried_variables)

    def _read_forecast(self, path: Path, domain: Domain) -> xr.Dataset:
        try:
            state = self._read_state(path, domain)
        except InputError as error:
            raise RunError(f"wrf.exe reported success, but wrote {str(error).rsplit('. ', 1)[0]}") from None
        except KeyError as error:
            raise RunError(f"{path.name} lacks the variable {error.args[0]}. Keep it in WRF's history") from None
        with files.open_file(path) as file, files.open_file(domain.path) as given:
            lost = set(carried.list_absent(file, self.also_carry)) - set(carried.list_absent(given, self.also_carry))
            if lost and not self.physics:
                raise InputError(
                    f"model.also_carry: WRF does not write {', '.join(sorted(lost))} to its wrfout, so it cannot be "
                    "carried. Add it to the history with iofields_filename."
                )
            if getattr(file, "SF_SFCLAY_PHYSICS", 1):
                state = add_surface_values(domain, state, _values(carried.extract_carried(state)))
            return state.assign(precip=(("y", "x"), outcome.read_rain(file).astype(np.float32), ATTRIBUTES["precip"]))


def _values(variables: Mapping[str, xr.Variable]) -> dict[str, Any]:
    return {name: variable.values for name, variable in variables.items()}
