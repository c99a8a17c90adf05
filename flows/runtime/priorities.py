"""Which of the waiting tasks a free worker takes first. A task that has begun is never interrupted."""

FEEDS_THE_ANALYSIS = 3  # short, and the analysis would otherwise wait for it after the last member
CRITICAL = 2  # forecast, analysis, forecast
FEEDS_THE_NEXT_CYCLE = 1  # can run beside the analysis
OFF_CRITICAL_PATH = 0  # no cycle waits for it

TASK_PRIORITIES = {
    **dict.fromkeys(("draw truth", "forecast truth", "prepare observations", "skip observations"), FEEDS_THE_ANALYSIS),
    **dict.fromkeys(("draw ensemble", "start cold", "forecast members", "forecast reanalysis"), CRITICAL),
    **dict.fromkeys(("forecast free run", "forecast lagged", "archive difference"), FEEDS_THE_NEXT_CYCLE),
}


def get_priority(task: str, pool: str) -> int:
    """Return the Dask priority of the task with this name in this pool. The highest goes first."""
    return CRITICAL if pool == "analysis" else TASK_PRIORITIES.get(task, OFF_CRITICAL_PATH)
