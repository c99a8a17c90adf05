"""All that relies on Prefect's private behaviour. tests/flows/test_internals.py fails when that changes."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

from prefect import Flow
from prefect.client.base import PrefectHttpxAsyncClient, PrefectHttpxSyncClient
from prefect.context import FlowRunContext, SettingsContext, get_settings_context
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.utilities.annotations import quote

_Quote: Any = quote  # mypy cannot read its type parameter


class Unstored(_Quote):
    """Wraps a flow's argument, so that the flow gets the object itself and the server only the name of its type.

    Prefect unwraps a `quote` without looking inside. But to store one it iterates over it, and would then copy every
    attribute that it can reach, such as the credentials of a cluster.
    """

    def __iter__(self) -> Iterator[Any]:
        yield type(self.unwrap()).__name__


@contextmanager
def lean_task_context() -> Iterator[None]:
    """Keep Prefect's settings, and the flow's code and arguments, out of the tasks that are submitted in this block.

    Prefect pickles all of these with each task. Live arguments cannot be pickled, the flow's code brings along every
    task that it names, and rebuilding the settings takes longer than a cheap forecast. Our workers have the server's
    address and password in their environment, and need no more.
    """
    current, context = get_settings_context(), FlowRunContext.get()
    if context and context.flow:
        context = context.model_copy(update={"parameters": {}, "flow": _make_empty_flow(context.flow.name)})
    with _UnsentSettings.model_construct(profile=current.profile, settings=current.settings), context or nullcontext():
        yield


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


class _UnsentSettings(SettingsContext):
    def serialize(self, include_secrets: bool = True) -> dict[str, Any]:
        return {}


@cache
def _make_empty_flow(name: str) -> Flow[..., None]:
    return Flow(lambda: None, name=name, persist_result=False, validate_parameters=False)
