"""The private behaviour of Prefect and Dask that flows/runtime/ relies on. Run these before raising their bounds."""

import inspect
import threading
import time
from concurrent.futures import Future

import httpx
import pytest
from distributed import Scheduler
from prefect import flow
from prefect.client.base import PrefectHttpxSyncClient
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import temporary_settings

from cycleda.base.errors import RunError
from cycleda.flows.runtime import prefect_internals
from cycleda.flows.runtime.executors import call_flow
from cycleda.flows.runtime.prefect_internals import retry_first_connections
from cycleda.flows.runtime.task_calls import TaskCall
from cycleda.tasks.base import step
from tests.support.runs import wait_until
from tests.support.services import free_port


class Cluster:
    """Holds a secret, as an executor does."""

    def __init__(self):
        self.password = "the-secret"


@flow(name="cycleda-test-live", persist_result=False, validate_parameters=False)
def probe_flow(count, cluster, lock, sent):
    sent.set_result(cluster)


def test_live_arguments_reach_the_flow_but_not_the_server(server):
    cluster, sent = Cluster(), Future()
    with temporary_settings({"api.url": server.url}):
        call_flow(probe_flow, "a {b} & c", 3, cluster=cluster, lock=threading.Lock(), sent=sent)
    (run,) = server.flow_runs("cycleda-test-live")
    assert sent.result(0) is cluster
    assert run["name"] == "a {b} - c"
    assert run["parameters"] == {"count": 3, "cluster": ["Cluster"], "lock": ["lock"], "sent": ["Future"]}


@pytest.mark.parametrize(
    ("seconds", "states"), [(600, ["Retrying", "Completed"]), (0, ["Running", "Retrying", "Completed"])]
)
def test_a_task_reports_only_lasting_states_and_lines_that_say_something(server, monkeypatch, seconds, states):
    monkeypatch.setattr(prefect_internals, "_BRIEF_SECONDS", seconds)
    errors = [RunError("bad luck")]

    def probe(members):
        if errors:
            wait_until(lambda: seconds or not timers(), 60)
            raise errors.pop()

    def timers():
        return [thread for thread in threading.enumerate() if getattr(thread, "interval", None) == seconds]

    @flow(name="cycleda-test-events", persist_result=False)
    def events_flow(count):
        return TaskCall.of(step(probe), [[3]], [0], 1).as_task()([3], return_state=True).state_details

    with temporary_settings({"api.url": server.url}):
        details = call_flow(events_flow, "events", 0)
        prefect_internals.flush_events()

    def read_states():
        return [state["name"] for state in server.get(f"task_run_states/?task_run_id={details.task_run_id}")]

    wait_until(lambda: "Completed" in read_states(), 60, every=0.5)
    assert [name for name in read_states() if name != "AwaitingRetry"] == states
    assert server.get(f"task_runs/{details.task_run_id}")["name"] == "probe, member 3"
    lines = server.post("logs/filter", logs={"flow_run_id": {"any_": [str(details.flow_run_id)]}})
    assert [line["message"] for line in lines] == ["Retry 1 of 1 starts immediately, after: bad luck"]


def test_prefects_background_senders_can_be_drained():
    """`flush_events` ignores every error, so it would not notice."""
    for worker in (EventsWorker, APILogWorker):
        assert "timeout" in inspect.signature(worker.drain_all).parameters


def test_a_client_that_has_never_connected_waits_for_the_server(monkeypatch):
    retry_first_connections()
    monkeypatch.setattr(time, "sleep", (pauses := []).append)
    with (
        temporary_settings({"client.max_retries": 3}),
        PrefectHttpxSyncClient() as client,
        pytest.raises(httpx.ConnectError),
    ):
        client.get(f"http://127.0.0.1:{free_port()}/api/health")
    assert len([pause for pause in pauses if pause > 1]) >= 3


def test_dask_asks_is_rootish_whether_to_queue_a_task():
    """test_priorities.py shows the effect on a real scheduler."""
    assert len(inspect.signature(Scheduler.is_rootish).parameters) == 2
    assert "self.is_rootish(" in inspect.getsource(Scheduler._transition_waiting_processing)
