"""Dead runs, notifications and the server's own database, on real Prefect servers."""

import os
import sqlite3
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from prefect.settings import temporary_settings

from cycleda.base.errors import InputWarning, RunError
from cycleda.flows.runtime import dead_runs
from cycleda.flows.runtime.notifications import check_blocks, restore_blocks, save_blocks
from cycleda.flows.runtime.server import prefect_api
from cycleda.flows.runtime.watching import inspect_run
from cycleda.store.lock import write_lock
from cycleda.store.presence import Presence
from tests.precipitation.world import World
from tests.support.runs import background_process, run_cycleda, wait_until
from tests.support.services import Server, Webhook

pytestmark = pytest.mark.system


@pytest.fixture
def hook(server):
    with Webhook() as listening, temporary_settings({"api.url": server.url}):
        listening.slug = listening.register(server)
        yield listening


def test_dead_runs_are_found_beyond_the_first_page_and_others_are_left_alone(server, hook, tmp_path, monkeypatch):
    monkeypatch.setattr(dead_runs, "PAGE", 3)
    flow = server.post("flows/", name="cycleda-test-dead")["id"]

    def add(run, state="RUNNING"):
        return server.post("flow_runs/", flow_id=flow, parameters={"run": str(run)}, state={"type": state})["id"]

    def states(ids):
        return [server.get(f"flow_runs/{one}")["state_type"] for one in ids]

    ours, others = [*(add(tmp_path) for _ in range(7)), add(tmp_path, "CANCELLING")], [add("other") for _ in range(4)]
    with write_lock(tmp_path):
        dead_runs.mark_dead_runs(tmp_path)
        assert states(ours) == ["RUNNING"] * 7 + ["CANCELLING"], "they may be the writer's"
    dead_runs.mark_dead_runs(tmp_path)
    assert (states(ours), states(others)) == (["CRASHED"] * 7 + ["CANCELLED"], ["RUNNING"] * 4)


