"""`cycleda status`, `scores` and `report` on a directory of precipitation maps."""

import json
from collections import Counter
from datetime import date
from itertools import groupby
from pathlib import Path

import pandas as pd

from cycleda.base.errors import InputError
from cycleda.cli.status import show_stretches
from cycleda.cli.tables import print_table
from cycleda.observations.table import OK
from cycleda.store import provenance
from cycleda.store.lock import lock_holder
from cycleda.store.precipitation import PrecipitationRun


def show_status(folder: Path, as_json: bool) -> None:
    """Print which days are done, pending, rejected or damaged: in stretches, or every day as JSON."""
    run, holder = PrecipitationRun.opened(folder), lock_holder(folder)
    days = [{"day": str(day), "state": _read_state(run, day)} for day in run.settings.days()]
    counts = dict(Counter(day["state"] for day in days))
    if as_json:
        print(json.dumps({"name": run.settings.name, "writer": holder, "counts": counts, "days": days}))
        return
    summary = ", ".join(f"{count:,} {state}" for state, count in counts.items()) or "none due yet"
    print(f"{run.settings.name}: {len(days):,} days; {summary}")
    stretches = [list(group) for _, group in groupby(days, key=lambda day: day["state"])]
    rows = [(group[0]["day"], group[-1]["day"], len(group), group[0]["state"]) for group in stretches]
    show_stretches(("from", "to", "days", "state"), rows)
    if holder:
        print(f"It is being written by {holder}.")
    elif counts.keys() & {"pending", "damaged"}:
        print("Run it again to bring it up to date. A day stays pending until a gauge has a total for it.")


def _read_state(run: PrecipitationRun, day: date) -> str:
    """From the directory alone, so that it works without the input files."""
    if not (feedback := run.file("feedback", day)).exists():
        return "pending"
    if all(path.exists() and provenance.size(path) == path.stat().st_size for path in (feedback, *run.maps(day))):
        return "done"
    rejected = provenance.is_intact(feedback) and not (provenance.read_table(feedback)["flag"] == OK).any()
    return "rejected" if rejected else "damaged"


def show_scores(folder: Path, csv: bool) -> None:
    """Print the stored cross-validation scores as a table or as CSV, or raise InputError if there are none."""
    run, file = PrecipitationRun.opened(folder), folder / "scores.csv"
    if not file.exists():
        remedy = "Run it to its end." if run.settings.cross_validation else "Turn cross_validation on and run it again."
        raise InputError(f"{folder}: its maps have no scores yet. {remedy}")
    if csv:
        print(file.read_text(encoding="utf-8"), end="")
    else:
        print_scores(pd.read_csv(file))


def print_scores(scores: pd.DataFrame) -> None:
    """Print a table of cross-validation scores under its heading."""
    print("At withheld gauges, in mm:")
    print_table(list(scores.columns), scores.itertuples(index=False))


def write_report(folder: Path) -> Path:
    """Write the report on the days that are done, and return its page. Raise InputError if none is."""
    from cycleda.report.precipitation import write_gauge_report

    run = PrecipitationRun.opened(folder)
    days = [day for day in run.settings.days() if run.file("feedback", day).exists() and run.is_done(day)]
    if not days:
        raise InputError(f"{folder}: no day is up to date, so there is nothing to show. Run it again first.")
    return write_gauge_report(run, days).page
