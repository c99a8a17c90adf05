"""A run's cycles by their stages, as `status --watch` and Prefect's UI show them. It stays light."""

from pathlib import Path
from typing import Any

from cycleda.base.times import cycle_name, format_seconds, parse_time
from cycleda.store.layout import cycle_folder, stored_settings
from cycleda.store.status import NOT_BEGUN
from cycleda.store.summary import describe_cycle

STAGES = ("forecast", "analysis", "verification")
HEADER = ("cycle", "state", *STAGES, "remarks")
_AHEAD = 3


def build_grid(run: Path, status: dict[str, Any], count: int) -> list[tuple[str, ...]]:
    """Return a row under `HEADER` for each of the `count` cycles of a `run_status` around the first that is not done.

    A stage's cell holds its duration once it has ended, or else how far it is.
    """
    cycles = status["cycles"]
    front = next((index for index, entry in enumerate(cycles) if entry["state"] != "done"), len(cycles))
    first = max(min(front + 1 + min(_AHEAD, count // 3), len(cycles)) - count, 0)
    return [_describe_stages(run, entry) for entry in cycles[first : first + count]]


def _describe_stages(run: Path, entry: dict[str, Any]) -> tuple[str, ...]:
    time, state = parse_time(entry["cycle"]), entry["state"]
    cells = {stage: format_seconds(seconds) for stage, seconds in entry["stages"].items()}
    current = next((stage for stage in STAGES if stage not in cells), None)
    if current and state in ("running", "failed", "interrupted"):
        cells[current] = state
        if current == "forecast":
            stored = len(list((cycle_folder(run, time).path / "background").glob("member_*[0-9].nc")))
            cells[current] += f" {stored}/{stored_settings(run)['ensemble']['size']}"
    if entry["skip"] and (state in NOT_BEGUN or state == "done"):
        cells["analysis"] = "skipped"
    return cycle_name(time), state, *(cells.get(stage, "") for stage in STAGES), describe_cycle(entry)
