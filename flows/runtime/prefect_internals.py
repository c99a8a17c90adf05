"""All that relies on Prefect's private behaviour. tests/flows/test_internals.py fails when that changes.

Importing it changes what Prefect reports of cycleda's flows and tasks, and of no others.
"""

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any
from uuid import UUID, uuid4

import httpx
from prefect import Flow, Task, task_engine
from prefect.client.base import PrefectHttpxAsyncClient, PrefectHttpxSyncClient
from prefect.client.schemas.objects import FlowRun, TaskRun
from prefect.context import FlowRunContext, SettingsContext, SyncClientContext, get_settings_context
from prefect.events.worker import EventsWorker
from prefect.exceptions import ObjectNotFound
from prefect.filesystems import LocalFileSystem
from prefect.flow_engine import FlowRunEngine
from prefect.logging.handlers import APILogWorker
from prefect.results import ResultStore
from prefect.states import State
from prefect.task_engine import run_task_sync
from prefect.utilities.annotations import quote

from cycleda.base.errors import InputError, RunError

OUR_PREFIX = "cycleda-"  # of the names of flows and the keys of tasks
_BRIEF_SECONDS = 2
_EMPTY_LINES = ("Finished in state", "Beginning flow run", "Beginning subflow run", "View at")

_Quote: Any = quote  # mypy cannot read its type parameter


class Unstored(_Quote):
    """Wraps a flow's argument, so that the flow gets the object itself and the server only the name of its type.

    Prefect unwraps a `quote` without looking inside. But to store one it iterates over it, and would then copy every
    attribute that it can reach, such as the credentials of a cluster.
    """

    def __iter__(self) -> Iterator[Any]:
        yield type(self.unwrap()).__name__


class NotRecorded(Exception):
    """The server failed before a flow's function was called."""


def run_named_flow(
    flow: Flow[..., Any], name: str, parameters: dict[str, Any], tags: list[str], *, nested: bool, tolerant: bool
) -> Any:
    """Run a flow as calling it would, but with fewer requests, and return its result.

    Args:
        flow: The flow.
        name: The flow run has this name from the start.
        parameters: Its arguments by name.
        tags: They go on the flow run alone. On a task each would cost a request for a concurrency slot.
        nested: Whether it is a subflow of the flow that is running, if one is.
        tolerant: Whether to outlast the server. The flow's end is then reported once the server is back.

    Raises:
        NotRecorded: With `tolerant`, the server failed before the flow began.
    """
    engine, begun = _Engine(flow=flow, parameters=parameters), False
    engine.name, engine.tags, engine.nested, engine.tolerant = name, tags, nested, tolerant
    try:
        with engine.start():
            while engine.is_running():
                with engine.run_context():
                    begun = True
                    engine.call_flow_fn()
    except httpx.HTTPError as error:
        if tolerant and not begun:
            raise NotRecorded(repr(error)) from error
        raise
    return engine.result()


def run_detached_task(
    task: Task[..., Any],
    task_run_id: UUID,
    parameters: dict[str, Any],
    wait_for: list[State],
    flow_name: str = "",
    flow_run: FlowRun | None = None,
) -> State:
    """Run a task on a worker as part of a flow run elsewhere, and return its final state. It needs no server."""
    options: dict[str, Any] = {"return_type": "state"}
    if flow_run:
        parent = {"flow_run": flow_run, "flow": _make_empty_flow(flow_name), "result_store": _make_result_store()}
        options["context"] = {"flow_run_context": parent}
    call: Any = run_task_sync
    return _make_worker_context().copy().run(call, task, task_run_id, None, parameters, wait_for, **options)


def _cut_chatter() -> None:
    """Keep from the server what nobody reads of our flows and tasks: log lines that say nothing, and brief states."""
    for name in ("prefect.flow_runs", "prefect.task_runs"):
        logging.getLogger(name).addFilter(_is_worth_logging)
    task_engine.emit_task_run_state_change_event = _TaskEvents(task_engine.emit_task_run_state_change_event)


def retry_first_connections() -> None:
    """Have every client in this process wait for a server that is restarting. Call it once the server has answered.

    A client retries a refused connection only if it has connected before, and Prefect makes a new one for each subflow.
    """
    for client in (PrefectHttpxAsyncClient, PrefectHttpxSyncClient):
        client._has_connected = property(lambda _: True, lambda *_: None)  # type: ignore[assignment]


