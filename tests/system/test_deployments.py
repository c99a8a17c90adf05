"""Schedules, work pools, and Prefect's UI in a real browser."""

import os
import signal
import sys
from datetime import UTC, datetime, timedelta

import pytest

from cycleda.base.times import cycle_name
from cycleda.store.lock import write_lock
from tests.support.runs import (
    Toy,
    background_process,
    descendants,
    rewritten_files,
    run_cycleda,
    still_running,
    wait_until,
    write_stamps,
)
from tests.support.services import Server, free_port

pytestmark = pytest.mark.system

SIX_HOURS = timedelta(hours=6)


def finished(server, flow, count, **filters):
    ended = {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}
    return wait_until(
        lambda: len(runs := server.flow_runs(flow, state=ended, **filters)) >= count and runs, 240, every=0.5
    )


def test_a_deployment_fires_on_time_waits_for_the_writer_and_catches_up_in_order(tmp_path, server):
    """The cut-off is over 6 h, so the latest cycle by the clock would be the wrong one."""
    tick = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=40)
    due = tick.replace(hour=tick.hour // 6 * 6, minute=0, second=0) - SIX_HOURS
    schedule = {"cut_off": f"{(tick - due).total_seconds():.0f}s"}
    toy = Toy(tmp_path, start=(due - 2 * SIX_HOURS).isoformat(), cycles=None, schedule=schedule)
    deployed = run_cycleda(*toy.arguments("executor.kind=local", command="deploy"), PREFECT_API_URL=server.url)
    assert deployed.returncode == 0, deployed.stderr
    scheduled = server.get(f"deployments/name/cycleda-scheduled/{toy.run.name}")["id"]
    own = {"deployment_id": {"any_": [scheduled]}}
    (catch_up,) = server.flow_runs("cycleda-scheduled", tags={"all_": ["standby"]}, **own)
    server.request("DELETE", f"flow_runs/{catch_up['id']}")  # it would take the present for its time
    missed = {"type": "SCHEDULED", "state_details": {"scheduled_time": (tick - SIX_HOURS).isoformat()}}
    missed = server.post(f"deployments/{scheduled}/create_flow_run", state=missed)

    worker = [sys.executable, "-m", "prefect", "worker", "start", "--pool", "cycleda"]
    with background_process([], tmp_path / "worker.log", worker, PREFECT_API_URL=server.url):
        with write_lock(toy.run):
            assert [run["id"] for run in finished(server, "cycleda-scheduled", 1, **own)] == [missed["id"]]
            (run,) = server.flow_runs("cycleda-scheduled", state={"type": {"any_": ["RUNNING"]}}, **own)
            wait_until(lambda: any("Waiting for process" in line["message"] for line in logs(server, run)), every=0.5)
            assert toy.calls() == []
        (run,) = finished(server, "cycleda-scheduled", 1, id={"any_": [run["id"]]})
    assert (run["name"], run["state_type"], run["auto_scheduled"]) == (f"toy {cycle_name(due)}", "COMPLETED", True)
    assert datetime.fromisoformat(run["expected_start_time"]) == tick
    assert toy.states() == ["done"] * 3
    cycles = server.flow_runs("cycleda-cycle", parent_flow_run_id={"any_": [run["id"]]})
    assert [cycle["name"] for cycle in cycles] == [
        f"toy cycle {cycle_name(due - back * SIX_HOURS)}" for back in (2, 1, 0)
    ]

    other = run_cycleda(
        *toy.arguments(command="deploy", out=tmp_path / "other" / toy.run.name), PREFECT_API_URL=server.url
    )
    assert (other.returncode, "already serves" in other.stderr) == (2, True)


def logs(server, run):
    return server.post("logs/filter", logs={"flow_run_id": {"any_": [run["id"]]}})


def test_deploy_needs_a_server(toy):
    refused = run_cycleda(*toy.arguments(command="deploy"))
    assert (refused.returncode, "PREFECT_API_URL" in refused.stderr) == (2, True)


def test_from_the_ui_a_failed_cycle_is_retried_and_a_member_is_rerun(toy, command, page, tmp_path):
    command(*toy.arguments("cycles=2"))
    fault = toy.break_member("2000010106", 3, "crash")
    port = free_port()
    server, ui = Server(f"http://127.0.0.1:{port}/api"), f"http://127.0.0.1:{port}/v2"
    with background_process([*toy.arguments(command="serve"), "--port", str(port)], tmp_path / "log") as process:
        wait_until(lambda: f"{ui}/" in (tmp_path / "log").read_text())
        (failed,) = finished(server, "cycleda-scheduled", 1)
        assert (failed["name"], failed["state_type"]) == ("toy 2000010112", "FAILED")

        fault.unlink()
        calls = len(toy.calls())
        page.goto(f"{ui}/runs/flow-run/{failed['id']}")
        page.get_by_role("button", name="Open menu").click()
        page.get_by_role("menuitem", name="Retry").click()
        page.get_by_role("alertdialog").or_(page.get_by_role("dialog")).get_by_role("button", name="Retry").click()
        wait_until(lambda: server.get(f"flow_runs/{failed['id']}")["state_type"] == "COMPLETED", every=0.5)
        assert (toy.states(), len(toy.calls())) == (["done"] * 3, calls + 1)
        (schedule,) = server.get(f"deployments/{failed['deployment_id']}")["schedules"]
        assert not schedule["active"], "the last cycle is done"

        before = write_stamps(toy.run)
        deployment = server.get(f"deployments/name/cycleda-rerun/{toy.run.name}")
        page.goto(f"{ui}/deployments/deployment/{deployment['id']}")
        page.get_by_role("button", name="Run", exact=True).click()
        page.get_by_role("menuitem", name="Custom run").click()
        page.get_by_role("textbox", name="Cycle").fill("2000010106")
        page.get_by_role("button", name="Select Stage").click()
        page.get_by_role("option", name="forecast").click()
        page.get_by_role("button", name="Add item").click()
        page.get_by_role("spinbutton").fill("5")
        page.get_by_role("button", name="Submit").click()
        (rerun,) = finished(server, "cycleda-rerun", 1)
        assert rerun["state_type"] == "COMPLETED"
        assert (toy.states(), len(toy.calls())) == (["done", "done", "stale"], calls + 2)
        forecasts = [name for name in rewritten_files(toy.run, before) if "background/member" in name]
        assert forecasts == ["cycles/2000010106/background/member_005.nc"]

        (cycle,) = server.flow_runs("cycleda-cycle", parent_flow_run_id={"any_": [rerun["id"]]})
        page.goto(f"{ui}/runs/flow-run/{cycle['id']}")
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("Observations of cycle 2000010106").first.wait_for()

        assert run_cycleda(*toy.arguments("executor.kind=local")).returncode == 0
        assert len(server.flow_runs("cycleda-cycles")) == 1, "a command shares the server that is being served"
        family = descendants(process)
        os.killpg(process.pid, signal.SIGINT)
        process.wait(60)
        wait_until(lambda: not still_running(family), 20)
    assert "Traceback" not in (tmp_path / "log").read_text()
