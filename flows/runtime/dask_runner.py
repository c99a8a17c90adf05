"""Prefect's Dask task runner, with less to send and to set up for each task."""

from collections.abc import Iterable
from typing import Any
from uuid import UUID, uuid4

from prefect import Task
from prefect.context import FlowRunContext
from prefect.states import State
from prefect_dask import DaskTaskRunner
from prefect_dask.task_runners import PrefectDaskFuture

from cycleda.flows.runtime.prefect_internals import run_detached_task
from cycleda.flows.runtime.task_calls import TaskCall


class LeanDaskRunner(DaskTaskRunner):
    """Runs tasks that come from `TaskCall.as_task`, on workers that find Prefect's server in their environment.

    Its base class pickles each task's code and Prefect's whole context several times, and has the worker make two HTTP
    clients. This one sends the task's name, its arguments and its flow run.
    """

    def submit(  # type: ignore[override]
        self, task: Task[..., Any], parameters: dict[str, Any], wait_for: Iterable[Any] | None = None
    ) -> PrefectDaskFuture[Any]:
        context, task_run_id, parent = FlowRunContext.get(), uuid4(), None
        if context and context.flow and context.flow_run:
            # Each tag and deployment would be stored again with every event of the task.
            bare: dict[str, Any] = dict.fromkeys(("deployment_id", "work_queue_id", "work_pool_name"))
            bare |= {"parameters": {}, "tags": []}
            parent = context.flow.name, context.flow_run.model_copy(update=bare)
        values, upstream = [list(map(_unwrap, group)) for group in (parameters.values(), wait_for or ())]
        key = f"{task.name.replace(' ', '_')}-{task_run_id.hex}"
        future = self.client.submit(_run, task.fn, task_run_id, parent, values, upstream, key=key, pure=False)
        return PrefectDaskFuture(task_run_id, future)


def _unwrap(value: Any) -> Any:
    return value.wrapped_future if isinstance(value, PrefectDaskFuture) else value


def _run(call: TaskCall, task_run_id: UUID, parent: Any, values: list[Any], upstream: list[Any]) -> State:
    parameters = dict(zip(call.__signature__.parameters, values, strict=True))
    return run_detached_task(call.as_task(), task_run_id, parameters, upstream, *parent or ())
