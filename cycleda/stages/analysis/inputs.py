"""What one analysis reads and writes: the files of a cycle, or the user's own."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.method import MethodInputs
from cycleda.analysis.model_bias import update_bias
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.time_slots import slot_leads
from cycleda.base import typed_netcdf
from cycleda.base.errors import warn
from cycleda.base.files import input_stamp
from cycleda.gridded import member_files
from cycleda.observations.settings import ObservationSettings
from cycleda.stages.analysis.additive import difference_stamps
from cycleda.stages.log import PROGRESS, log_cycle, log_input_remarks
from cycleda.stages.method_inputs import load_method_inputs, method_input_files, train_covariance
from cycleda.stages.windows import first_guess, window_origins
from cycleda.store import provenance
from cycleda.store.layout import CycleFolder
from cycleda.store.run import Cycle


@dataclass(frozen=True)
class AnalysisInputs(ABC):
    """The paths and settings of one analysis. It is small, and travels with every task."""

    settings: AnalysisSettings
    checks: ObservationSettings
    time: datetime
    seed: int
    files: CycleFolder
    """Where the observations are, and where the results go."""
    fingerprint: str
    """Stands for all the inputs and settings. Every output carries it."""
    backgrounds: dict[int, Path]
    """The file of each member, by its number."""
    failed: list[int]
    """The numbers of the members that have no background, and are replaced."""
    slots: list[datetime]
    """The times through the window at which the members were kept, if they were."""
    inflation: Path | None
    """The factors that the previous analysis left, if inflation is adaptive."""
    timeout: timedelta | None
    carried: dict[str, Path] = field(default_factory=dict, kw_only=True)
    """The file that the previous cycle left for each of `checks.carried_estimates`. A first analysis has none."""

    reads_parts: ClassVar[bool]
    """Whether the members are cycleda's own outputs, whose rows can be read in place. Others are copied first."""

    @property
    def members(self) -> list[int]:
        """The members' numbers in the order of the analysis ensemble: the survivors, and then the replacements."""
        return [*self.backgrounds, *self.failed]

    def is_done(self) -> bool:
        """Say whether every output is there, intact, and made from these inputs."""
        files = self.files
        outputs = [files.feedback, files.mean("background"), files.mean("analysis")]
        outputs += [files.inflation] if self.settings.adaptive_inflation_std else []
        outputs += map(files.estimate, self.checks.carried_estimates)
        outputs += [files.model_bias] if self.settings.model_bias else []
        outputs += [files.window_start] if self.settings.needs.linear_model else []
        outputs += [files.member("analysis", member) for member in self.members]
        return all(map(self.is_current, outputs))

    def is_current(self, path: Path) -> bool:
        """Say whether one output is there, intact, and made from these inputs."""
        return provenance.is_current(path, self.fingerprint)

    def write(self, path: Path, content: xr.Dataset | pd.DataFrame, time: datetime | None = None) -> None:
        """Store an output that is valid at `time`, by default that of the analysis."""
        provenance.write(path, self.fingerprint, content, time or self.time)

    @abstractmethod
    def read_member(self, member: int) -> xr.Dataset:
        """Read and check all that a member holds at the time of the analysis."""

    @abstractmethod
    def read_slot(self, member: int, slot: int) -> xr.Dataset:
        """Read a member's state at one of `slots`."""

    def check_slots(self, member: int) -> None:  # noqa: B027
        """Check what `read_slot` does not."""

    def write_member(self, member: int, analysis: xr.Dataset) -> None:
        """Store an analysed member, with all that it carries."""
        self.write(self.files.member("analysis", member), analysis)

    def prepare_method(self) -> None:  # noqa: B027
        """Do what a first analysis may need at length, and so outside any time limit."""

    def load_method_inputs(self, mean: xr.Dataset) -> MethodInputs:
        """Load the static B, the historical samples that suit this background, and the guiding forecast."""
        return load_method_inputs(self.settings, mean, self.time, self.seed, None)

    def first_guess(self) -> Trajectory | None:
        """Run the model through the window, if the method needs that."""
        return None

    @property
    def archive(self) -> Path | None:
        """The run's own folder of forecast differences, if there is a run."""
        return None

    def write_model_bias(self, analysis: xr.Dataset) -> None:  # noqa: B027
        """Store the bias of the next forecast, if one follows and is to be corrected, given the analysis mean."""

    @abstractmethod
    def log(self, message: str, level: int = logging.INFO) -> None:
        """Tell the user of a result."""

    def warn_of_input(self, message: str) -> None:
        """Tell the user, also in the terminal, that some input cannot be used as it was meant."""
        self.log(message, logging.WARNING)

    def show_progress(self, message: str) -> None:
        """Tell the user that a stage has ended."""
        PROGRESS.info(message)


