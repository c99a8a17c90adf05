"""A request to redo part of a cycle.

It is stored in the cycle's folder and enters the fingerprints of that work. The ordinary resume then redoes exactly
that work and what depends on it, also if the rerun itself is interrupted.
"""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from cycleda.base.errors import InputError
from cycleda.base.section import ANY_CASE, Section
from cycleda.base.times import format_duration, format_time, parse_time
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import NOT_BEGUN, run_status
from cycleda.store.steering import is_held

Stage = Literal["all", "observations", "forecast", "analysis", "verification"]


class Rerun(Section):
    """What to redo."""

    cycle: str = Field(pattern=r"^\s*\d{4}")
    """The cycle's time in UTC, as in its name (1991081912) or as 1991-08-19T12:00."""
    stage: Annotated[Stage, ANY_CASE] = "all"
    """Where to start. The stages that depend on it follow."""
    members: list[PositiveInt] = Field(default_factory=list)
    """Forecast only these members again, counted from 1. By default, all."""
    later: bool = False
    """Also redo the later cycles, which this one makes stale."""

    def target(self, run: Path) -> Cycle:
        """Return the cycle to redo. Raise an InputError if the request is not possible in this run."""
        experiment = experiment_of(run)
        try:
            cycle = Cycle(run, parse_time(self.cycle))
        except ValueError as error:
            raise InputError(f"rerun: cycle: {error}.") from None
        if (cycle.time - experiment.start) % experiment.interval or cycle.index < 0 or not cycle.files.path.exists():
            every, first = format_duration(experiment.interval), format_time(experiment.start)
            raise InputError(
                f"rerun: cycle: {run} has not run a cycle at {format_time(cycle.time)}. Its cycles come every {every} "
                f"from {first}; `cycleda status` lists them."
            )
        if is_held(cycle):
            raise InputError(f"rerun: cycle: {cycle} is held. Use `cycleda release` first.")
        if self.members and self.stage not in ("all", "forecast"):
            raise InputError(f"rerun: members: the {self.stage} stage has none. Start from the forecast stage.")
        if self.members and max(self.members) > experiment.ensemble.size:
            raise InputError(f"rerun: members: there is no member {max(self.members)}, only 1 to {cycle.members[-1]}.")
        if cycle.index and not cycle.previous.keeps_analysis():
            raise InputError(
                f"rerun: cycle: retention removed the members from which {cycle} starts. Choose a newer cycle, or one "
                "just after a cycle that retention.keep_every has kept."
            )
        return cycle

    def mark(self, run: Path, request: str) -> int:
        """Store the request, and return how many cycles to bring up to date. Marking it twice changes nothing."""
        cycle = self.target(run)
        members = [f"member {member}" for member in self.members or cycle.members]
        forecasts = members if self.members else [*members, "free", "reanalysis"]
        work = {"all": forecasts if self.members else [*forecasts, "observations"], "forecast": forecasts}
        record = CycleRecord.read(cycle.files.record)
        record.state = "pending"
        record.write(cycle.files)
        cycle.request_rerun(work.get(self.stage, [self.stage]), request)
        begun = [index for index, entry in enumerate(run_status(run)["cycles"]) if entry["state"] not in NOT_BEGUN]
        return max([cycle.index, *(begun if self.later else [])]) + 1
