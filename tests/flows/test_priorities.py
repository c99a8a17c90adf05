"""What the next analysis waits for goes ahead of what runs beside the cycles."""

import time
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster
from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.settings import temporary_settings

from cycleda.flows.runtime.dask_runner import LeanDaskRunner
from cycleda.flows.runtime.executors import InlineExecutor, Pool, PrefectExecutor
from cycleda.flows.runtime.local import DASK_SETTINGS
from cycleda.flows.runtime.priorities import OFF_CRITICAL_PATH, TASK_PRIORITIES, get_priority
from cycleda.settings.operations import ExecutorSettings
from tests.support.runs import wait_until


def test_every_task_that_a_cycle_waits_for_has_a_priority(toy, command, monkeypatch):
    found, submit = {}, InlineExecutor.submit

    def spy(self, task, *arguments, after=(), pool=""):
        found[task.name] = get_priority(task.name, pool)
        return submit(self, task, *arguments, after=after, pool=pool)

    monkeypatch.setattr(InlineExecutor, "submit", spy)
    beside = "verification={forecasts: {length: 12h}, ensemble_scores: true}"
    assert command(*toy.arguments("analysis.history={lead: 6h}", beside)).code == 0
    lowest = {name for name, rank in found.items() if rank == OFF_CRITICAL_PATH}
    assert lowest == {"verify", "verify members", "verify forecasts", "forecast from mean"}
    assert set(TASK_PRIORITIES) - set(found) == {"start cold", "skip observations", "forecast reanalysis"}


def _work(folder: str, name: str) -> None:
    with (Path(folder) / "order").open("a") as order:
        order.write(f"{name}\n")
    while (Path(folder) / "hold").exists():
        time.sleep(0.02)


@pytest.mark.filterwarnings("ignore:Logger .prefect.task_runs")
def test_a_busy_worker_goes_on_with_the_critical_path(server, tmp_path):
    """A real scheduler and worker get the tasks in the worst order."""
    late = ["forecast free run", *["forecast members"] * 4, "analyse", "prepare observations"]
    names = ["verify", *["forecast from members"] * 4, *late]
    (tmp_path / "hold").touch()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        temporary_settings({"api.url": server.url}),
        dask.config.set(DASK_SETTINGS | {"temporary-directory": str(tmp_path)}),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **loopback) as cluster,
        LeanDaskRunner(address=cluster.scheduler_address) as runner,
    ):
        executor, futures = PrefectExecutor(ExecutorSettings(), {"": Pool(runner, 1)}), []
        for name in names:
            task = Task(_work, name=name, cache_policy=NO_CACHE, persist_result=False)
            futures.append(executor.submit(task, str(tmp_path), name, pool="analysis" * (name == "analyse")))
            wait_until((tmp_path / "order").exists)
            wait_until(lambda: len(cluster.scheduler.tasks) == len(futures))
        (tmp_path / "hold").unlink()
        executor.results(*futures)
    order = (tmp_path / "order").read_text().splitlines()
    assert order[:2] == ["verify", "prepare observations"]
    assert sorted(order[2:7]) == ["analyse", *["forecast members"] * 4]
    assert order[7:] == ["forecast free run", *["forecast from members"] * 4]