@pytest.mark.parametrize(
    ("state", "told", "resumes"), [("RUNNING", "crashed", True), ("CANCELLING", "cancelled", False)]
)
def test_a_killed_run_is_replaced_unless_it_was_cancelled(toy, command, server, hook, state, told, resumes):
    command(*toy.arguments("cycles=1", f"notify=[{hook.slug}]"))
    flow = server.post("flows/", name="cycleda-test-killed")["id"]
    deployment = server.post("deployments/", name=state, flow_id=flow, parameters={"run": str(toy.run)})["id"]
    killed = server.post(f"deployments/{deployment}/create_flow_run", state={"type": state})["id"]
    with Presence(killed, deployment).hold(toy.run):
        inspect_run(toy.run)
        assert hook.messages == []
    for _ in range(2):
        inspect_run(toy.run)
    assert [subject.split()[-1] for subject in hook.subjects()] == [told]
    assert server.get(f"flow_runs/{killed}")["state_type"] == told.upper()
    waiting = {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": ["SCHEDULED"]}}}
    assert len(server.flow_runs("cycleda-test-killed", **waiting)) == resumes


def test_a_cancelled_run_stops_and_ends_as_cancelled_though_no_worker_acts(toy, command, server, hook, tmp_path):
    """A worker is deaf to cancellations once its server has been down for a while. Here there is none at all."""
    toy.run = toy.run.with_name("deaf")
    command(
        *toy.arguments(f"notify=[{hook.slug}]", "executor.kind=local", "executor.workers=1", command="deploy"),
        "--pool=unattended",
    )
    scheduled = server.get("deployments/name/cycleda-scheduled/deaf")["id"]
    run = server.post(f"deployments/{scheduled}/create_flow_run", state={"type": "PENDING"})["id"]
    (toy.control / "hold").touch()
    engine, variables = [sys.executable, "-m", "prefect.engine"], {"PREFECT_API_URL": server.url}
    with background_process([run], tmp_path / "log", engine, **variables) as process:
        wait_until(lambda: toy.calls() or process.poll() is not None)
        server.post(f"flow_runs/{run}/set_state", state={"type": "CANCELLING"})
        process.wait(180)
    assert server.get(f"flow_runs/{run}")["state_type"] == "CANCELLED", (tmp_path / "log").read_text()
    assert (len(hook.subjects("was cancelled")), hook.subjects("crashed")) == (1, [])
    server.request("DELETE", f"deployments/{scheduled}")


def test_a_message_that_cannot_be_delivered_is_kept_and_no_other_block_gets_it_twice(toy, command, server, hook):
    with Webhook() as broken:
        broken.status = 500
        command(*toy.arguments("cycles=1"))
        toy.break_member("2000010100", 3, "crash")
        command(*toy.arguments(f"notify=[{broken.register(server)}, {hook.slug}]"))
        with pytest.warns(InputWarning, match="could not be told"):
            inspect_run(toy.run)
        broken.status = 204
        inspect_run(toy.run)
        inspect_run(toy.run)
    assert hook.subjects() == broken.subjects() == ["cycle 2000010106 failed"]


def test_a_killed_command_a_failed_verification_and_the_recovery_are_each_told_once(toy, server, hook, tmp_path):
    settings = "executor.kind=local", "executor.workers=1", f"notify=[{hook.slug}]", "verification.ensemble_scores=true"
    arguments = toy.arguments(*settings, "cycles=1")
    (toy.control / "hold").touch()
    with background_process(arguments, tmp_path / "log", PREFECT_API_URL=server.url) as process:
        wait_until(toy.calls)
        process.kill()
        assert wait_until(hook.subjects) == ["a run crashed"]
        (toy.control / "hold").unlink()

        def states():
            runs = [run for flow in ("cycleda-cycles", "cycleda-cycle") for run in server.flow_runs(flow)]
            return [run["state_type"] for run in runs if run["parameters"]["run"] == str(toy.run)]

        wait_until(lambda: states() == ["CRASHED"] * 2, every=0.5)
    (obstacle := toy.run / "cycles/2000010100/verification").touch()
    assert run_cycleda(*arguments, PREFECT_API_URL=server.url).returncode == 1
    assert hook.subjects("failed") == ["the verification of 2000010100 failed"]
    obstacle.unlink()
    assert run_cycleda(*arguments, PREFECT_API_URL=server.url).returncode == 0
    assert hook.messages[-1]["body"].startswith("This is over: the verification of 2000010100 failed.")
    assert len(hook.messages) == 4


def test_deploy_refuses_a_block_that_is_unknown_or_does_not_notify(toy, command, server, hook, tmp_path):
    kind = server.get("block_types/slug/secret")
    (schema, *_) = server.post("block_schemas/filter", block_schemas={"block_type_id": {"any_": [kind["id"]]}})
    server.post(
        "block_documents/", name="word", data={"value": "x"}, block_schema_id=schema["id"], block_type_id=kind["id"]
    )
    for slug, said in (
        ("custom-webhook/hok", "no such block"),
        ("slak/x", "no such block"),
        ("secret/word", "not a notif"),
    ):
        refused = command(*toy.arguments(f"notify=[{hook.slug}, {slug}]", command="deploy"))
        assert (refused.code, slug in refused.err, said in refused.err) == (2, True, True), refused.err
    refused = command(*World(tmp_path).arguments("notify=[custom-webhook/hok]", command="deploy"))
    assert (refused.code, "no such block" in refused.err, toy.run.exists()) == (2, True, False)


def test_deploying_again_mends_a_deployment_whose_only_slot_a_dead_run_holds(toy, command, server, hook, monkeypatch):
    toy.run = toy.run.with_name("mended")
    arguments = [*toy.arguments(f"notify=[{hook.slug}]", command="deploy"), "--pool=unattended"]
    command(*arguments)
    scheduled = server.get("deployments/name/cycleda-scheduled/mended")["id"]
    server.request("PATCH", f"deployments/{scheduled}", {"concurrency_limit": 1})  # as version 0.1.0 made it
    dead, blocked = (server.post(f"deployments/{scheduled}/create_flow_run")["id"] for _ in range(2))
    for run, state in ((dead, "PENDING"), (dead, "RUNNING"), (blocked, "PENDING")):
        server.post(f"flow_runs/{run}/set_state", state={"type": state})
    assert server.get(f"flow_runs/{blocked}")["state_name"] == "AwaitingConcurrencySlot"

    monkeypatch.setattr(dead_runs, "SHOW_TIME", timedelta(0))
    assert command(*arguments).code == 0
    assert server.get(f"flow_runs/{dead}")["state_type"] == "CRASHED"
    due = {
        "deployment_id": {"any_": [scheduled]},
        "next_scheduled_start_time": {"before_": datetime.now(UTC).isoformat()},
    }
    (catch_up,) = server.flow_runs("cycleda-scheduled", **due)
    assert server.post(f"flow_runs/{catch_up['id']}/set_state", state={"type": "PENDING"})["status"] == "ACCEPT"
    server.post(f"flow_runs/{catch_up['id']}/set_state", state={"type": "CRASHED", "message": "No module."})
    wait_until(lambda: hook.subjects("could not start"), 60)
    assert [one["body"][:10] for one in hook.messages if "could not start" in one["subject"]] == ["No module."]
    server.request("DELETE", f"deployments/{scheduled}")


def test_the_own_database_is_set_aside_only_if_damaged_and_its_blocks_outlive_it(tmp_path, monkeypatch):
    home, slugs = (run := tmp_path / "a ?#% run") / ".prefect", ["custom-webhook/hook"]
    with Webhook() as hook, prefect_api(run, with_ui=True) as api:
        hook.register(Server(api.url), "hook")
        save_blocks(home, slugs)
        assert (home / "prefect.db-wal").exists() and not (home / "prefect.db-shm").exists()
    assert (home / "block-custom-webhook.hook.json").stat().st_mode & 0o077 == 0

    with closing(sqlite3.connect(home / "prefect.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = 'of a later Prefect'")
    with pytest.raises(RunError, match="did not start"), prefect_api(run):
        pass
    assert not list(home.glob("unreadable-*"))

    (home / "prefect.db").write_bytes(os.urandom(8192))
    with pytest.warns(InputWarning, match="is damaged"), prefect_api(run, with_ui=True):
        assert list(check_blocks(slugs)) == slugs
        restore_blocks(home, slugs)
        assert check_blocks(slugs) == {}
    assert len(list(home.glob("unreadable-*prefect.db"))) == 1