@dataclass(frozen=True)
class CycleInputs(AnalysisInputs):
    """The analysis of a cycle."""

    cycle: Cycle

    reads_parts = True

    @classmethod
    def of(cls, cycle: Cycle, failed: list[int]) -> "CycleInputs":
        """Gather the inputs, once the observations are prepared and every forecast has ended."""
        experiment, files, settings = cycle.experiment, cycle.files, cycle.experiment.analysis
        backgrounds = {member: files.member("background", member) for member in cycle.members if member not in failed}
        inflation = cycle.previous.files.inflation if settings.adaptive_inflation_std and cycle.index else None
        inputs: list[Any] = [files.observations, list(backgrounds.values())]
        inputs += [files.window(member) for member in backgrounds if settings.member_slot]
        inputs += window_origins(cycle)[0] if settings.needs.linear_model else []
        inputs += [inflation] if inflation else []
        estimates = experiment.observations.carried_estimates
        carried = {name: cycle.previous.files.estimate(name) for name in estimates if cycle.index}
        inputs += carried.values() or [input_stamp(Path(one.path)) for one in estimates.values() if one.path]
        inputs += difference_stamps(settings.additive_inflation)
        inputs += [blended] if (blended := cycle.reanalysis()) else []
        inputs += [input_stamp(path) for path in method_input_files(settings, cycle.time)]
        fingerprint = cycle.fingerprint("analysis", ("analysis", "observations", "ensemble"), *inputs)
        slot = settings.member_slot
        leads = slot_leads(experiment.interval, experiment.observations.window, slot) if slot else []
        slots = [cycle.previous.time + lead for lead in leads]
        common = settings, experiment.observations, cycle.time, experiment.seed, files, fingerprint
        return cls(*common, backgrounds, failed, slots, inflation, experiment.executor.timeout, cycle, carried=carried)

    def read_member(self, member: int) -> xr.Dataset:
        return provenance.read(self.backgrounds[member])

    def read_slot(self, member: int, slot: int) -> xr.Dataset:
        return provenance.read_part(self.files.window(member), {"time": slot})

    def check_slots(self, member: int) -> None:
        provenance.require_intact(self.files.window(member))

    def write_member(self, member: int, analysis: xr.Dataset) -> None:
        super().write_member(member, analysis.drop_vars("precip", errors="ignore"))

    def prepare_method(self) -> None:
        if self.settings.needs.static_covariance and not self.settings.covariance.path:
            train_covariance(self.cycle)

    def load_method_inputs(self, mean: xr.Dataset) -> MethodInputs:
        return load_method_inputs(self.settings, mean, self.time, self.seed, self.cycle)

    def first_guess(self) -> Trajectory | None:
        return first_guess(self.cycle) if self.settings.needs.linear_model else None

    @property
    def archive(self) -> Path:
        return self.cycle.archive

    def write_model_bias(self, analysis: xr.Dataset) -> None:
        if settings := self.settings.model_bias:
            bias = provenance.read(path) if (path := self.cycle.model_bias()) else None
            learns = self.time >= self.cycle.experiment.start + settings.spin_up and not self.cycle.starts_cold
            background = provenance.read(self.files.mean("background"))
            self.write(self.files.model_bias, update_bias(bias, background, analysis, settings, learns))

    def log(self, message: str, level: int = logging.INFO) -> None:
        log_cycle(self.cycle, message, level)

    def warn_of_input(self, message: str) -> None:
        with log_input_remarks(self.cycle):
            warn(message)

    def show_progress(self, message: str) -> None:
        self.log(message)
        super().show_progress(f"cycle {self.cycle}: {message}")


@dataclass(frozen=True)
class FileInputs(AnalysisInputs):
    """An analysis of the user's own member files, which are only ever read."""

    reads_parts = False

    def read_member(self, member: int) -> xr.Dataset:
        return member_files.read_state(self.backgrounds[member], self.time, surface=True)

    def read_slot(self, member: int, slot: int) -> xr.Dataset:
        return member_files.read_state(self.backgrounds[member], self.slots[slot], surface=True)

    def write_member(self, member: int, analysis: xr.Dataset) -> None:
        """Store an analysed member in the layout of its background, with that file's other variables."""
        file = member_files.restore_layout(self.backgrounds[member], self.time, analysis)
        path = self.files.member("analysis", member)
        provenance.write(path, self.fingerprint, file, self.time, typed_netcdf.encode_pieces)

    def log(self, message: str, level: int = logging.INFO) -> None:
        if level >= logging.WARNING:
            warn(message)
        else:
            with self.files.log.open("a", encoding="utf-8") as log:
                log.write(message + "\n")
