"""Putting a directory's deployments on a Prefect server, and serving them. Cycles and gauge maps share this."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect import Flow, get_run_logger
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.runtime import deployment, flow_run
from prefect.schedules import Interval
from prefect.types.entrypoint import EntrypointType
from prefect.workers.process import ProcessWorker

from cycleda.base.errors import InputError, RunError, warn
from cycleda.flows.runtime import standby
from cycleda.flows.runtime.history import name_waiting_runs, run_tags, sanitize_name
from cycleda.flows.runtime.launch import choose_server_host
from cycleda.flows.runtime.notifications import check_blocks, restore_blocks, save_blocks, set_automations
from cycleda.flows.runtime.repeating import repeating
from cycleda.flows.runtime.server import Api, find_user_api, prefect_api
from cycleda.flows.runtime.watching import INSPECTION_SECONDS, attend, inspect_run
from cycleda.settings.operations import ExecutorSettings
from cycleda.store.lock import lock_holder, write_lock
from cycleda.store.presence import list_presences
from cycleda.store.timetable import mark_scheduled

MAX_PROCESSES = 16  # of `serve`. Runs that wait for the directory must leave room for a form that does not.


@dataclass(frozen=True)
class ScheduledRun:
    """A directory that a flow brings up to date at regular times. Each flow gets the directory as `run`.

    Attributes:
        path: The directory.
        executor: Where its tasks run.
        setup: Entering this, once, checks the input and records the settings in the directory.
        flow: The flow that runs on schedule.
        first: When its first work is due.
        interval: The time between its runs.
        wording: The schedule in words, in lower case.
        notify: The notification blocks.
        forms: The flows that users start by hand, each with its description.
    """

    path: Path
    executor: ExecutorSettings
    setup: AbstractContextManager[None]
    flow: Flow[..., Any]
    first: datetime
    interval: timedelta
    wording: str
    notify: tuple[str, ...]
    forms: tuple[tuple[Flow[..., Any], str], ...] = ()


def serve(run: ScheduledRun, port: int, announce: Callable[[Api], None]) -> None:
    """Run the deployments in child processes until stopped. Work that is already due starts at once.

    The schedule stays active after a stop, and the next start catches up. An outage of the user's server is sat out.

    Args:
        run: What to serve.
        port: For cycleda's own Prefect server, which starts only if the user has none.
        announce: Is called once the deployments are on the server.
    """
    _record(run)
    with prefect_api(run.path, choose_server_host(run.executor), port, with_ui=True) as api:
        if api.home:
            restore_blocks(api.home, run.notify)
        for fault in (unknown := check_blocks(run.notify)).values():
            warn(f"{fault} Its messages are kept until then.")
        deployments = _build_deployments(run)

        def watch() -> None:
            inspect_run(run.path)
            if api.home:
                save_blocks(api.home, run.notify)

        async def take_runs(is_first: bool) -> None:
            name = f"cycleda-{run.path.name}"
            runner = Runner(name, query_seconds=2, prefetch_seconds=2, limit=MAX_PROCESSES, pause_on_shutdown=False)
            ids = [await runner.aadd_deployment(one) for one in deployments]
            # Our own server ends with this process, and so could tell nothing of it.
            blocks = [] if api.home else [slug for slug in run.notify if slug not in unknown]
            await asyncio.to_thread(_start_schedule, run, ids[0], blocks)
            if is_first:
                announce(api)
            await runner.start()

        with repeating(watch, INSPECTION_SECONDS):
            for attempt in count():
                try:
                    asyncio.run(take_runs(attempt == 0))
                    return
                except Exception as error:  # Prefect's runner gives up after some minutes without its server
                    if _answers():
                        raise
                    if api.home:
                        raise RunError(f"Prefect's server keeps failing. See {api.home / 'server.log'}") from error
                warn(f"Prefect's server, {api.url}, does not answer. The schedule goes on as soon as it does.")
                while not _answers():
                    time.sleep(INSPECTION_SECONDS)


def deploy(run: ScheduledRun, pool: str) -> Api:
    """Put the deployments on the user's server for a work pool, which is made if absent, and return that server.

    Work that is already due starts as soon as a worker is there.

    Raises:
        InputError: There is no server, a notification block is unknown, or the pool is not a process pool. The
            directory is then left untouched.
    """
    if (api := find_user_api()) is None:
        raise InputError("PREFECT_API_URL: it is not set. Point it at your Prefect server, or use `cycleda serve`.")
    for fault in check_blocks(run.notify).values():
        raise InputError(fault)
    with get_client(sync_client=True) as client:
        try:
            kind = client.read_work_pool(pool).type
        except ObjectNotFound:
            template = ProcessWorker.get_default_base_job_template()
            kind = client.create_work_pool(WorkPoolCreate(name=pool, type="process", base_job_template=template)).type
    if kind != "process":
        raise InputError(f"--pool: '{pool}' is a {kind} pool. cycleda needs a process pool; name another.")
    _record(run)
    ids = []
    for one in _build_deployments(run):
        one.job_variables = {"working_dir": str(run.path)}
        ids.append(one.apply(work_pool_name=pool))
    _start_schedule(run, UUID(str(ids[0])), list(run.notify))
    return api


def scheduled_time() -> datetime:
    """Return the time up to which this flow run does the work: that for which it was scheduled.

    A run that starts late, or is retried, keeps it. A standby run catches up to the present.
    """
    if standby.TAG in flow_run.tags:
        return datetime.now(UTC)
    return datetime.fromtimestamp(flow_run.scheduled_start_time.timestamp(), UTC)  # Prefect's type has other arithmetic


def take_turn(run: Path, work: Callable[[], object]) -> None:
    """Do a scheduled run's `work` under the directory's lock and under watch, unless it is left to another run.

    It is if a later scheduled run is there too, so that no more than one waits however long the work takes. `work`
    returns False if it stopped short, as at a hold.
    """
    log = get_run_logger()
    with attend(run, due := scheduled_time()) as attendance:
        attendance.worked = False
        if standby.TAG in flow_run.tags and standby.is_paused(UUID(deployment.id)):
            log.info("The schedule is switched off, so this run only looked for what to notify.")
            return
        _name_writer(run)
        while lock_holder(run):
            if any(other.due > due.timestamp() for other in list_presences(run)[0]):
                log.info("A later run is here too, and does the work of this one.")
                return
            time.sleep(1)
        with write_lock(run, wait=True):
            attendance.worked = work() is not False


@contextmanager
def await_lock(run: Path) -> Iterator[None]:
    """Hold the directory's write lock, and keep watch. It waits for any other writer, whom the run's log names."""
    with attend(run):
        _name_writer(run)
        with write_lock(run, wait=True):
            yield


def _name_writer(run: Path) -> None:
    if holder := lock_holder(run):
        get_run_logger().info(f"Waiting for {holder}, which is writing {run}.")


def _record(run: ScheduledRun) -> None:
    with run.setup:
        mark_scheduled(run.path)


def _start_schedule(run: ScheduledRun, scheduled: UUID, blocks: list[str]) -> None:
    """Clear up after whatever ran before, and have the work that is due start."""
    standby.switch_schedule(scheduled, active=True)
    set_automations(scheduled, run.path.name, blocks)
    survey, now = inspect_run(run.path), datetime.now(UTC)
    standby.drop_overdue_runs(scheduled)
    standby.set_standby(scheduled, now if run.first <= now else survey.next_deadline)
    name_waiting_runs(run.path, scheduled)


def _answers() -> bool:
    try:
        return bool(find_user_api())
    except InputError:
        return False


def _build_deployments(run: ScheduledRun) -> list[RunnerDeployment]:
    """The scheduled one comes first. They are named after the directory, and must not take over another's."""
    deployments = [
        RunnerDeployment.from_flow(
            flow,
            name=sanitize_name(run.path.name),
            description=description,
            schedule=Interval(run.interval, anchor_date=run.first, timezone="UTC") if flow is run.flow else None,
            parameters={"run": str(run.path)},
            tags=run_tags(run.path),
            concurrency_limit=None,  # a slot outlives a killed run, and its lease does not outlive the server
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for flow, description in ((run.flow, f"{run.wording.capitalize()}."), *run.forms)
    ]
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        name = deployments[0].full_name
        owner = Path(client.read_deployment_by_name(name).parameters.get("run", run.path))
        if owner != run.path and owner.exists():
            raise InputError(f"the deployment {name} already serves {owner}. Give --out another name.")
    return deployments
