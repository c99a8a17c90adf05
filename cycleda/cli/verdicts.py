"""What `cycleda verify` and `compare` print."""

import sys
from pathlib import Path

import pandas as pd

from cycleda.cli.tables import print_table
from cycleda.observations.writers import write_csv
from cycleda.report.comparison import Comparison
from cycleda.verification.summary import in_customary_units, widened

MAX_ROWS = 60


def show_verification(tables: dict[str, pd.DataFrame], csv: bool, out: Path | None) -> None:
    scores = tables["scores"]
    if csv:
        write_csv(scores, sys.stdout)
    else:
        plain, main = scores["threshold"].isna(), scores["source"].isin(("forecast", "reference"))
        _show("Amounts", widened(in_customary_units(scores[plain])))
        events = scores[~plain & main & scores["width"].isna()]
        _show("Events at thresholds in mm", widened(events[events["score"] != "kendall_tau"]))
        _show("Neighbourhoods, by their width in grid points", widened(scores[main & scores["width"].notna()]))
        if "ranks" in tables:
            _show("Rank histograms", widened(tables["ranks"].rename(columns={"rank": "score", "cases": "value"})))
    if out:
        from cycleda.report.other_pages import write_verification

        print(f"Report: {write_verification(tables, out)}", file=sys.stderr if csv else sys.stdout)


def show_comparison(comparison: Comparison, csv: bool, out: Path | None, default_out: Path) -> None:
    """With `csv`, the scorecard is written only if it is given a place."""
    if csv:
        write_csv(comparison.differences, sys.stdout)
    else:
        print(comparison.describe())
        for title, table in comparison.summaries().items():
            _show(title, table, most=None)
    if out or not csv:
        from cycleda.report.other_pages import write_comparison

        print(f"Scorecard: {write_comparison(comparison, out or default_out)}", file=sys.stderr if csv else sys.stdout)


def _show(title: str, table: pd.DataFrame, most: int | None = MAX_ROWS) -> None:
    if table.empty:
        return
    if most and len(table) > most and "level_hpa" in table and table["level_hpa"].eq("").any():
        title, table = (
            f"{title}, over all levels (--csv has each)",
            table[table["level_hpa"] == ""].drop(columns="level_hpa"),
        )
    if most and len(table) > most:
        title, table = f"{title}: the first {most} of {len(table):,} rows (--csv has all)", table.iloc[:most]
    print(title)
    print_table([str(name) for name in table.columns], table.itertuples(index=False))
    print()
