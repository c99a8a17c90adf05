"""Setting right what Prefect shows of flow runs whose process has died, or that were cancelled from its UI."""

import math
import os
import signal
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter, TaskRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.exceptions import Abort, ObjectNotFound
from prefect.states import Cancelled, Cancelling, Crashed

from cycleda.flows.runtime.repeating import repeating
from cycleda.store.lock import lock_holder
from cycleda.store.presence import list_presences

PAGE = 200  # the most that Prefect's server gives at once, by default
START_TIME = timedelta(minutes=5)  # for a deployment's process to load
SHOW_TIME = timedelta(minutes=1)  # and then, as it runs, to make its presence known
CANCEL_POLL_SECONDS = 5
_WORKER_SECONDS = 20  # for the worker to act on a cancellation

_UNFINISHED = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}


def mark_dead_runs(run: Path, died: Collection[str] = (), starting: bool = False) -> None:
    """Mark a directory's flow runs as Crashed if Prefect shows them as unfinished and their process is gone.

    Args:
        run: The directory.
        died: The ids of deployments' flow runs that are known to have died.
        starting: Whether the caller holds the directory's lock, and has started no subflow yet.
    """
    with get_client(sync_client=True) as client:
        unfinished = _list_flow_runs(client, run, state=_UNFINISHED)
        no_other_writer = starting or not lock_holder(run)
        presences = list_presences(run)[0]
        alive = {presence.flow_run for presence in presences}
        if (own := FlowRunContext.get()) and own.flow_run:
            alive.add(str(own.flow_run.id))
        for other in unfinished:
            assert other.state
            is_gone = no_other_writer
            if other.deployment_id:  # one of an older release shows no presence, so it may be an unknown writer
                allowed = START_TIME if other.state.is_pending() else SHOW_TIME
                is_gone = (is_gone or bool(presences)) and datetime.now(UTC) - other.state.timestamp > allowed
            if str(other.id) not in alive and (is_gone or str(other.id) in died):
                with suppress(ObjectNotFound):
                    _mark_dead(client, other)


@contextmanager
def obey_cancellation(run: Path) -> Iterator[None]:
    """Stop this process, as a plain kill would, if a flow run that it starts in the block is cancelled in the UI.

    Prefect's workers act only when a deployment's own run is cancelled, and not one of its cycles. After a restart of
    the server they may not act at all.
    """
    context, since = FlowRunContext.get(), datetime.now(UTC)
    deployed = context.flow_run if context and context.flow_run and context.flow_run.deployment_id else None
    state = {"type": {"any_": ["CANCELLING", "CANCELLED"]}}
    cancelled, stop_at, has_signalled = list[FlowRun](), math.inf, False

    def check() -> None:
        nonlocal stop_at, has_signalled
        if stop_at == math.inf:
            with get_client(sync_client=True) as client:
                found = _list_flow_runs(client, run, state=state, start_time={"after_": since})
                cancelled[:] = [other for other in found if not other.deployment_id]
                if deployed and (cancelled or read_if_cancelled(deployed.id)):
                    client.set_flow_run_state(deployed.id, Cancelling(message="It was cancelled from the UI."))
                    stop_at = time.monotonic() + _WORKER_SECONDS
                elif cancelled:
                    stop_at = 0
        if time.monotonic() >= stop_at and not has_signalled:
            has_signalled = True
            os.kill(os.getpid(), signal.SIGTERM)

    try:
        with repeating(check, CANCEL_POLL_SECONDS):
            yield
    except BaseException as error:
        if deployed and has_signalled:  # Prefect would take a signal that its worker has not announced for a crash
            cancelled.append(deployed)
            raise Abort("It was cancelled.") from error
        raise
    finally:
        for other in cancelled:
            with suppress(httpx.HTTPError, ObjectNotFound), get_client(sync_client=True) as client:
                client.set_flow_run_state(other.id, Cancelled(), force=True)


def read_if_cancelled(flow_run: UUID) -> FlowRun | None:
    """Return a flow run if the server says that someone has cancelled it."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        found = client.read_flow_run(flow_run)
        if found.state and (found.state.is_cancelling() or found.state.is_cancelled()):
            return found
    return None


def _list_flow_runs(client: Any, run: Path, **filters: Any) -> list[FlowRun]:
    """Prefect cannot filter by a parameter, and a shared server has the runs of many directories."""
    flows, found = FlowFilter.model_validate({"name": {"like_": "cycleda-"}}), []
    wanted = FlowRunFilter.model_validate(filters)
    for offset in count(0, PAGE):
        page = client.read_flow_runs(
            flow_filter=flows, flow_run_filter=wanted, sort=FlowRunSort.ID_DESC, limit=PAGE, offset=offset
        )
        found += [other for other in page if str(run) in (other.parameters.get("run"), other.parameters.get("folder"))]
        if len(page) < PAGE:
            break
    return found


def _mark_dead(client: Any, flow_run: FlowRun) -> None:
    """The state is not forced, so a run that has ended since it was listed keeps its own."""
    assert flow_run.state
    ended = Cancelled if flow_run.state.is_cancelling() else Crashed
    client.set_flow_run_state(flow_run.id, ended(message="Its process was killed."))
    tasks = TaskRunFilter.model_validate({"flow_run_id": {"any_": [flow_run.id]}, "state": _UNFINISHED})
    for task in client.read_task_runs(task_run_filter=tasks):
        client.set_task_run_state(task.id, ended(message="Its flow's process was killed."), force=True)
