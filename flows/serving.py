"""Putting a run's deployments on a Prefect server, and serving them."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.workers.process import ProcessWorker

from cycleda.base.errors import InputError
from cycleda.flows.deployments import deployments, due_cycles
from cycleda.flows.experiment import locked_run
from cycleda.flows.launching import server_host
from cycleda.flows.server import Api, prefect_api, users_api
from cycleda.settings.experiment import Experiment

Made = Callable[[], list[RunnerDeployment]]


def serve(experiment: Experiment, run: Path, port: int, announce: Callable[[Api], None]) -> None:
    """Run until stopped. The schedule stays active meanwhile, and the next start catches up."""
    _record(experiment, run)
    is_due = bool(due_cycles(run, datetime.now(UTC)))
    serve_run(run, lambda: deployments(run), is_due, (server_host(experiment.executor), port), announce)


def serve_run(run: Path, made: Made, is_due: bool, address: tuple[str, int], announce: Callable[[Api], None]) -> None:
    """The first deployment is the scheduled one, and runs at once if work is due."""
    with prefect_api(run, *address, with_ui=True) as api:
        runner = Runner(name=f"cycleda-{run.name}", query_seconds=2, prefetch_seconds=2, pause_on_shutdown=False)

        async def main() -> None:
            ids = [await runner.aadd_deployment(deployment) for deployment in _checked(run, made())]
            if is_due:
                async with get_client() as client:
                    await client.create_flow_run_from_deployment(ids[0])
            announce(api)
            await runner.start()

        asyncio.run(main())


def deploy(experiment: Experiment, run: Path, pool: str) -> Api:
    def prepared() -> list[RunnerDeployment]:
        _record(experiment, run)
        return deployments(run)

    return deploy_run(run, prepared, pool)


def deploy_run(run: Path, made: Made, pool: str) -> Api:
    """`made` is called once the server and the pool are known to be usable."""
    api = users_api()
    if api is None:
        raise InputError("PREFECT_API_URL: it is not set. Point it at your Prefect server, or use `cycleda serve`.")
    with get_client(sync_client=True) as client:
        try:
            kind = client.read_work_pool(pool).type
        except ObjectNotFound:
            template = ProcessWorker.get_default_base_job_template()
            kind = client.create_work_pool(WorkPoolCreate(name=pool, type="process", base_job_template=template)).type
    if kind != "process":
        raise InputError(f"--pool: '{pool}' is a {kind} pool. cycleda needs a process pool; name another.")
    for deployment in _checked(run, made()):
        deployment.job_variables = {"working_dir": str(run)}
        deployment.apply(work_pool_name=pool)
    return api


def _record(experiment: Experiment, run: Path) -> None:
    with locked_run(experiment, run):
        pass


def _checked(run: Path, made: list[RunnerDeployment]) -> list[RunnerDeployment]:
    """Deployments are named after the run directory, and must not take over another directory's."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        owner = Path(client.read_deployment_by_name(made[0].full_name).parameters.get("run", run))
        if owner != run and owner.exists():
            raise InputError(f"the deployment {made[0].full_name} already serves {owner}. Give --out another name.")
    return made
