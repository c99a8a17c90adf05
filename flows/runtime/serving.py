"""Putting a directory's deployments on a Prefect server, and serving them. Cycles and gauge maps share this."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect import Flow, get_run_logger
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.runtime import flow_run
from prefect.schedules import Interval
from prefect.types.entrypoint import EntrypointType
from prefect.workers.process import ProcessWorker

from cycleda.base.errors import InputError
from cycleda.flows.runtime.executors import sanitize_name
from cycleda.flows.runtime.launch import choose_server_host
from cycleda.flows.runtime.server import Api, find_user_api, prefect_api
from cycleda.settings.operations import ExecutorSettings
from cycleda.store.lock import lock_holder, write_lock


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
        forms: The flows that users start by hand, each with its description.
    """

    path: Path
    executor: ExecutorSettings
    setup: AbstractContextManager[None]
    flow: Flow[..., None]
    first: datetime
    interval: timedelta
    wording: str
    forms: tuple[tuple[Flow[..., None], str], ...] = ()


def serve(run: ScheduledRun, port: int, announce: Callable[[Api], None]) -> None:
    """Run the deployments in child processes until stopped. Work that is already due starts at once.

    The schedule stays active after a stop, and the next start catches up.

    Args:
        run: What to serve.
        port: For cycleda's own Prefect server, which starts only if the user has none.
        announce: Is called once the deployments are on the server.
    """
    with run.setup:
        pass
    with prefect_api(run.path, choose_server_host(run.executor), port, with_ui=True) as api:
        runner = Runner(name=f"cycleda-{run.path.name}", query_seconds=2, prefetch_seconds=2, pause_on_shutdown=False)

        async def main() -> None:
            ids = [await runner.aadd_deployment(deployment) for deployment in _build_deployments(run)]
            if run.first <= datetime.now(UTC):
                async with get_client() as client:
                    await client.create_flow_run_from_deployment(ids[0])
            announce(api)
            await runner.start()

        asyncio.run(main())


def deploy(run: ScheduledRun, pool: str) -> Api:
    """Put the deployments on the user's server for a work pool, which is made if absent, and return that server.

    Raises:
        InputError: There is no server, or the pool is not a process pool. The directory is then left untouched.
    """
    if (api := find_user_api()) is None:
        raise InputError("PREFECT_API_URL: it is not set. Point it at your Prefect server, or use `cycleda serve`.")
    with get_client(sync_client=True) as client:
        try:
            kind = client.read_work_pool(pool).type
        except ObjectNotFound:
            template = ProcessWorker.get_default_base_job_template()
            kind = client.create_work_pool(WorkPoolCreate(name=pool, type="process", base_job_template=template)).type
    if kind != "process":
        raise InputError(f"--pool: '{pool}' is a {kind} pool. cycleda needs a process pool; name another.")
    with run.setup:
        pass
    for deployment in _build_deployments(run):
        deployment.job_variables = {"working_dir": str(run.path)}
        deployment.apply(work_pool_name=pool)
    return api


def scheduled_time() -> datetime:
    """Return the time for which this flow run was scheduled. A run that starts late, or is retried, keeps it."""
    return datetime.fromtimestamp(flow_run.scheduled_start_time.timestamp(), UTC)  # Prefect's type has other arithmetic


def await_lock(run: Path) -> AbstractContextManager[None]:
    """Return the directory's write lock, which waits for any other writer. The flow run's log names that writer."""
    if holder := lock_holder(run):
        get_run_logger().info(f"Waiting for {holder}, which is writing {run}.")
    return write_lock(run, wait=True)


def _build_deployments(run: ScheduledRun) -> list[RunnerDeployment]:
    """The scheduled one comes first. They are named after the directory, and must not take over another's."""
    deployments = [
        RunnerDeployment.from_flow(
            flow,
            name=sanitize_name(run.path.name),
            description=description,
            schedule=Interval(run.interval, anchor_date=run.first, timezone="UTC") if flow is run.flow else None,
            parameters={"run": str(run.path)},
            tags=["cycleda"],
            concurrency_limit=1,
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
