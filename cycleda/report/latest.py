"""The chart of a run's newest cycles that Prefect's UI shows."""

import io
from datetime import datetime
from pathlib import Path

from cycleda.report.cards import REFERENCES
from cycleda.report.document import data_url
from cycleda.report.figures import plot_error_series
from cycleda.report.style import report_style
from cycleda.store.records import CycleRecord
from cycleda.store.results import read_tables
from cycleda.verification.cycle import select_overall

CYCLES = 120
MAX_PANELS = 6


def draw_latest_errors(run: Path, records: list[tuple[datetime, CycleRecord]]) -> tuple[str, str] | None:
    """Draw RMSE and spread in the newest of these finished cycles, against the most independent reference.

    Returns:
        The picture as a data URL, and its caption. None if nothing has been scored.
    """
    series = select_overall(read_tables(run, ["scores"], records[-CYCLES:], brief=True)["scores"])
    if not (against := next((name for name in REFERENCES if name in set(series["against"])), None)):
        return None
    rows, picture = series[series["against"] == against], io.BytesIO()
    rows = rows[rows["variable"].isin(rows["variable"].unique()[:MAX_PANELS])]
    with report_style():
        plot_error_series(rows).savefig(picture, format="svg", metadata={"Date": None})
    return data_url("image/svg+xml", picture.getvalue()), f"RMSE against {REFERENCES[against]}, and ensemble spread"
