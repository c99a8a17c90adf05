"""The files in deploy/, and the password of a server that leaves 127.0.0.1."""

import subprocess
import sys

import httpx
import pytest

from cycleda.settings.loading import load_experiment
from tests.support.runs import environment
from tests.support.services import DEPLOY

pytestmark = pytest.mark.system


@pytest.mark.parametrize("profile", sorted(DEPLOY.glob("profiles/*.yaml")), ids=lambda path: path.stem)
def test_a_profile_is_a_valid_section(profile, tmp_path):
    (tmp_path / "a.yaml").write_text("start: 2000010100\ncycles: 1\nmodel: lorenz96\ntwin: {}\n" + profile.read_text())
    assert load_experiment(tmp_path / "a.yaml").executor.slurm.account == "my-project"


def test_prefect_yaml_deploys_both_flows(toy, command, server):
    command(*toy.arguments("cycles=1"))
    variables = environment(PREFECT_API_URL=server.url, CYCLEDA_RUN=str(toy.run))
    prefect = [sys.executable, "-m", "prefect", "--no-prompt"]
    for arguments in (
        ["work-pool", "create", "cycleda", "--type", "process", "--overwrite"],
        ["deploy", "--all", "--prefect-file", DEPLOY / "prefect.yaml"],
    ):
        subprocess.run([*prefect, *arguments], env=variables, cwd=toy.control, check=True)
    scheduled, rerun = (server.get(f"deployments/name/cycleda-{flow}/reanalysis") for flow in ("scheduled", "rerun"))
    assert scheduled["parameters"] == rerun["parameters"] == {"run": str(toy.run)}
    assert (len(scheduled["schedules"]), rerun["schedules"]) == (1, [])
    assert "request" in rerun["parameter_openapi_schema"]["properties"]
    server.post(f"deployments/{scheduled['id']}/pause_deployment")


def test_the_server_script_wants_a_password_off_loopback():
    refused = subprocess.run(
        ["/bin/bash", DEPLOY / "prefect-server.sh"], env={"HOST": "login", "PATH": ""}, capture_output=True, text=True
    )
    assert (refused.returncode, "PREFECT_SERVER_API_AUTH_STRING" in refused.stderr) == (2, True)


def test_the_own_server_has_a_password_on_any_other_address_and_the_workers_get_it(tmp_path):
    from cycleda.flows.runtime.local import worker_environment
    from cycleda.flows.runtime.server import prefect_api

    with prefect_api(tmp_path, host="127.0.0.2") as api:
        password = tuple(worker_environment()["PREFECT_API_AUTH_STRING"].split(":"))
        answers = [httpx.post(f"{api.url}/flows/count", auth=auth, trust_env=False) for auth in (None, password)]
    assert [answer.status_code for answer in answers] == [401, 200]
    assert api.password_file.stat().st_mode & 0o077 == 0
