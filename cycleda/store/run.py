"""A run: its recorded settings, and its cycles."""

import json
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from cycleda.base.errors import InputError
from cycleda.base.files import PARTIAL_SUFFIX, write_atomically
from cycleda.base.times import cycle_name, format_time
from cycleda.settings.experiment import OPERATIONAL, Experiment
from cycleda.settings.loading import scientific_differences, validate_settings
from cycleda.store import provenance
from cycleda.store.layout import EXPERIMENT, FORMAT_VERSION, CycleFolder, cycle_folder, is_occupied, stored_settings
from cycleda.store.records import CycleRecord
from cycleda.store.sets import link_shared_output

_PACKAGES = ("cycleda", "numpy", "scipy", "numba", "pandas", "xarray", "jax", "jcm", "prefect")


def require_compatible(run: Path, experiment: Experiment) -> None:
    """Refuse a directory that holds something else, or this experiment with other scientific settings."""
    if (run / EXPERIMENT).exists():
        if differences := scientific_differences(experiment_of(run), experiment):
            raise InputError(
                f"{run} was made with other settings: {'; '.join(differences)}. "
                "Restore them to resume it, or choose another directory with --out."
            )
    elif is_occupied(run):
        raise InputError(f"{run} exists and is not a run directory. Choose a new or empty one with --out.")


def record_experiment(run: Path, experiment: Experiment) -> None:
    """Create the run, or update its operational settings. The caller holds the lock."""
    require_compatible(run, experiment)
    header = {"format": FORMAT_VERSION, "packages": {name: version(name) for name in _PACKAGES}}
    settings = experiment.resolved()
    if (run / EXPERIMENT).exists():
        # Fingerprints hash these sections as first written, so a release that adds a setting makes nothing stale.
        stored = stored_settings(run)
        for key in OPERATIONAL:
            if (group := _group_of(key, stored)) is not None and (given := _group_of(key, settings)) is not None:
                group |= {name: value for name, value in given.items() if name == key.rpartition(".")[2]}
        settings |= {name: stored[name] for name in ("model", "perturbations", "twin", "analysis", "observations")}
    content = yaml.safe_dump({"stored_by": header} | settings, sort_keys=False, allow_unicode=True).encode()
    if not (run / EXPERIMENT).exists() or (run / EXPERIMENT).read_bytes() != content:
        write_atomically(run / EXPERIMENT, content)


def experiment_of(run: Path) -> Experiment:
    """Return a run's recorded settings. They are parsed again only when the file changes."""
    return _read_experiment(run)[0]


def _read_experiment(run: Path) -> tuple[Experiment, dict[str, Any]]:
    try:
        status = (run / EXPERIMENT).stat()
    except OSError:
        return _parse_experiment(run, None)
    return _parse_experiment(run, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=8)
def _parse_experiment(run: Path, stamp: object) -> tuple[Experiment, dict[str, Any]]:
    stored = stored_settings(run)
    experiment = validate_settings(Experiment, stored, str(run / EXPERIMENT))
    hashed = deepcopy(stored)
    for key in (*OPERATIONAL, "observations.sources"):
        (_group_of(key, hashed) or {}).pop(key.rpartition(".")[2], None)
    return experiment, hashed | {"ensemble": stored["ensemble"]["size"]}


def _group_of(key: str, settings: Any) -> dict[str, Any] | None:
    """The group in which a dotted key belongs, if there is one."""
    for name in key.split(".")[:-1]:
        settings = settings and settings.get(name)
    return settings


