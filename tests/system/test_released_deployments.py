"""Deployments that cycleda 0.1.0 put on a user's server still run after an upgrade.

released-deployments.json holds, by flow name, what a server had stored after that version's `cycleda deploy`. Never
make it again.
"""

import json
import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr
from prefect.flows import load_flow_from_entrypoint
from prefect.workers.process import ProcessWorker

from tests.support.released_runs import unpack_run
from tests.support.runs import background_process, rewritten_files, wait_until, write_stamps
from tests.support.services import prefect_server

DEPLOYMENTS = json.loads(Path(__file__).with_name("released-deployments.json").read_text())
RERUN_REQUEST = {"cycle": "2000010200", "stage": "forecast", "members": [2], "later": True}


@pytest.mark.parametrize("name", DEPLOYMENTS)
def test_an_entry_point_leads_to_the_flow_of_that_name_with_the_same_parameters(name):
    flow = load_flow_from_entrypoint(DEPLOYMENTS[name]["entrypoint"])
    assert flow.name == name
    assert flow.parameters.required == DEPLOYMENTS[name]["parameter_openapi_schema"]["required"]
    given = {"run": "runs/mine", "request": RERUN_REQUEST}
    assert flow.validate_parameters({key: given[key] for key in flow.parameters.required})["run"] == "runs/mine"


def start_deployment(server, flow, run, **parameters):
    """Register a deployment as 0.1.0 did, but with no schedule, and ask for one run of it."""
    deployment = server.post(
        "deployments/",
        name=run.name,
        flow_id=server.post("flows/", name=flow)["id"],
        parameters={"run": str(run)},
        job_variables={"working_dir": str(run)},
        work_pool_name="cycleda",
        concurrency_limit=1,
        **DEPLOYMENTS[flow],
    )
    return server.post(f"deployments/{deployment['id']}/create_flow_run", parameters=parameters)["id"]


@pytest.mark.system
def test_a_worker_runs_each_of_them_on_a_run_of_that_version(tmp_path):
    cycling, redone = (unpack_run("tiled", tmp_path / name) for name in ("cycling", "redone"))
    gauges = unpack_run("gauges", tmp_path / "gauges")
    for name in ("archive.nc", "gauges.csv", "stations.csv"):  # into the folder in which the worker starts the flow
        (gauges.parent / name).rename(gauges / name)
    results = [
        cycling / "cycles/2000010200/analysis/mean.nc",
        redone / "cycles/2000010200/background/member_002.nc",
        gauges / "maps/1998-06-03.nc",
    ]
    expected = [xr.load_dataset(path) for path in results]
    shutil.rmtree(cycling / "cycles/2000010200")
    results[2].unlink()
    before = {run: write_stamps(run) for run in (cycling, redone, gauges)}

    (home := tmp_path / "prefect").mkdir()
    worker, log = [sys.executable, "-m", "prefect", "worker", "start", "--pool", "cycleda"], tmp_path / "worker.log"
    with prefect_server(home) as server:
        template = ProcessWorker.get_default_base_job_template()
        server.post("work_pools/", name="cycleda", type="process", base_job_template=template)
        flow_runs = [
            start_deployment(server, "cycleda-scheduled", cycling),
            start_deployment(server, "cycleda-rerun", redone, request=RERUN_REQUEST),
            start_deployment(server, "cycleda-precip", gauges),
        ]

        def states():
            return {server.get(f"flow_runs/{flow_run}")["state_type"] for flow_run in flow_runs}

        with background_process([], log, worker, PREFECT_API_URL=server.url):
            wait_until(lambda: states() <= {"COMPLETED", "FAILED", "CRASHED"}, 360, every=1)
        assert states() == {"COMPLETED"}, log.read_text()

    for path, stored in zip(results, expected, strict=True):
        xr.testing.assert_allclose(xr.load_dataset(path), stored, rtol=1e-5, atol=1e-5)
    assert {Path(name).parts[1] for name in rewritten_files(cycling, before[cycling])} == {"2000010200"}
    members = [name for name in rewritten_files(redone, before[redone]) if "background/member" in name]
    assert members == [f"cycles/2000010200/background/member_002{kind}.nc" for kind in ("", "_window")]
    assert {Path(name).stem for name in rewritten_files(gauges, before[gauges])} == {"1998-06-03"}
