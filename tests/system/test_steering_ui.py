"""An operator at Prefect's UI, in a real browser. With CYCLEDA_SCREENSHOTS set, the pages are kept in that folder."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cycleda.flows.runtime.history import run_label
from cycleda.observations.table import make_table
from cycleda.store.controls import read_hold
from cycleda.store.status import run_status
from tests.support.runs import Toy, background_process, wait_until
from tests.support.services import Server, free_port

pytestmark = pytest.mark.system

TIMES = FIRST, SECOND, THIRD, FOURTH = "2000010100", "2000010106", "2000010112", "2000010118"
PROGRAM = """
echo "member $3 starts from $4"
if test -e "{control}/$4 $3"; then echo "step 17: w = 212 m/s at <b>level 2</b>"; exit 3; fi
cp "$1" "$2"
"""


@pytest.fixture
def rainy(tmp_path):
    """A program that keeps the weather as it is, but fails for a member if a file names its start and its number."""
    dims, shape = ("level", "latitude", "longitude"), (3, 9, 10)
    xr.Dataset(
        {name: (dims, np.full(shape, value)) for name, value in {"u": 5.0, "v": 0.0, "t": 270.0, "q": 1e-3}.items()}
        | {"ps": (dims[1:], np.full(shape[1:], 1e5)), "orography": (dims[1:], np.zeros(shape[1:]))},
        {"level": [0.3, 0.6, 0.9], "latitude": np.arange(40.0, 49), "longitude": np.arange(10.0)},
    ).to_netcdf(tmp_path / "start.nc")
    times = [f"2000-01-01T{time[-2:]}" for time in TIMES]
    place = {"latitude": 44, "longitude": 5, "pressure": 6e4}
    table = make_table(time=times, **place, variable="t", value=[271.0] * 4, error=1.0)
    table.assign(platform="sonde").to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "model.sh").write_text(PROGRAM.format(control=tmp_path / "control"))
    words = ["sh", str(tmp_path / "model.sh"), "{input}", "{output}", "{member}", "{start:%Y%m%d%H}"]
    model = {"kind": "command", "state": "start.nc", "command": words}
    sources = {"sources": [{"path": "obs.csv"}]}
    return Toy(tmp_path, name="rainy", cycles=4, model=model, twin=None, observations=sources, perturbations={})


def test_a_failed_member_is_found_and_the_run_is_held_skipped_and_released(rainy, page, tmp_path):
    (fault := rainy.control / f"{FIRST} 5").touch()
    port = free_port()
    server, ui = Server(f"http://127.0.0.1:{port}/api"), f"http://127.0.0.1:{port}/v2"

    def see(text, picture):
        page.get_by_text(text).first.wait_for()
        if folder := os.environ.get("CYCLEDA_SCREENSHOTS"):
            page.wait_for_timeout(10_000)
            page.screenshot(path=Path(folder) / f"{picture}.png")

    def await_run(flow, state):
        return wait_until(lambda: server.flow_runs(flow, state={"name": {"any_": [state]}}), every=1)[0]

    def send(form, **fields):
        deployment = server.get(f"deployments/name/cycleda-{form}/{rainy.run.name}")
        page.goto(f"{ui}/deployments/deployment/{deployment['id']}")
        page.get_by_role("button", name="Run", exact=True).click()
        page.get_by_role("menuitem", name="Custom run").click()
        for name, value in fields.items():
            page.get_by_role("textbox", name=name).fill(value)
        see("Parameters", form)
        page.get_by_role("button", name="Submit").click()
        wait_until(lambda: server.flow_runs(f"cycleda-{form}"), every=0.5)
        page.goto("about:blank")  # a run's page draws its graph without pause

    with background_process([*rainy.arguments(command="serve"), "--port", str(port)], tmp_path / "log"):
        wait_until(lambda: f"{ui}/" in (tmp_path / "log").read_text())
        waiting = [run["name"] for run in server.flow_runs("cycleda-scheduled") if run["auto_scheduled"]]
        assert set(waiting) == {f"rainy {FOURTH}"}
        await_run("cycleda-scheduled", "Failed")
        page.goto(f"{ui}/runs")
        see(run_label(rainy.run), "runs")
        page.get_by_role("link", name=f"rainy cycle {SECOND}").first.click()
        see("step 17: w = 212 m/s at <b>level 2</b>", "cycle")
        page.get_by_role("tab", name="Task Runs").click()
        see("forecast member 5", "tasks")
        page.get_by_role("link", name="forecast member 5").click()
        see("member 5 starts from", "member")

        send("hold", Cycle=FOURTH, Reason="a <b>new</b> disk | *soon*")
        wait_until(lambda: read_hold(rainy.run))
        fault.unlink()
        send("skip", Cycle=THIRD, Reason="a bad sonde")
        held = await_run("cycleda-scheduled", "Held")
        assert rainy.states() == ["done", "done", "done", "held"]
        assert [cycle["flags"].get("assimilated") for cycle in run_status(rainy.run)["cycles"]] == [1, 1, None, None]
        await_run("cycleda-cycle", "Redone")
        page.goto(f"{ui}/artifacts")
        see(f"{run_label(rainy.run)}-grid", "artifacts")
        for name, text in (("grid", "a <b>new</b> disk | *soon*"), ("charts", "RMSE against")):
            (artifact, *_) = server.post("artifacts/filter", artifacts={"key": {"like_": f"-{name}"}})
            page.goto(f"{ui}/artifacts/artifact/{artifact['id']}")
            see(text, name)
        assert page.locator("img[src^='data:image/svg']").last.evaluate("picture => picture.naturalWidth") > 100

        send("release")
        wait_until(lambda: server.get(f"flow_runs/{held['id']}")["state_type"] == "COMPLETED", every=1)
        assert rainy.states() == ["done"] * 4
        page.goto(f"{ui}/runs")
        see("Redone", "end")
    assert "Traceback" not in (tmp_path / "log").read_text()