@dataclass(frozen=True)
class Cycle:
    """One cycle of a run, from which a task finds its settings and files.

    Only the two fields travel between processes.

    Attributes:
        run: The run directory.
        time: The time of the analysis, in UTC. One interval before the experiment's start it is the initial state's.
    """

    run: Path
    time: datetime

    def __reduce__(self) -> tuple[Any, ...]:
        return Cycle, (self.run, self.time)

    def __str__(self) -> str:
        return cycle_name(self.time)

    @cached_property
    def experiment(self) -> Experiment:
        """The run's recorded settings."""
        return experiment_of(self.run)

    @cached_property
    def files(self) -> CycleFolder:
        """The paths of the cycle's files."""
        return CycleFolder(self.run / "initial") if self.index < 0 else cycle_folder(self.run, self.time)

    @cached_property
    def previous(self) -> "Cycle":
        """The cycle one interval earlier. Before the first cycle comes the initial state."""
        return Cycle(self.run, self.time - self.experiment.interval)

    @property
    def next(self) -> "Cycle":
        """The cycle one interval later."""
        return Cycle(self.run, self.time + self.experiment.interval)

    @property
    def truth(self) -> Path | None:
        """The path of the nature run's state, or None if the experiment is no twin."""
        return self.files.truth if self.experiment.twin else None

    @property
    def index(self) -> int:
        """The cycle's number from 0. The initial state has -1."""
        return (self.time - self.experiment.start) // self.experiment.interval

    @property
    def members(self) -> range:
        """The members' numbers, from 1."""
        return range(1, self.experiment.ensemble.size + 1)

    @property
    def archive(self) -> Path:
        """The run's folder of forecast differences."""
        return self.run / "archive"

    @property
    def starts_cold(self) -> bool:
        """Whether `initial.every` gives this cycle new members in place of the previous analysis."""
        every = self.experiment.initial.every
        return bool(every and self.index > 0 and not (self.time - self.experiment.start) % every)

    def origin(self, member: int) -> Path:
        """Return the path of the state from which a member is forecast to this cycle."""
        folder, stage = (self.files, "cold_start") if self.starts_cold else (self.previous.files, "analysis")
        return folder.member(stage, member)

    def restart_files(self) -> list[Path]:
        """List the files that the next cycle starts from."""
        others = [self.truth] if self.truth else []
        others += [self.files.inflation] if self.experiment.analysis.adaptive_inflation_std and self.index >= 0 else []
        others += map(self.files.estimate, self.experiment.observations.carried_estimates if self.index >= 0 else ())
        others += [self.files.model_bias] if self.experiment.analysis.model_bias and self.index >= 0 else []
        others += [self.files.window_start] if self.experiment.analysis.needs.linear_model and self.index >= 0 else []
        return [*(self.files.member("analysis", member) for member in self.members), self.files.free, *others]

    def model_bias(self) -> Path | None:
        """Return the path of the bias that is removed from the forecasts to this cycle, if any is."""
        return self.previous.files.model_bias if self.experiment.analysis.model_bias and self.index > 0 else None

    def reanalysis(self) -> Path | None:
        """Return the path of the forecast from the global reanalysis, if the analysis uses one and it has been made."""
        path = self.files.reanalysis
        return path if self.experiment.analysis.used_reanalysis and path.exists() else None

    def kept_backgrounds(self) -> list[Path]:
        """List the background members that neither failed nor were pruned."""
        return [path for member in self.members if (path := self.files.member("background", member)).exists()]

    def keeps_analysis(self) -> bool:
        """Whether retention has left the members that the next cycle starts from."""
        record = CycleRecord.read(self.files.record)
        return not record.pruned or any(name.startswith("analysis/member_") for name in record.files)

    def fingerprint(self, work: str, sections: tuple[str, ...], *inputs: Any) -> str:
        """Identify a piece of this cycle's work by its settings, its inputs and the latest request to redo it.

        Args:
            work: Its label, such as "member 3". Labels enter stored fingerprints, so they never change.
            sections: The sections of the settings that it depends on, beside the seed and the interval.
            inputs: Plain data, or the paths of outputs, which stand for their checksums.
        """
        stored = _read_experiment(self.run)[1]
        settings = [stored[name] for name in ("seed", "interval", *sections)]
        return provenance.fingerprint(work, format_time(self.time), settings, self._reruns().get(work), *inputs)

    def has(self, path: Path, fingerprint: str) -> bool:
        """Return whether an output is current. In a set, another variant's current file is linked into place."""
        return provenance.is_current(path, fingerprint) or link_shared_output(self.run, path, fingerprint)

    def request_rerun(self, work: list[str], request: str) -> None:
        """Store a `request`'s identifier under these labels of work, which changes their fingerprints."""
        write_atomically(self.files.reruns, json.dumps(self._reruns() | dict.fromkeys(work, request)).encode())

    def remove_partial_files(self) -> None:
        """Delete the temporary files that interrupted writes have left in the cycle's folder."""
        for path in self.files.path.rglob(f".*{PARTIAL_SUFFIX}"):
            path.unlink(missing_ok=True)

    def _reruns(self) -> dict[str, str]:
        try:
            return json.loads(self.files.reruns.read_bytes())
        except FileNotFoundError:
            return {}
