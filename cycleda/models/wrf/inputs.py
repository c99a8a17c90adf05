"""Finding the wrfinput and wrfbdy of a forecast, and having the user's own step make those that are not there."""

import glob
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from filelock import FileLock

from cycleda.base.errors import InputError, RunError
from cycleda.base.files import PARTIAL_SUFFIX
from cycleda.base.times import TIME_FIELD, fill_template, format_time
from cycleda.models.external.processes import execute, fill_placeholders
from cycleda.models.wrf import files
from cycleda.models.wrf.boundaries import Interval, read_intervals
from cycleda.models.wrf.domain import Domain, read_domain
from cycleda.models.wrf.namelist import Namelist

LOOK_BACK = timedelta(days=31)
_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class Inputs:
    """Where a run's WRF inputs are. `states` and `boundaries` name the wrfinput and wrfbdy files, with {time:...}."""

    states: str
    boundaries: str
    prepare: tuple[str, ...]
    namelist: Namelist

    def any_state(self) -> Path | None:
        """Return the first file whose name fits `states`, for whatever time, or None."""
        pattern = "*".join(map(glob.escape, TIME_FIELD.split(self.states)[::2]))
        return next((Path(name) for name in sorted(glob.glob(pattern)) if Path(name).is_file()), None)  # noqa: PTH207

    def state_for(self, start: datetime) -> tuple[Path, datetime]:
        """Find the newest wrfinput that is not later than the start, and its time, or raise an InputError."""
        self._ensure_prepared(start)
        for path in _search_backwards(self.states, start):
            with files.open_file(path) as file:
                if (time := files.read_times(file)[0]) <= start:
                    return path, time
            if path == Path(fill_template(self.states, start)):
                raise InputError(f"{path}: it is for {format_time(time)}, not {format_time(start)}. Give that one.")
        raise InputError(
            f"model.inputs: there is no {fill_template(self.states, start)}, "
            f"for the forecast from {format_time(start)}, "
            "and none from the month before. Supply it, or set model.prepare."
        )

    def intervals(self, domain: Domain, start: datetime, end: datetime) -> list[Interval]:
        """Find the boundary records that cover a forecast. Raise an InputError at the first gap."""
        found: list[Interval] = []
        while (time := found[-1].end if found else start) < end:
            self._ensure_prepared(time)
            path = next(_search_backwards(self.boundaries, time), None)
            known = read_intervals(path, domain) if path else []
            if not (covering := [one for one in known if one.start <= time < one.end]):
                held = known and f"{path} runs from {format_time(known[0].start)} to {format_time(known[-1].end)}"
                raise InputError(
                    f"model.boundaries: the forecast from {format_time(start)} to {format_time(end)} has none after "
                    f"{format_time(time)}: {held or f'there is no {fill_template(self.boundaries, time)}'}. "
                    "Run real.exe for that period, or ask for fewer cycles or shorter forecasts."
                )
            found += covering[:1]
        return found

    def _ensure_prepared(self, time: datetime) -> None:
        """The user's step makes one boundary interval at a time, once for all members."""
        if not self.prepare:
            return
        span = self.namelist.boundary_interval
        start = time - (time - time.replace(hour=0, minute=0, second=0)) % span
        templates = {"wrfinput_d01": self.states, "wrfbdy_d01": self.boundaries}
        wanted = {name: Path(fill_template(template, start)) for name, template in templates.items()}
        if all(path.exists() for path in wanted.values()):
            return
        for path in wanted.values():
            path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(wanted["wrfbdy_d01"].with_name(".prepare.lock")):
            if missing := {name: path for name, path in wanted.items() if not path.exists()}:
                self._run_prepare(start, start + span, missing)

    def _run_prepare(self, start: datetime, end: datetime, missing: dict[str, Path]) -> None:
        folder = Path(tempfile.mkdtemp(prefix="prepare-", dir=next(iter(missing.values())).parent))
        (folder / "namelist.input").write_text(self.namelist.for_period(start, end).text(), encoding="utf-8")
        ended = execute(
            fill_placeholders(self.prepare, {"start": start, "end": end}), folder, log := folder / "prepare.log"
        )
        if absent := ended or next((f"left no {name}" for name in missing if not (folder / name).is_file()), None):
            raise RunError(f"model.prepare {absent}, for {format_time(start)}. See {log}")
        if "wrfinput_d01" in missing:
            read_domain(folder / "wrfinput_d01")
        for name, path in missing.items():
            shutil.copyfile(folder / name, partial := path.with_name(f".{path.name}{PARTIAL_SUFFIX}"))
            partial.replace(path)
        shutil.rmtree(folder)


def _search_backwards(template: str, time: datetime) -> Iterator[Path]:
    """The files that exist, for this time and then for each whole hour before."""
    hours = (time.replace(minute=0, second=0) - back * _HOUR for back in range(LOOK_BACK // _HOUR))
    seen = None
    for moment in (time, *hours):
        if (name := fill_template(template, moment)) != seen and Path(name).is_file():
            yield Path(name)
        seen = name
