"""A directory's flow runs on the Prefect server: their tag, their names, and how long they are kept.

A server may be a team's. So a flow run is touched only if it has our tags, and the directory as its parameter.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.states import Completed

from cycleda.base.times import cycle_name
from cycleda.store.layout import EXPERIMENT
from cycleda.store.precipitation import PrecipitationRun
from cycleda.store.run import experiment_of

_PAGE = 200  # the most that a server returns at once
_ENDED = ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]
_MAX_DELETIONS = 1000  # of one flow's runs at a time, so that a much lower limit holds up no cycle for long


def run_label(run: Path) -> str:
    """Return the directory's name with a hash of its path, such as mine-3fa2c1. Tags and artifact keys hold it."""
    words = re.findall("[a-z0-9]+", run.name.lower())
    return "-".join([*words, hashlib.sha256(bytes(run)).hexdigest()[:6]])[-60:].lstrip("-")


def run_tags(run: Path) -> list[str]:
    """Return the tags of a directory's deployments and flow runs."""
    return ["cycleda", run_label(run)]


def name_scheduled_run(run: Path, time: datetime) -> str:
    """Name a run that is scheduled for `time` after its experiment, and the newest cycle or day that is then due."""
    if (run / EXPERIMENT).exists():
        experiment = experiment_of(run)
        name, count = experiment.name, experiment.cycles_until(time - experiment.schedule.start_delay)
        due = cycle_name(experiment.start + (count - 1) * experiment.interval) if count else "before the first cycle"
    else:
        settings = PrecipitationRun.opened(run).settings
        name, due = settings.name, str(days[-1]) if (days := settings.days(time)) else "before the first day"
    return sanitize_name(f"{name} {due}")


def sanitize_name(text: str) -> str:
    """Replace the characters that Prefect refuses in the names of flow runs and deployments."""
    return text.translate(str.maketrans("/%&<>", "-----"))


def tag_own_run(run: Path) -> None:
    """Give the running flow the directory's tags, which a deployment from a prefect.yaml does not know."""
    context = FlowRunContext.get()
    if context and context.flow_run and not set(context.flow_run.tags) >= set(run_tags(run)):
        with get_client(sync_client=True) as client:
            client.update_flow_run(context.flow_run.id, tags={*context.flow_run.tags, *run_tags(run)})


def mark_redone(run: Path, flows: list[str], is_done: Callable[[FlowRun], bool]) -> None:
    """Give the state Redone, which is green, to the directory's failed runs of these flows whose work `is_done`."""
    named = FlowFilter.model_validate({"name": {"any_": flows}})
    with get_client(sync_client=True) as client:
        for failed in list(_read_runs(client, run, _select(run_tags(run), ["FAILED"]), named)):
            if is_done(failed):
                cause = failed.state.message if failed.state else ""
                state: Any = Completed(name="Redone", message=f"Its work was done later. It had failed: {cause}")
                client.set_flow_run_state(failed.id, state, force=True)


def name_waiting_runs(run: Path, deployment: UUID | None = None) -> None:
    """Name the runs that the server has scheduled for a directory, which it names at random, after their work.

    A new `deployment` is made to schedule its first runs now, and not at the server's leisure.
    """
    with get_client(sync_client=True) as client:
        if deployment:
            client.request("POST", "/deployments/{id}/schedule", path_params={"id": deployment})
        for waiting in list(_read_runs(client, run, _select(["cycleda"], ["SCHEDULED"]))):
            if waiting.auto_scheduled and waiting.expected_start_time:
                name = name_scheduled_run(run, datetime.fromtimestamp(waiting.expected_start_time.timestamp(), UTC))
                if name != waiting.name:
                    client.set_flow_run_name(waiting.id, name)


def prune_history(run: Path, keep: int | None) -> None:
    """Delete all but the newest `keep` ended runs of each flow of a directory, with their tasks, logs and artifacts."""
    if keep is None:
        return
    ended = _select(run_tags(run), _ENDED)
    with get_client(sync_client=True) as client:
        for flow in client.read_flows(flow_run_filter=ended):
            only = FlowFilter.model_validate({"id": {"any_": [flow.id]}})
            old = [one.id for one in _read_runs(client, run, ended, only, keep, keep + _MAX_DELETIONS)]
            for first in range(0, len(old), 50):
                batch = FlowRunFilter.model_validate({"id": {"any_": old[first : first + 50]}})
                for artifact in client.read_artifacts(flow_run_filter=batch):  # which would outlive their runs
                    with suppress(ObjectNotFound):
                        client.delete_artifact(artifact.id)
            for flow_run_id in old:
                with suppress(ObjectNotFound):
                    client.delete_flow_run(flow_run_id)


def _select(tags: list[str], states: list[str]) -> FlowRunFilter:
    return FlowRunFilter.model_validate({"tags": {"all_": tags}, "state": {"type": {"any_": states}}})


def _read_runs(
    client: Any, run: Path, wanted: FlowRunFilter, flows: FlowFilter | None = None, start: int = 0, stop: int = 10**6
) -> Iterator[FlowRun]:
    """The newest come first."""
    query = {"flow_filter": flows, "flow_run_filter": wanted, "sort": FlowRunSort.START_TIME_DESC}
    for offset in range(start, stop, _PAGE):
        page = client.read_flow_runs(**query, offset=offset, limit=_PAGE)
        yield from (one for one in page if one.parameters.get("run") == str(run))
        if len(page) < _PAGE:
            return
