"""The standby run: a schedule's dead man's switch.

It is an ordinary run of the scheduled deployment that waits on the server, and is put off for as long as all goes
well. While a scheduled run is alive, it is always two minutes away. Between runs it stands at the next deadline. So
after a reboot, or a tick that came to nothing, a process does start, tells what happened and catches up.
"""

from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.states import Scheduled

TAG = "standby"
LEAD = timedelta(minutes=2)
RENEWAL_SECONDS = 30


def set_standby(deployment: UUID, time: datetime | None) -> None:
    """Have exactly one standby run of a deployment waiting, for `time`, or none if that is None."""
    with get_client(sync_client=True) as client:
        waiting = _list_waiting(client, deployment, tags={"all_": [TAG]})
        for spare in waiting[1 if time else 0 :]:
            client.delete_flow_run(spare.id)
        if time and waiting:
            client.set_flow_run_state(waiting[0].id, Scheduled(scheduled_time=time))
        elif time:
            client.create_flow_run_from_deployment(
                deployment, state=Scheduled(scheduled_time=time), name=TAG, tags=[TAG]
            )


def drop_overdue_runs(deployment: UUID) -> None:
    """Delete the scheduled runs that have piled up while nothing took them. One catch-up does the work of all."""
    past = {"before_": datetime.now(UTC)}
    with get_client(sync_client=True) as client:
        while overdue := [
            run for run in _list_waiting(client, deployment, expected_start_time=past) if not run.run_count
        ]:
            for run in overdue:
                client.delete_flow_run(run.id)


def is_paused(deployment: UUID) -> bool:
    """Return whether a deployment, or its every schedule, is switched off."""
    with get_client(sync_client=True) as client:
        stored = client.read_deployment(deployment)
    return stored.paused or bool(stored.schedules and not any(schedule.active for schedule in stored.schedules))


def switch_schedule(deployment: UUID, active: bool) -> None:
    """Switch a deployment's schedules on or off. Its runs can still be started by hand."""
    with get_client(sync_client=True) as client:
        for schedule in client.read_deployment_schedules(deployment):
            if schedule.active != active:
                client.update_deployment_schedule(deployment, schedule.id, active=active)


def _list_waiting(client: Any, deployment: UUID, **filters: Any) -> list[FlowRun]:
    filters |= {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": ["SCHEDULED"]}}}
    return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(filters))
