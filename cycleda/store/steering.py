"""Requests to hold or release a run and to skip an analysis. Each is checked against the run, and then stored.

The command line and the forms in Prefect's UI share them. controls.py has the orders as they are stored.
"""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import Field

from cycleda.base.errors import InputError
from cycleda.base.section import Section
from cycleda.base.times import cycle_name, format_duration, format_time, parse_time
from cycleda.store.controls import Order, hold_file, read_hold, read_skip, skip_file
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import run_status

_FINISHED = ("done", "damaged", "stale")


class Hold(Section):
    """Where to stop."""

    cycle: str = ""
    """The first cycle that must not start, such as 1991081912. By default, the first that is not done or running."""
    reason: str = Field("", max_length=500)
    """Why, for the record."""

    def apply(self, run: Path, by: str) -> str:
        """Store the hold, and return a sentence that confirms it. Raise an InputError if the run cannot take it."""
        if held := read_hold(run):
            raise InputError(f"hold: {run} is already held from cycle {cycle_name(held.cycle)}, {held}. Release it.")
        states = [entry["state"] for entry in run_status(run)["cycles"]]
        first = next((n for n, state in enumerate(states) if state not in ("done", "running")), len(states))
        experiment = experiment_of(run)
        if first == experiment.cycles:
            raise InputError(f"hold: every cycle of {run} is done or running. To stop one that runs, use Ctrl-C.")
        cycle = Cycle(run, experiment.start + first * experiment.interval)
        if self.cycle.strip() and (asked := find_cycle(run, self.cycle, "hold")) != cycle:
            if asked.index < first:
                state = states[asked.index]
                raise InputError(f"hold: cycle: {asked} is already {state}. The first that can be held is {cycle}.")
            cycle = asked
        Order(cycle.time, self.reason, by, datetime.now(UTC)).write(hold_file(run))
        return f"{run} is held: no cycle from {cycle} on starts until it is released."


class Skip(Section):
    """Which analysis to skip. The cycle reads no observations, and its forecasts go on as they are."""

    cycle: str = Field(pattern=r"^\s*\d{4}")
    """The cycle's time in UTC, as in its name (1991081912) or as 1991-08-19T12:00."""
    reason: str = Field("", max_length=500)
    """Why, for the record."""
    redo: bool = False
    """Discard an analysis that has begun or is done. The later cycles become stale."""
    undo: bool = False
    """Take a skip back, so that the cycle is analysed after all."""

    def apply(self, run: Path, by: str) -> str:
        """Store or remove the order, and return a sentence that confirms it. Raise an InputError if it cannot be."""
        cycle = find_cycle(run, self.cycle, "skip")
        order, entries = read_skip(run, cycle.time), run_status(run)["cycles"]
        if order and not self.undo:
            raise InputError(f"skip: cycle {cycle} is already skipped, {order}. --undo takes that back.")
        if self.undo and not order:
            raise InputError(f"skip: cycle {cycle} is not skipped, so there is nothing to undo.")
        entry = entries[cycle.index] if cycle.index < len(entries) else {"state": "pending"}
        if entry["state"] in _FINISHED and cycle.index and not cycle.previous.keeps_analysis():
            raise InputError(
                f"skip: cycle: retention removed the members from which {cycle} starts, so it cannot be redone. "
                "Choose a newer cycle."
            )
        if self.undo:
            skip_file(run, cycle.time).unlink(missing_ok=True)
            return f"Cycle {cycle} is no longer skipped."
        self._require_use(cycle, entry)
        Order(cycle.time, self.reason, by, datetime.now(UTC)).write(skip_file(run, cycle.time))
        return f"Cycle {cycle} goes without an analysis."

    def _require_use(self, cycle: Cycle, entry: dict[str, Any]) -> None:
        state, stages = entry["state"], entry.get("stages", {})
        if not cycle.experiment.analysis.needs.observations:
            raise InputError(f"skip: with analysis.method {cycle.experiment.analysis.method} there is none to skip.")
        if state == "failed" and entry["failed_members"] and "forecast" not in stages:
            earlier = f", or skip {cycle.previous} with --redo if its analysis spoilt them" * bool(cycle.index)
            raise InputError(
                f"skip: cycle {cycle} failed in its members' forecasts, which a skip needs too. Mend the model, lower "
                f"ensemble.minimum{earlier}."
            )
        if not self.redo and (state in ("done", "damaged") or (state == "running" and "forecast" in stages)):
            raise InputError(
                f"skip: the analysis of cycle {cycle} {'has begun' if state == 'running' else 'is done'}. To discard "
                "it, and redo the later cycles, add --redo."
            )


def release(run: Path) -> str:
    """Remove a run's hold, and return a sentence that confirms it. Raise an InputError if it has none."""
    try:
        hold_file(run).unlink()
    except FileNotFoundError:
        raise InputError(f"release: {run} is not held. `cycleda status` shows what it waits for.") from None
    return f"{run} is released."


def is_held(cycle: Cycle) -> bool:
    """Return whether a hold keeps this cycle from starting."""
    return bool((hold := read_hold(cycle.run)) and cycle.time >= hold.cycle)


def ignores_skip(cycle: Cycle, record: CycleRecord) -> bool:
    """Return whether a finished cycle's analysis has been ordered skipped, or ordered back, since it ran."""
    return record.skipped != skip_file(cycle.run, cycle.time).exists()


def find_cycle(run: Path, given: str, command: str) -> Cycle:
    """Return the run's cycle at the time that a user has `given` to a command, or raise an InputError."""
    experiment = experiment_of(run)
    try:
        cycle = Cycle(run, parse_time(given))
    except ValueError as error:
        raise InputError(f"{command}: cycle: {error}.") from None
    beyond = experiment.cycles and cycle.index >= experiment.cycles and not cycle.files.path.exists()
    if (cycle.time - experiment.start) % experiment.interval or cycle.index < 0 or beyond:
        count = f"{experiment.cycles:,} " if experiment.cycles else ""
        raise InputError(
            f"{command}: cycle: {run} has none at {format_time(cycle.time)}. Its {count}cycles come every "
            f"{format_duration(experiment.interval)} from {format_time(experiment.start)}."
        )
    return cycle
