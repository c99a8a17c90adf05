"""A run's status in words, for the terminal, the report and Prefect's UI. It stays light."""

from typing import Any

from cycleda.base.sizes import format_size
from cycleda.base.times import format_seconds
from cycleda.store.usage import StageUsage


def describe_counts(status: dict[str, Any]) -> str:
    """Give the name of a run and the number of its cycles in each state, from its `run_status`."""
    counts = ", ".join(f"{count:,} {state}" for state, count in status["counts"].items()) or "none due yet"
    return f"{status['name']}: {len(status['cycles']):,} cycles; {counts}"


def describe_cycle(entry: dict[str, Any]) -> str:
    """Say what is unusual about one of the cycles of a `run_status`. Most have nothing."""
    remarks = ["late" if entry["late"] and entry["state"] != "late" else "", entry["error"]]
    if skip := entry["skip"]:
        remarks.append(f"analysis skipped by {skip['by']}" + (f": {skip['reason']}" if skip["reason"] else ""))
    if entry["failed_members"] and not entry["error"]:
        remarks.append(f"replaced failed members {', '.join(entry['failed_members'])}")
    if entry["missing_sources"] and not entry["error"]:
        remarks.append(f"went without {len(entry['missing_sources'])} observation file(s)")
    if entry["pruned"]:
        remarks.append("members pruned")
    return "; ".join(filter(None, remarks))


def describe_hold(status: dict[str, Any]) -> str:
    """Say who holds a run and why, from its `run_status`. Return "" if nobody does."""
    if not (hold := status["hold"]):
        return ""
    reason = f": {hold['reason'].rstrip('.')}" if hold["reason"] else ""
    return f"It is held from {hold['cycle']}, by {hold['by']} at {hold['at']}{reason}."


def describe_remaining(remaining: dict[str, Any] | None) -> str:
    """Say what the rest of a run will take, from `remaining` of its `recent_costs`. Return "" if that is None."""
    if not remaining:
        return ""
    costs = [] if remaining["open_ended"] else [format_seconds(remaining["seconds"])]
    costs += [f"{format_core_hours(remaining['core_hours'])} core-hours"] if remaining["core_hours"] else []
    disk = f"{format_size(remaining['bytes'])} more disk, of {format_size(remaining['free_bytes'])} free"
    rest = "The next year" if remaining["open_ended"] else f"The {remaining['cycles']:,} cycle(s) left"
    return f"{rest} will take about {', '.join(costs)}{' and ' * bool(costs)}{disk}."


def describe_stage(name: str, usage: StageUsage) -> str:
    """Say in one line what a stage of one cycle used."""
    took = f"{format_seconds(usage.seconds)}, after {format_seconds(usage.queue_seconds)} in the queue"
    used = f"{format_core_hours(usage.core_hours)} core-hours; at most {format_size(usage.peak_bytes)} in a task"
    return f"{name.capitalize()}: {took}; {used}."


def format_core_hours(hours: float) -> str:
    """Write core-hours with two figures or more, and no exponent."""
    return f"{hours:,.0f}" if hours >= 10 else f"{float(f'{hours:.2g}'):.7f}".rstrip("0").rstrip(".")
