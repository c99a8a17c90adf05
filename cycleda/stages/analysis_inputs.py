"""One analysis, of a cycle or of the user's own files, and the steps that it takes whether whole or in tiles."""

import logging
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis import moisture
from cycleda.analysis.base import MINIMIZATION
from cycleda.analysis.inflation import INFLATION, inflate_additively
from cycleda.analysis.refill import refill_members
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.time_slots import observe_in_time
from cycleda.analysis.variational.minimization import shortfall
from cycleda.base.errors import InputError, RunError, warn
from cycleda.base.files import file_stamp
from cycleda.base.randomness import seeded_rng
from cycleda.gridded import member_files
from cycleda.grids.base import Floats
from cycleda.grids.fields import find_blow_up, state_names, with_values
from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.background_check import BackgroundComparison, HofxFunction, check_against_background
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK
from cycleda.stages.log import log_cycle
from cycleda.stages.method_inputs import method_input_files
from cycleda.stages.windows import window_origins
from cycleda.store import provenance
from cycleda.store.layout import CycleFolder
from cycleda.store.run import Cycle


@dataclass(frozen=True)
class AnalysisInputs:
    """Paths and settings. With a cycle the members are its sealed files, and without one they are the user's."""

    settings: AnalysisSettings
    checks: ObservationSettings
    time: datetime
    seed: int
    files: CycleFolder
    fingerprint: str
    backgrounds: dict[int, Path]
    failed: list[int] = field(default_factory=list)
    inflation: Path | None = None
    cycle: Cycle | None = None
    timeout: timedelta | None = None

    @classmethod
    def of_cycle(cls, cycle: Cycle, failed: list[int]) -> "AnalysisInputs":
        experiment, files, settings = cycle.experiment, cycle.files, cycle.experiment.analysis
        backgrounds = {member: files.member("background", member) for member in cycle.members if member not in failed}
        inflation = cycle.previous.files.inflation if settings.adaptive_inflation_std and cycle.index else None
        inputs: list[Any] = [files.observations, list(backgrounds.values())]
        inputs += [files.window(member) for member in backgrounds if settings.member_slot]
        inputs += window_origins(cycle)[0] if settings.is_4dvar else []
        inputs += [inflation] if inflation else []
        inputs += [stamp(Path(settings.additive_inflation.path))] if settings.additive_inflation else []
        inputs += [blended] if (blended := cycle.reanalysis()) else []
        inputs += [stamp(path) for path in method_input_files(settings, cycle.time)]
        fingerprint = cycle.fingerprint("analysis", ("analysis", "observations", "ensemble"), *inputs)
        common = settings, experiment.observations, cycle.time, experiment.seed, files
        return cls(*common, fingerprint, backgrounds, failed, inflation, cycle)

    @property
    def members(self) -> list[int]:
        """In the order of the analysis ensemble: the survivors, and then the replacements."""
        return [*self.backgrounds, *self.failed]

    def is_done(self) -> bool:
        files = self.files
        outputs = [files.feedback, files.mean("background"), files.mean("analysis")]
        outputs += [files.inflation] if self.settings.adaptive_inflation_std else []
        outputs += [files.window_start] if self.settings.is_4dvar else []
        outputs += [files.member("analysis", member) for member in self.members]
        return all(provenance.is_current(path, self.fingerprint) for path in outputs)

    def write(self, path: Path, content: xr.Dataset | pd.DataFrame, time: datetime | None = None) -> None:
        provenance.write(path, self.fingerprint, content, time or self.time)

    def write_minimization(self, updated: xr.Dataset) -> None:
        """The cost history that a method left with its members, if it did."""
        names = [str(name) for name in updated.variables if str(name).startswith(MINIMIZATION)]
        history = pd.DataFrame({name.removeprefix(MINIMIZATION): updated.variables[name].values for name in names})
        if history.empty:
            self.files.minimization.unlink(missing_ok=True)
            return
        self.write(self.files.minimization, history)
        if "gradient" in history and (cause := shortfall(history, self.settings.minimization)):
            message = f"The minimization did not converge: {cause}. The analysis is what it reached."
            if self.cycle:
                log_cycle(self.cycle, message, logging.WARNING)
            else:
                warn(message)

    def read(self, member: int) -> xr.Dataset:
        path = self.backgrounds[member]
        return provenance.read(path) if self.cycle else member_files.read_state(path, self.time)

    def read_rows(self, member: int, rows: dict[str, slice]) -> xr.Dataset:
        path = self.backgrounds[member]
        return provenance.read_part(path, rows) if self.cycle else member_files.read_state(path, self.time, rows)

    def drift(self, member: int, state: xr.Dataset, table: pd.DataFrame) -> Floats | None:
        """How far a member's equivalents move from the analysis time to each observation's own. None unless 4D."""
        if self.cycle:
            states = provenance.read(self.files.window(member)) if self.settings.member_slot else None
        else:
            states = member_files.read_trajectory(self.backgrounds[member])
        return None if states is None else observe_in_time(states, table) - observe(state, table)

    def compare(self, table: pd.DataFrame, equivalents_of: HofxFunction, mean: xr.Dataset) -> BackgroundComparison:
        method, static = self.settings.method, self.settings.is_static
        how = {"needs_operators": static or method in ("hybrid", "e3dvar", "advhg"), "trusts_spread": not static}
        return check_against_background(table, equivalents_of, mean, self.checks, members=list(self.backgrounds), **how)

    def with_inflation(self, background: xr.Dataset, rows: dict[str, slice]) -> xr.Dataset:
        """The ensemble and, if inflation is adaptive, the factors that the previous analysis left on those rows."""
        if not self.settings.adaptive_inflation_std:
            return background
        like = background.variables[state_names(background)[0]][0]
        factors = np.ones(like.shape)
        if self.inflation:
            stored = provenance.read_part(self.inflation, rows) if rows else provenance.read(self.inflation)
            factors = stored.variables[INFLATION].values
        attributes = {"long_name": "factor on the background covariance", "units": "1"}
        return background.assign({INFLATION: (like.dims, factors, attributes)})

    def completed(
        self, background: xr.Dataset, analysis: xr.Dataset, rows: dict[str, slice], assimilated: bool
    ) -> tuple[xr.Dataset, dict[str, float]]:
        """Replace failed members, add forecast differences and bound the moisture, each point on its own."""
        if problem := find_blow_up(analysis):
            raise RunError(f"the analysis is absurd: {problem}. Check the observations and their errors")
        size, additive = len(self.members), self.settings.additive_inflation
        if self.failed:
            analysis = refill_members(analysis, size, seeded_rng(self.seed, "refill", self.time))
        if additive and assimilated:
            path, random = Path(additive.path), seeded_rng(self.seed, "additive", self.time)
            samples = random.choice(member_files.count_differences(path, size), size, replace=False).tolist()
            differences = member_files.read_differences(path, samples, analysis, rows)
            analysis = inflate_additively(analysis, differences, additive.scale)
            if problem := find_blow_up(analysis):
                raise InputError(f"{path}: with these added, {problem}. Give differences, not whole forecasts.")
        return moisture.bound_moisture(analysis, background) if assimilated or self.failed else (analysis, {})

    def conclude(self, moments: xr.Dataset, feedback: pd.DataFrame, amounts: dict[str, float]) -> None:
        """Write what remains after the members. `moments` are the analysis mean and spread, and any inflation."""
        if INFLATION in moments.variables:
            self.write(self.files.inflation, moments[[INFLATION]])
            moments = moments.drop_vars(INFLATION)
        self.write(self.files.mean("analysis"), moments)
        if message := moisture.describe_bounds(amounts):
            if self.cycle:
                log_cycle(self.cycle, message)
            else:
                self.files.log.write_text(message + "\n", encoding="utf-8")
        self.write(self.files.feedback, feedback)

    def as_member(self, member: int, state: dict[str, Floats], carrier: xr.Dataset) -> xr.Dataset:
        """A survivor keeps whatever else it carries. A replacement carries nothing, and so draws new patterns."""
        fields = with_values(carrier if member in self.backgrounds else carrier[list(state)], state)
        return fields.drop_vars("precip") if self.cycle and "precip" in fields.variables else fields


def candidates(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that may be compared with the model."""
    return table[table["flag"].isin((OK, WITHHELD))]


def precomputed_hofx(table: pd.DataFrame, equivalents: Floats) -> HofxFunction:
    """Serve equivalents [member, row] that were computed beforehand for all of a table."""
    return lambda rows: np.take(equivalents, table.index.get_indexer(rows.index), axis=1)


def stamp(path: Path) -> list[Any]:
    """What stands for one of the user's files in a fingerprint."""
    try:
        return [str(path), *file_stamp(path)]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its name.") from None
