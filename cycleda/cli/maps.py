"""`cycleda status`, `scores` and `report` on a directory of precipitation maps."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from cycleda.base.errors import InputError
from cycleda.cli.status import show_stretches
from cycleda.cli.tables import print_table
from cycleda.store.map_status import maps_status
from cycleda.store.precipitation import PrecipitationRun


def show_status(folder: Path, as_json: bool) -> dict[str, Any]:
    """Print the state of the days, in stretches or every day as JSON, and return their `maps_status`."""
    status = maps_status(folder)
    days, counts, holder = status["days"], status["counts"], status["writer"]
    if as_json:
        print(json.dumps(status))
        return status
    summary = ", ".join(f"{count:,} {state}" for state, count in counts.items()) or "none due yet"
    print(f"{status['name']}: {len(days):,} days; {summary}")
    stretches = [list(group) for _, group in groupby(days, key=lambda day: day["state"])]
    rows = [(group[0]["day"], group[-1]["day"], len(group), group[0]["state"]) for group in stretches]
    show_stretches(("from", "to", "days", "state"), rows)
    if holder:
        print(f"It is being written by {holder}.")
    elif counts.keys() & {"pending", "late", "damaged"}:
        print("Run it again to bring it up to date. A day stays pending until a gauge has a total for it.")
    return status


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
