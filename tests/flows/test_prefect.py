"""Under a real Prefect server, on Dask workers."""

import json
import os
import signal

import httpx
import pytest

from cycleda.flows.runtime.history import run_label
from tests.support.runs import background_process, descendants, output_bytes, run_cycleda, still_running, wait_until
from tests.support.services import Webhook, free_port

LOCAL = ("executor.kind=local", "executor.workers=2")


def runs_of(server, toy):
    return [run for run in server.flow_runs("cycleda-cycle") if run["parameters"]["run"] == str(toy.run)]


def test_the_local_executor_gives_the_inline_bytes_and_shows_each_cycle(toy, server, command, tmp_path):
    done = run_cycleda(*toy.arguments(*LOCAL), PREFECT_API_URL=server.url)
    assert done.returncode == 0, done.stderr
    assert all(line.startswith("[") for line in done.stderr.splitlines()), done.stderr
    assert not (toy.run / ".prefect").exists()
    assert len({call[3] for call in toy.calls()}) == 2
    command(*toy.arguments(out=tmp_path / "inline"))
    assert output_bytes(toy.run) == output_bytes(tmp_path / "inline")

    cycles = runs_of(server, toy)
    assert [(run["name"], run["state_type"]) for run in cycles] == [
        (f"toy cycle 20000101{hour}", "COMPLETED") for hour in ("00", "06", "12")
    ]
    wait_until(
        lambda: [task["state_type"] for task in server.of_flow_run("task_runs", cycles[2])] == ["COMPLETED"] * 7, 60
    )
    tasks = server.of_flow_run("task_runs", cycles[2])
    names = {task["id"]: task["name"] for task in tasks}
    edges = {
        (names[edge["id"]], task["name"]) for task in tasks for edges in task["task_inputs"].values() for edge in edges
    }
    assert edges >= {("forecast members 4-6", "analyse"), ("prepare observations", "analyse"), ("analyse", "verify")}

    artifacts = {
        item["key"].removeprefix(f"{run_label(toy.run)}-"): json.loads(item["data"])
        for item in server.of_flow_run("artifacts", cycles[2])
    }
    assert sum(row["values"] for row in artifacts["quality-control"]) == 30
    assert {row["source"] for row in artifacts["scores"]} == {"analysis", "background", "free"}


def test_a_failed_cycle_is_retried_then_fails_the_flow_and_notifies(toy, server, command):
    command(*toy.arguments("cycles=1"))
    toy.break_member("2000010100", 3, "crash")
    with Webhook() as hook:
        failed = run_cycleda(*toy.arguments(*LOCAL, f"notify=[{hook.register(server)}]"), PREFECT_API_URL=server.url)
    assert failed.returncode == 1
    assert len(failed.stderr.splitlines()) == 1, failed.stderr
    assert len(toy.calls()) == 2 * 8 + 1
    assert [run["state_type"] for run in runs_of(server, toy)] == ["FAILED"]
    assert hook.subjects() == ["cycle 2000010106 failed"]
    assert "cycle 2000010106 failed: member 3" in hook.messages[0]["body"]


@pytest.mark.system
def test_a_worker_stuck_past_the_time_limit_is_replaced(toy, server, command):
    command(*toy.arguments("cycles=1"))
    toy.break_member("2000010100", 3, "hang", times=1)
    done = run_cycleda(*toy.arguments(*LOCAL, "cycles=2", "executor.timeout=8s"), PREFECT_API_URL=server.url)
    assert done.returncode == 0, done.stderr
    assert "ignored executor.timeout" in (toy.run / "cycles/2000010106/cycle.log").read_text()


def test_its_own_server_ends_with_ctrl_c_and_the_run_resumes(toy, command, tmp_path):
    command(*toy.arguments("cycles=1"))
    (toy.control / "hold").touch()
    with background_process(toy.arguments(*LOCAL), tmp_path / "log") as process:
        wait_until(lambda: len(toy.calls()) > 8)
        family = descendants(process)
        assert sum("cycleda.flows.runtime.server_process" in child.cmdline() for child in family) == 1
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
    wait_until(lambda: not still_running(family), 20)
    assert (tmp_path / "log").read_text() == "Stopped. Run the same command again to resume.\n"
    assert toy.states() == ["done", "interrupted", "pending"]
    (toy.control / "hold").unlink()
    assert command(*toy.arguments()).code == 0
    assert toy.states() == ["done"] * 3


def test_a_server_that_does_not_answer_is_named(toy):
    url = f"http://127.0.0.1:{free_port()}/api"
    refused = run_cycleda(*toy.arguments(*LOCAL), PREFECT_API_URL=url)
    assert (refused.returncode, url in refused.stderr, toy.run.exists()) == (2, True, False)


def test_a_server_that_starts_to_fail_gets_one_message(tmp_path, monkeypatch):
    from cycleda.base.errors import RunError
    from cycleda.flows.runtime import server

    monkeypatch.setattr(server, "find_user_api", lambda: server.Api("http://127.0.0.1:1/api"))
    failed = httpx.Response(500, request=httpx.Request("POST", "http://127.0.0.1:1/api"))
    with pytest.raises(RunError, match=r"server failed \(status 500\)"), server.prefect_api(tmp_path):
        failed.raise_for_status()