def flush_events() -> None:
    """Send the last events and logs, while the server is still there."""
    for worker in (EventsWorker, APILogWorker):
        with suppress(Exception):
            worker.drain_all(timeout=5)


class _Engine(FlowRunEngine[Any, Any]):
    name: str
    tags: list[str]
    nested: bool
    tolerant: bool

    def create_flow_run(self, client: Any) -> FlowRun:
        parent, task_run_id = FlowRunContext.get(), None
        if self.nested and parent and parent.flow_run:
            task = _make_subflow_task(self.flow.name)
            task_run_id = client.create_task_run(task, parent.flow_run.id, uuid4().hex, name=self.name).id
        stored = self.flow.serialize_parameters(self.parameters or {})
        return client.create_flow_run(self.flow, self.name, stored, tags=self.tags, parent_task_run_id=task_run_id)

    def set_state(self, state: State, force: bool = False) -> State:
        try:
            return super().set_state(state, force)
        except httpx.HTTPError:
            if not (self.tolerant and state.is_final() and self.flow_run):
                raise
        self.flow_run.state = state
        arguments = _report_later, self.client, self.flow_run.id, state
        threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True).start()
        return state


def _report_later(client: Any, flow_run_id: UUID, state: State) -> None:
    with suppress(ObjectNotFound, RuntimeError):  # the client closes when the outermost flow ends
        while True:
            with suppress(httpx.HTTPError):
                client.set_flow_run_state(flow_run_id, state, force=True)
                return
            time.sleep(5)


class _TaskEvents:
    """Takes the place of the function through which a task run reports each state.

    Our tasks skip Pending, which lasts a millisecond, and report Running only if it lasts. Every event holds the whole
    task run, so the last one alone draws it in the UI.
    """

    def __init__(self, emit: Callable[..., Any]) -> None:
        self._emit, self._lock = emit, threading.Lock()
        self._delayed: dict[UUID, threading.Timer] = {}

    def __call__(self, task_run: TaskRun, initial_state: Any, validated_state: State, follows: Any = None) -> Any:
        if not task_run.task_key.startswith(OUR_PREFIX):
            return self._emit(task_run, initial_state, validated_state, follows)
        with self._lock:
            if timer := self._delayed.pop(task_run.id, None):
                timer.cancel()
            if validated_state.name == "Running":
                arguments = self._emit_delayed, task_run.model_copy(), initial_state, validated_state
                timer = threading.Timer(_BRIEF_SECONDS, contextvars.copy_context().run, arguments)
                self._delayed[task_run.id], timer.daemon = timer, True
                timer.start()
            elif initial_state is not None:
                self._emit(task_run, initial_state, validated_state)
        return None

    def _emit_delayed(self, task_run: TaskRun, *states: State) -> None:
        with self._lock:
            if self._delayed.pop(task_run.id, None):
                self._emit(task_run, *states)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """A run's state shows how it ended, and an error of ours says what happened without a traceback."""
    if not str(getattr(record, "flow_name", "")).startswith(OUR_PREFIX):
        return True
    text, is_ours = str(record.msg), record.exc_info and isinstance(record.exc_info[1], InputError | RunError)
    if is_ours and record.exc_info:
        record.msg, record.args, record.exc_info = str(record.exc_info[1]), None, None
    elif text.startswith("Task run failed with %s: %r - Retry") and isinstance(record.args, tuple):
        record.msg, record.args = "Retry %s of %s starts %s, after: %s", (*record.args[2:], record.args[1])
    return not text.startswith(_EMPTY_LINES) and not (is_ours and text.startswith("Engine execution exited"))


@cache
def _make_worker_context() -> contextvars.Context:
    """It holds the one client that all of a worker's tasks share, and that never asks for the server's version."""
    context, current = contextvars.copy_context(), get_settings_context()
    settings = current.settings.copy_with_update({"client.server_version_check_enabled": False})
    context.run(SettingsContext(profile=current.profile, settings=settings).__enter__)
    context.run(lambda: SyncClientContext().__enter__())
    return context


@cache
def _make_result_store() -> ResultStore:
    """Nothing is stored in it. But without a storage, each task would ask the server for the default one."""
    return ResultStore(result_storage=LocalFileSystem(basepath=str(get_settings_context().settings.home)))


@cache
def _make_subflow_task(name: str) -> Task[..., None]:
    return Task(lambda: None, name=name)


@cache
def _make_empty_flow(name: str) -> Flow[..., None]:
    return Flow(lambda: None, name=name, persist_result=False, validate_parameters=False)


_cut_chatter()
