"""What a team's Prefect server holds of a run, and what happens when it goes away."""

import select
import socket
import socketserver
import threading
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pytest
from prefect.settings import temporary_settings
from prefect.task_runners import ThreadPoolTaskRunner

from cycleda.base.errors import RunError
from cycleda.flows.cycling import cycles_flow, locked_run
from cycleda.flows.runtime import executors
from cycleda.flows.runtime.history import run_label
from cycleda.flows.runtime.prefect_internals import flush_events
from cycleda.settings.loading import load_experiment
from tests.support.runs import Toy, wait_until

pytestmark = pytest.mark.system


def run_under_prefect(toy, url, *overrides, progress=lambda *_: None, retries=5):
    """In this process, as a deployment runs an inline experiment."""
    experiment = load_experiment(toy.file, overrides)
    with (
        temporary_settings({"api.url": url, "client.max_retries": retries}),
        locked_run(experiment, toy.run),
        ThreadPoolTaskRunner(max_workers=1) as runner,
    ):
        executor = executors.PrefectExecutor(experiment.executor, {"": executors.Pool(runner, 1)})
        try:
            executors.call_flow(
                cycles_flow, "all", toy.run, experiment.cycles, True, executor=executor, progress=progress
            )
        finally:
            flush_events()


def runs_of(server, toy, flow="cycleda-cycle"):
    return [run for run in server.flow_runs(flow) if run["parameters"]["run"] == str(toy.run)]


def artifacts_of(server, toy):
    return server.post("artifacts/filter", artifacts={"key": {"like_": run_label(toy.run)}})


def test_only_a_runs_own_old_history_is_deleted_and_its_parent_stays_small(server, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "MAX_NESTED", 2)
    ours, theirs = Toy(tmp_path / "ours"), Toy(tmp_path / "theirs")  # of the same name
    run_under_prefect(theirs, server.url)
    (parent,) = runs_of(server, theirs, "cycleda-cycles")
    assert len(server.get(f"flow_runs/{parent['id']}/graph-v2")["nodes"]) == 2
    assert [run["state_type"] for run in runs_of(server, theirs)] == ["COMPLETED"] * 3

    run_under_prefect(ours, server.url, "cycles=1")
    (first,) = runs_of(server, ours)
    wait_until(lambda: server.post("logs/filter", logs={"flow_run_id": {"any_": [first["id"]]}}), 60, every=0.5)
    run_under_prefect(ours, server.url, "cycles=4", "retention.keep_history=2")
    assert [run["name"] for run in runs_of(server, ours)] == ["toy cycle 2000010112", "toy cycle 2000010118"]
    keys = sorted(one["key"].removeprefix(f"{run_label(ours.run)}-") for one in artifacts_of(server, ours))
    assert keys == ["charts", "grid", "quality-control", "quality-control", "scores", "scores"]
    wait_until(lambda: not server.post("logs/filter", logs={"flow_run_id": {"any_": [first["id"]]}}), 60, every=0.5)
    assert (len(runs_of(server, theirs)), len(artifacts_of(server, theirs))) == (3, 8)


def test_a_failure_is_red_only_until_its_work_is_done(server, toy, command):
    command(*toy.arguments("cycles=1"))
    fault = toy.break_member("2000010100", 3, "crash")
    for _ in range(2):
        with pytest.raises(RunError):
            run_under_prefect(toy, server.url)
    assert [run["state_name"] for run in runs_of(server, toy)] == ["Failed"] * 2
    fault.unlink()
    run_under_prefect(toy, server.url, "cycles=2")
    for flow in ("cycleda-cycle", "cycleda-cycles"):
        runs = runs_of(server, toy, flow)
        assert [run["state_name"] for run in runs] == ["Redone", "Redone", "Completed"]
        assert "member 3" in runs[0]["state"]["message"]


@contextmanager
def failing_relay(url, trigger):
    """Relays to a server until `trigger` first passes. It then drops every connection, while the event is set."""
    down, triggers = threading.Event(), [trigger]

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", urlsplit(url).port)) as upstream:
                other = {self.request: upstream, upstream: self.request}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                    if triggers and triggers[0] in data:
                        triggers.clear()
                        down.set()
                    if down.is_set():
                        return
                    other[source].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{relay.server_address[1]}/api", down
        relay.shutdown()


def test_the_cycles_outlast_a_server_that_goes_away_as_artifacts_are_published(server, toy):
    with failing_relay(server.url, b"POST /api/artifacts") as (url, down):

        def come_back(cycle, _):
            if cycle.index == 2:
                assert down.is_set()
                down.clear()
                deadline = time.monotonic() + 60
                while runs_of(server, toy)[0]["state_type"] != "COMPLETED" and time.monotonic() < deadline:
                    time.sleep(0.5)

        run_under_prefect(toy, url, "cycles=5", progress=come_back, retries=1)
    assert toy.states() == ["done"] * 5
    assert "did not take the cycle's artifacts" in (toy.run / "cycles/2000010100/cycle.log").read_text()
    runs = runs_of(server, toy)
    assert [(run["name"][-10:], run["state_type"]) for run in (runs[0], runs[-1])] == [
        ("2000010100", "COMPLETED"),
        ("2000010200", "COMPLETED"),
    ]
