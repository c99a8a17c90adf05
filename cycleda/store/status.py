"""The state of a run, from its records alone."""

import os
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cycleda.base.times import cycle_name, format_time, parse_time
from cycleda.store.controls import read_hold, read_skips
from cycleda.store.layout import cycle_folder, stored_settings
from cycleda.store.lock import lock_holder
from cycleda.store.records import CycleRecord
from cycleda.store.timetable import Timetable
from cycleda.verification.health import find_episodes

CHECKED_FILES = 5000  # of the newest cycles; a resume checks them all
NOT_BEGUN = ("pending", "late", "held")


def run_status(run: Path, now: datetime | None = None) -> dict[str, Any]:
    """Summarize a run as plain data: its name, writer, hold, counts, how many cycles are late, warnings and cycles.

    The cycles are those that are planned, stored or due by `now`, which by default is the present. Each is pending,
    late, held, running, interrupted, failed, done, damaged or stale. Any that has not been done by its deadline also
    has `late` set, whatever its state.
    """
    return status_and_records(run, now)[0]


def list_problems(status: dict[str, Any]) -> list[str]:
    """Say what needs an operator, in phrases such as "2 late", from the status of cycles or of daily maps."""
    counts = status["counts"] | {"late": status["late"]}
    return [f"{counts[one]:,} {one}" for one in ("failed", "interrupted", "damaged", "late") if counts.get(one)]


def status_and_records(
    run: Path, now: datetime | None = None
) -> tuple[dict[str, Any], list[tuple[datetime, CycleRecord]]]:
    """Return `run_status`, and the time and record of each cycle whose results stand.

    A stale cycle is left out, because it does not follow from those before. The records are brief, so they must not be
    written back.
    """
    settings, now = stored_settings(run), now or datetime.now(UTC)
    timetable = Timetable.of_cycles(run, settings)
    start, interval, overdue = timetable.first, timetable.interval, timetable.count_overdue(now)
    holder, hold, skips = lock_holder(run), read_hold(run), read_skips(run)
    stored = set(os.listdir(run / "cycles")) if (run / "cycles").is_dir() else set()  # noqa: PTH208
    last = (parse_time(max(filter(str.isdigit, stored))) - start) // interval + 1 if stored else 0

    cycles, records, previous_hash, stale = [], [], "", False
    for index in range(max(timetable.count or timetable.count_due(now), last)):
        time = start + index * interval
        name = cycle_name(time)
        record = CycleRecord.read(f"{run}/cycles/{name}/cycle.json", brief=True) if name in stored else CycleRecord()
        state = "interrupted" if record.state == "running" and not holder else record.state
        outdated = (previous_hash and record.input_hash != previous_hash) or record.skipped != (time in skips)
        if state == "done" and (stale or outdated):
            state, stale = "stale", True
        late = index < overdue and record.state != "done"
        if state == "pending":
            state = "held" if hold and time >= hold.cycle else "late" if late else state
        previous_hash = record.output_hash
        records.append((time, record))
        missing = [path for path, stamp in record.sources.items() if stamp is None]
        summary = {key: getattr(record, key) for key in ("seconds", "stages", "flags", "failed_members")}
        summary |= {"missing_sources": missing, "pruned": record.pruned, "error": record.error}
        summary |= {"late": late, "skip": skips[time].plain() if time in skips else None}
        cycles.append({"cycle": format_time(time), "state": state} | summary)

    budget = CHECKED_FILES
    for cycle, (time, record) in zip(reversed(cycles), reversed(records), strict=True):
        if cycle["state"] == "done" and budget > 0 and not holder:
            record = CycleRecord.read((folder := cycle_folder(run, time)).record)
            budget -= len(record.files) + len(record.results)
            if damaged := record.damaged_files(folder) + record.damaged_results(folder):
                more = f" and {len(damaged) - 5} more" if len(damaged) > 5 else ""
                cycle |= {"state": "damaged", "error": f"missing or cut off: {', '.join(damaged[:5])}{more}"}
    counts = dict(Counter(cycle["state"] for cycle in cycles))
    valid = [entry for entry, cycle in zip(records, cycles, strict=True) if cycle["state"] in ("done", "damaged")]
    status = {"name": settings["name"], "writer": holder, "hold": hold and hold.plain(), "counts": counts}
    status |= {"late": sum(bool(cycle["late"]) for cycle in cycles), "warnings": health_warnings(valid)}
    return status | {"cycles": cycles}, valid


def health_warnings(records: list[tuple[datetime, CycleRecord]]) -> list[dict[str, Any]]:
    """List the warnings about these cycles' health and about forecasts that failed beside them, oldest first."""
    found = [
        vars(episode) | {"first": format_time(episode.first), "last": format_time(episode.last)}
        for episode in find_episodes((time, record.innovation_stats) for time, record in records)
    ]
    found += [
        {"kind": "forecast", "first": format_time(time), "last": format_time(time), "message": message}
        | {"ongoing": time == records[-1][0]}
        for time, record in records
        for message in record.verification_errors
    ]
    return sorted(found, key=lambda warning: warning["last"])
