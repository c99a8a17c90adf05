"""`cycleda scores`."""

import sys
from pathlib import Path

import pandas as pd

from cycleda.base.times import format_time
from cycleda.cli.tables import print_table
from cycleda.store.results import read_scores, read_suspect_stations, read_tables
from cycleda.verification.cycle import select_overall
from cycleda.verification.summary import drop_spin_up, headline_scores, robust_scores


def write_scores(run: Path) -> None:
    """Write every score of a run to standard output, as CSV."""
    read_scores(run).to_csv(sys.stdout, index=False, date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n")


def show_scores(run: Path) -> None:
    """Print a run's RMSE over all levels, for the later half of its cycles, and the stations that stay bad."""
    scores = drop_spin_up(read_tables(run, ["scores"])["scores"])
    if scores.empty:
        print("There are no scores yet: no finished cycle has a truth or observations to verify against.")
        return
    cycles = scores["cycle"].unique()
    print(f"RMSE over all levels, {format_time(cycles[0])} to {format_time(cycles[-1])} (the later half of the run)")
    _print_frame(headline_scores(select_overall(scores)))
    if len(robust := robust_scores(scores)):
        print("\nThe same against withheld values, beside the robust RMSE, which leaves out their gross errors")
        _print_frame(robust)
    if len(suspects := read_suspect_stations(run)):
        print("\nStations that stay bad, with their present weights")
        _print_frame(suspects.assign(reported=suspects["reported"].map(format_time)))


def _print_frame(table: pd.DataFrame) -> None:
    print_table(list(table.columns), table.itertuples(index=False))
