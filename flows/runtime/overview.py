"""A run as a whole in Prefect's UI: its grid of cycles and its latest charts, and the upkeep of its flow runs."""

import re
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from time import monotonic

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import ArtifactCreate, ArtifactUpdate
from prefect.client.schemas.filters import ArtifactFilter
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings

from cycleda.base.times import format_time, parse_time
from cycleda.flows.runtime.history import mark_redone, prune_history, run_label, tag_own_run
from cycleda.flows.runtime.repeating import best_effort
from cycleda.store.costs import recent_costs
from cycleda.store.grid import HEADER, build_grid
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import run_status, status_and_records
from cycleda.store.summary import describe_counts, describe_hold, describe_remaining
from cycleda.store.verification_plan import VerificationPlan

GRID_SECONDS, CHART_SECONDS = 60, 600  # the least time between two of each while cycles run
PRUNE_CYCLES = 20  # the most cycles between two prunings
_ROWS = 16
_FLOWS = ["cycleda-cycle", "cycleda-verification", "cycleda-cycles", "cycleda-scheduled"]


class Overview:
    """Keeps Prefect's picture of a run current while its cycles run. Without Prefect it does nothing."""

    def __init__(self, run: Path) -> None:
        self._run, self._under_prefect, self._cycles = run, FlowRunContext.get() is not None, 0
        self._grid_at = self._charts_at = monotonic()

    def add_cycle(self) -> None:
        """Take note that a cycle has ended, and refresh whatever has grown old."""
        if not self._under_prefect:
            return
        self._cycles += 1
        if self._cycles % PRUNE_CYCLES == 0:
            self._prune()
        if monotonic() - self._grid_at > GRID_SECONDS:
            publish_grid(self._run)
            self._grid_at = monotonic()
        if monotonic() - self._charts_at > CHART_SECONDS:
            publish_charts(self._run)
            self._charts_at = monotonic()

    def finish(self, succeeded: bool) -> None:
        """Refresh everything, once the cycles have all `succeeded` or one has failed."""
        if not self._under_prefect:
            return
        run, all_well = self._run, cache(lambda: succeeded and "failed" not in run_status(self._run)["counts"])
        with best_effort():
            tag_own_run(run)
            mark_redone(run, _FLOWS, lambda one: _is_done(run, one) if "time" in one.parameters else all_well())
        publish_grid(run)
        if self._cycles:
            publish_charts(run)
        self._prune()

    @best_effort()
    def _prune(self) -> None:
        prune_history(self._run, experiment_of(self._run).retention.keep_history)


@best_effort()
def publish_grid(run: Path) -> None:
    """Show a run's cycles by their stages, with its hold, warnings and remaining cost, as the artifact LABEL-grid."""
    if not get_current_settings().server.ui.enabled:
        return
    status = run_status(run)
    lines = [describe_hold(status), describe_remaining(recent_costs(run, status)["remaining"])]
    lines += [f"Warning: {warning['message']}" for warning in status["warnings"] if warning["ongoing"]]
    table = []
    for row in (HEADER, *build_grid(run, status, _ROWS)):
        cells = [_escape(cell[:300]) for cell in row]
        cells[1] = cells[1] if cells[1] in ("done", "pending") else f"**{cells[1]}**"
        table.append(f"| {' | '.join(cells)} |")
    table.insert(1, "| --- " * len(HEADER) + "|")
    text = "\n\n".join(
        [f"**{_escape(describe_counts(status))}**", "\n".join(table), *map(_escape, filter(None, lines))]
    )
    _replace_artifact(run, "grid", text, "The state of the cycles")


@best_effort()
def publish_charts(run: Path) -> None:
    """Show the errors of a run's newest cycles as the artifact LABEL-charts."""
    if not get_current_settings().server.ui.enabled:
        return
    from cycleda.report.latest import draw_latest_errors

    if chart := draw_latest_errors(run, status_and_records(run)[1]):
        picture, caption = chart
        _replace_artifact(run, "charts", f"![The errors of the newest cycles]({picture})", caption)


def _replace_artifact(run: Path, name: str, data: str, description: str) -> None:
    """It belongs to no flow run and is changed in place, so that its page can stay open and is never pruned."""
    key, description = f"{run_label(run)}-{name}", f"{description}, at {format_time(datetime.now(UTC))}"
    with get_client(sync_client=True) as client:
        if stored := client.read_artifacts(artifact_filter=ArtifactFilter.model_validate({"key": {"any_": [key]}})):
            for artifact in stored:  # two processes may each have made one
                client.update_artifact(artifact.id, ArtifactUpdate(data=data, description=description))
        else:
            client.create_artifact(ArtifactCreate(key=key, type="markdown", data=data, description=description))


def _is_done(run: Path, failed: FlowRun) -> bool:
    """Whether the work of a cycle's flow run is done. That of its verification has the parameter `awaited`."""
    cycle = Cycle(run, parse_time(failed.parameters["time"]))
    record = CycleRecord.read(cycle.files.record)
    return record.state == "done" and not ("awaited" in failed.parameters and VerificationPlan(cycle).is_due(record))


def _escape(text: str) -> str:
    """An error or a reason must stay text in Markdown."""
    return re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", " ".join(text.split()))
