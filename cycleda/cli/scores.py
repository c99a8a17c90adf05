"""`cycleda scores`."""

import sys
from pathlib import Path

from cycleda.base.times import format_time
from cycleda.cli.tables import print_table
from cycleda.store.results import read_scores
from cycleda.verification.summary import drop_spin_up, headline_scores


def write_scores(run: Path) -> None:
    """Write every score of a run to standard output, as CSV."""
    read_scores(run).to_csv(sys.stdout, index=False, date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n")


def show_scores(run: Path) -> None:
    """Print a run's RMSE over all levels, for the later half of its cycles."""
    scores = drop_spin_up(read_scores(run))
    if scores.empty:
        print("There are no scores yet: no finished cycle has a truth or observations to verify against.")
        return
    cycles = scores["cycle"].unique()
    print(f"RMSE over all levels, {format_time(cycles[0])} to {format_time(cycles[-1])} (the later half of the run)")
    table = headline_scores(scores)
    print_table(list(table.columns), table.itertuples(index=False))
