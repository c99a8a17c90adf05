"""One cycle's files of the product, made from what its run has stored."""

import glob
import json
import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cycleda.base.files import PARTIAL_SUFFIX, write_atomically
from cycleda.base.times import format_duration, format_time
from cycleda.grids.base import Floats
from cycleda.product.conventions import (
    CONVENTIONS,
    SPREAD,
    AnalysisMetadata,
    analysis_dataset,
    extract_fields,
    reforecast_dataset,
)
from cycleda.product.pressure_levels import (
    UPPER_AIR_VARIABLES,
    Arrays,
    interpolate_state,
    spread_on_pressure_levels,
    streaming_mean_and_std,
)
from cycleda.product.settings import ProductSettings
from cycleda.settings.experiment import Experiment
from cycleda.store import provenance
from cycleda.store.layout import ProductFolder, product_folder
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan

ORIGIN_ATTRIBUTE = "cycleda_analysis"
"""The attribute that marks a file of the product, and holds the fingerprint of its analysis."""
_MISSING_ATTRIBUTE = "cycleda_lacking"
_SCIENTIFIC = ("start", "interval", "seed", "model", "ensemble", "initial", "perturbations", "twin")
_COMMANDS = ("command", "launcher", "prepare")  # which may hold anything
PRUNED_WARNING = (
    "retention removed the members of some cycles before their product was made, so their spread or precipitation is "
    "masked. Keep `product` in the settings from the start."
)


@dataclass(frozen=True)
class WrittenProduct:
    """A cycle's files of the product."""

    paths: list[Path]
    complete: bool  # false if something is masked for want of members


def write_cycle(cycle: Cycle, settings: ProductSettings, folder: ProductFolder) -> WrittenProduct:
    """Bring a finished cycle's analysis and reforecast in `folder` up to date.

    They are copied from the run's own product if that has the same fingerprint.
    """
    writer = _Writer(cycle, settings, folder)
    analysis = writer.write_analysis()
    return WrittenProduct([analysis, *writer.write_reforecast()], _MISSING_ATTRIBUTE not in _read_attributes(analysis))


@dataclass(frozen=True)
class _Writer:
    cycle: Cycle
    settings: ProductSettings
    folder: ProductFolder

    def write_analysis(self) -> Path:
        cycle, fingerprint = self.cycle, self._fingerprint()
        target, own = self.folder.analysis(cycle.time), product_folder(cycle.run).analysis(cycle.time)
        if _reuse_current(target, own, fingerprint):
            return target
        mean = provenance.read(cycle.files.mean("analysis"))
        fields = interpolate_state(mean, self._pressures)
        fields |= self._compute_spread(mean) | self._average_precipitation()
        expected = self._expected_fields(fields)
        for earlier in (own, target):  # which alone may still know what the members were
            stored = provenance.read_if_intact(earlier) if set(expected) - set(fields) and earlier.exists() else None
            if stored is not None and stored.attrs.get(ORIGIN_ATTRIBUTE) == self._origin:
                fields = extract_fields(stored, self._pressures) | fields
        fields |= {name: np.full(like.shape, np.nan) for name, like in expected.items() if name not in fields}
        lacking = [name for name, like in expected.items() if (np.isnan(fields[name]) & ~np.isnan(like)).any()]
        dataset = analysis_dataset(
            fields, mean, self._pressures, cycle.time, cycle.experiment.interval, self._describe_analysis()
        )
        comment = "The analysis is the ensemble mean. Precipitation is the mean of the members' forecasts to this time."
        self._write(target, fingerprint, dataset, comment, {_MISSING_ATTRIBUTE: " ".join(lacking)} if lacking else {})
        return target

    def write_reforecast(self) -> list[Path]:
        """Write it only if the cycle's long forecast is there, and follows from its present analysis."""
        cycle, interval = self.cycle, self.cycle.experiment.interval
        target, own = self.folder.reforecast(cycle.time), product_folder(cycle.run).reforecast(cycle.time)
        plan = VerificationPlan(cycle)
        sources = plan.forecast_paths()
        if not sources or not all(provenance.is_current(path, plan.forecast_fingerprint()) for path in sources):
            if provenance.size(target) > 0 and _read_attributes(target).get(ORIGIN_ATTRIBUTE) != self._origin:
                target.unlink()
            return []
        fingerprint = self._fingerprint(*sources)
        if not _reuse_current(target, own, fingerprint):
            forecasts = []
            for state in map(provenance.read, sources):
                fields = interpolate_state(state, self._pressures) | _extract_precipitation(state)
                forecasts.append({name: values.astype(np.float32) for name, values in fields.items()})
            members = state.attrs["members"]
            kind = f"The mean of {members} perturbed forecasts" if members else "An unperturbed forecast"
            dataset = reforecast_dataset(forecasts, state, self._pressures, cycle.time, interval)
            self._write(target, fingerprint, dataset, f"{kind} from the analysis.", {})
        return [target]

    @cached_property
    def _pressures(self) -> Floats:
        return np.round(100 * np.array(self.settings.levels_hpa), 6)

    @cached_property
    def _record(self) -> CycleRecord:
        return CycleRecord.read(self.cycle.files.record)

    @cached_property
    def _origin(self) -> str:
        """The analysis's fingerprint. A mean stands for its members, so a file stays current after they are pruned."""
        return self.cycle.fingerprint("product", (), *map(self.cycle.files.mean, ("analysis", "background")))

    def _fingerprint(self, *more: Path) -> str:
        described = self.cycle.experiment.name, self.settings.attributes
        return provenance.fingerprint(self._origin, self.settings.levels_hpa, described, more)

    def _describe_analysis(self) -> AnalysisMetadata:
        alpha = self.cycle.experiment.analysis.hybrid.alpha if self.cycle.reanalysis() else 0.0
        return AnalysisMetadata(self._record.flags.get("assimilated", 0), alpha)

    def _compute_spread(self, mean: xr.Dataset) -> Arrays:
        cycle = self.cycle
        if len(cycle.members) == 1 or not cycle.keeps_analysis():
            return {}
        members = (provenance.read(cycle.files.member("analysis", member)) for member in cycle.members)
        spread = spread_on_pressure_levels(members, mean, self._pressures)
        return {name + SPREAD: values for name, values in spread.items()}

    def _average_precipitation(self) -> Arrays:
        cycle, record = self.cycle, self._record
        if record.pruned:
            return {}
        survivors = [member for member in cycle.members if str(member) not in record.failed_members]
        members = (provenance.read(cycle.files.member("background", member)) for member in survivors)
        mean, spread = streaming_mean_and_std(map(_extract_precipitation, members))
        return mean | {name + SPREAD: values for name, values in spread.items() if len(cycle.members) > 1}

    def _expected_fields(self, fields: Arrays) -> Arrays:
        """The names of the fields that come from the members, each with a field of its shape and mask."""
        rains = "precip" in fields or (self._record.pruned and "precip" in provenance.read(self.cycle.files.free))
        expected = {"precip": fields["ps"]} if rains else {}
        if len(self.cycle.members) > 1:
            spreading = {name: fields[name] for name in UPPER_AIR_VARIABLES} | expected
            expected |= {name + SPREAD: like for name, like in spreading.items()}
        return expected

    def _write(self, target: Path, fingerprint: str, dataset: xr.Dataset, comment: str, more: dict[str, str]) -> None:
        own = {"comment": comment, ORIGIN_ATTRIBUTE: self._origin} | more
        dataset.attrs = provenance_attributes(self.cycle.experiment, self.cycle.time) | own | self.settings.attributes
        provenance.write(target, fingerprint, dataset, self.cycle.time)


