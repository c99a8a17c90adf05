"""What a run's recent cycles have cost, and so what the rest of it will take. It stays light, for `cycleda status`."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median
from typing import Any

from cycleda.base.times import parse_time
from cycleda.store.layout import cycle_folder, stored_settings
from cycleda.store.records import CycleRecord
from cycleda.store.timetable import Timetable
from cycleda.store.usage import STAGES, read_usage, sum_stages

RECENT_CYCLES = 40
_ADDITIVE = ("seconds", "queue_seconds", "core_hours")


def recent_costs(run: Path, status: dict[str, Any], now: datetime | None = None) -> dict[str, Any]:
    """Return `usage` and `remaining`, as plain data, from the newest finished cycles of a `run_status`.

    `usage` has each stage's `seconds`, `queue_seconds` and `core_hours` as means for a cycle, its `peak_bytes`, and
    the number of `cycles` behind these. `remaining` has the `cycles`, `seconds`, `core_hours` and `bytes` that are
    to come, and the disk's `free_bytes`. It is None if no cycle is done, or none is left. For a run without an end it
    covers what is due and one more year, and `open_ended` is set.
    """
    done = [entry for entry in status["cycles"] if entry["state"] == "done"]
    recent = done[-RECENT_CYCLES:]
    sums = [sum_stages(read_usage(cycle_folder(run, parse_time(entry["cycle"])))) for entry in recent]
    sums = list(filter(None, sums))
    usage = {
        stage: {key: sum(getattr(one, key) for one in own) / len(sums) for key in _ADDITIVE}
        | {"peak_bytes": max(one.peak_bytes for one in own), "cycles": len(sums)}
        for stage in STAGES
        if (own := [stages[stage] for stages in sums if stage in stages])
    }
    settings = stored_settings(run)
    timetable = Timetable.of_cycles(run, settings)
    total = timetable.count or len(status["cycles"]) + timedelta(days=365) // timetable.interval
    if not recent or (left := total - len(done)) <= 0:
        return {"usage": usage, "remaining": None}

    # Verification runs beside the next cycle. Medians leave out a first cycle's compiling.
    pace = median(entry["seconds"] - entry["stages"].get("verification", 0) for entry in recent)
    last_start = timetable.first + (total - 1) * timetable.interval + timetable.delay
    seconds = max(left * pace, (last_start - (now or datetime.now(UTC))).total_seconds() + pace)
    cores = median(sum(one.core_hours for one in stages.values()) for stages in sums) if sums else None
    records = [CycleRecord.read(cycle_folder(run, parse_time(entry["cycle"])).record) for entry in recent]
    remaining = {"cycles": left, "seconds": seconds, "core_hours": cores and left * cores}
    remaining |= {"bytes": _bytes_to_come(records, len(done), total, settings["retention"])}
    remaining |= {"free_bytes": shutil.disk_usage(run).free, "open_ended": not timetable.count}
    return {"usage": usage, "remaining": remaining}


def _bytes_to_come(records: list[CycleRecord], done: int, total: int, retention: dict[str, Any]) -> float:
    """Each cycle adds what retention never removes. Members add up only until retention begins to remove them."""
    sizes = [
        {name: size for name, size in (record.files | record.results).items() if not name.startswith("../../initial")}
        for record in records
    ]
    lasting = sum(size for files in sizes for name, size in files.items() if "member_" not in name) / len(sizes)
    members = sum(size for name, size in sizes[-1].items() if "member_" in name)
    analysed = sum(size for name, size in sizes[-1].items() if name.startswith("analysis/member_"))
    keep, every = retention.get("keep_cycles"), retention.get("keep_every")

    def held_by(count: int) -> float:
        older = max(count - keep, 0) if keep else 0
        restarts = older and 1 + (-(-(older - 1) // every) if every else 0)
        return count * lasting + (count - older) * members + restarts * analysed

    return held_by(total) - held_by(done)
