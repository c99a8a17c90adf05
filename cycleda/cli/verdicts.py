"""What `cycleda verify` and `compare` print."""

import sys
from pathlib import Path

import pandas as pd

from cycleda.cli.tables import print_table
from cycleda.observations.writers import write_csv
from cycleda.report.comparison import Comparison
from cycleda.verification.summary import pivot_scores, to_customary_units

MAX_ROWS = 60


def show_verification(tables: dict[str, pd.DataFrame], csv: bool, out: Path | None) -> None:
    """Print the tables that `verify_files` gave, or their scores as CSV, and write a report in `out` if given."""
    scores = tables["scores"]
    if csv:
        write_csv(scores, sys.stdout)
    else:
        plain, main = scores["threshold"].isna(), scores["source"].isin(("forecast", "reference"))
        _print_part("Amounts", pivot_scores(to_customary_units(scores[plain])))
        events = scores[~plain & main & scores["width"].isna()]
        _print_part("Events at thresholds in mm", pivot_scores(events[events["score"] != "kendall_tau"]))
        _print_part(
            "Neighbourhoods, by their width in grid points", pivot_scores(scores[main & scores["width"].notna()])
        )
        if "ranks" in tables:
            _print_part(
                "Rank histograms", pivot_scores(tables["ranks"].rename(columns={"rank": "score", "cases": "value"}))
            )
    if out:
        from cycleda.report.verification_page import write_verification

        print(f"Report: {write_verification(tables, out)}", file=sys.stderr if csv else sys.stdout)


def show_comparison(comparison: Comparison, csv: bool, out: Path | None, default_out: Path) -> None:
    """Print a comparison and write its scorecard. With `csv`, the scorecard is written only if `out` is given."""
    if csv:
        write_csv(comparison.differences, sys.stdout)
    else:
        print(comparison.describe())
        for title, table in comparison.summaries().items():
            _print_part(title, table, max_rows=None)
    if out or not csv:
        from cycleda.report.comparison_page import write_comparison

        print(f"Scorecard: {write_comparison(comparison, out or default_out)}", file=sys.stderr if csv else sys.stdout)


def _print_part(title: str, table: pd.DataFrame, max_rows: int | None = MAX_ROWS) -> None:
    if table.empty:
        return
    if max_rows and len(table) > max_rows and "level_hpa" in table and table["level_hpa"].eq("").any():
        title = f"{title}, over all levels (--csv has each)"
        table = table[table["level_hpa"] == ""].drop(columns="level_hpa")
    if max_rows and len(table) > max_rows:
        title, table = f"{title}: the first {max_rows} of {len(table):,} rows (--csv has all)", table.iloc[:max_rows]
    print(title)
    print_table([str(name) for name in table.columns], table.itertuples(index=False))
    print()