def provenance_attributes(experiment: Experiment, time: datetime) -> dict[str, str]:
    """Build the global attributes that tell how a file of the product was made.

    The files are for others, so they name no folder, host or password. Nor the clock, so that they repeat.
    """
    program, resolved = f"cycleda {version('cycleda')}", experiment.resolved()
    settings = {name: resolved[name] for name in (*_SCIENTIFIC, "observations", "analysis")}
    every, first = format_duration(experiment.interval), format_time(experiment.start)
    return {
        "Conventions": CONVENTIONS,
        "title": experiment.name,
        "source": (
            f"{program}: model {experiment.model.kind}, analysis {experiment.analysis.method}, "
            f"ensemble size {experiment.ensemble.size}, {'simulated' if experiment.twin else 'real'} observations"
        ),
        "history": f"Made by {program} from the cycle {format_time(time)} of a run every {every} from {first}.",
        "cycleda_settings": json.dumps(_redact_paths(settings)),
    }


def _redact_paths(settings: Any) -> Any:
    if isinstance(settings, dict):
        return {key: _redact_paths(value) for key, value in settings.items() if key not in _COMMANDS}
    if isinstance(settings, list):
        return list(map(_redact_paths, settings))
    if isinstance(settings, str) and re.search(r"(^|[\s=])~?/|://", settings):
        return settings.partition("?")[0].rstrip("/").rpartition("/")[2].rpartition("@")[2]
    return settings


def _extract_precipitation(state: xr.Dataset) -> Arrays:
    return {"precip": np.maximum(state.variables["precip"].values, 0)} if "precip" in state.variables else {}


def _read_attributes(path: Path) -> dict[Any, Any]:
    return provenance.read_part(path, {}, ["pressure"]).attrs


def _reuse_current(target: Path, own: Path, fingerprint: str) -> bool:
    if provenance.is_current(target, fingerprint):
        return True
    for left in target.parent.glob(f".{glob.escape(target.name)}.*{PARTIAL_SUFFIX}"):
        left.unlink(missing_ok=True)
    if own == target or not provenance.is_current(own, fingerprint):
        return False
    write_atomically(target, own.read_bytes())
    return True
