"""The section of a run's report that shows what its stages have cost, and what the rest will."""

import pandas as pd

from cycleda.base.times import format_time
from cycleda.report.document import Document
from cycleda.report.run_results import RunResults
from cycleda.store.costs import recent_costs
from cycleda.store.layout import cycle_folder
from cycleda.store.summary import describe_remaining
from cycleda.store.usage import read_usage, sum_stages


def add_accounting(page: Document, results: RunResults) -> None:
    """Add each stage's time, queue time, core-hours and peak memory over all finished cycles that recorded them."""
    table = pd.DataFrame(
        {"cycle": format_time(time), "stage": stage} | vars(usage)
        for time, _ in results.records
        for stage, usage in sum_stages(read_usage(cycle_folder(results.run, time))).items()
    )
    if table.empty:
        return
    stages, cycles = table.groupby("stage", sort=False), table["cycle"].nunique()
    columns = {
        "seconds a cycle": stages["seconds"].sum() / cycles,
        "queue seconds a cycle": stages["queue_seconds"].sum() / cycles,
        "longest queue (s)": stages["queue_seconds"].max(),
        "core-hours in all": stages["core_hours"].sum(),
        "peak memory (MB)": stages["peak_bytes"].max() / 1e6,
    }
    page.section("Cost")
    page.text(f"Over {cycles:,} cycles, including attempts that failed or were redone. Memory is that of one task.")
    page.table("usage", pd.DataFrame(columns).reset_index())
    page.data("usage", table.astype({"peak_bytes": float}))
    if remaining := describe_remaining(recent_costs(results.run, results.status)["remaining"]):
        page.text(remaining)
