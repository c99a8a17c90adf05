"""Ctrl-C under the inline executor. tests/flows/test_prefect.py has it under the local one."""

import os
import signal
import time
from pathlib import Path

import pytest

from tests.support.runs import background_process, output_bytes, wait_until


@pytest.mark.system
@pytest.mark.parametrize("moment", ["loading", "forecasting"])
def test_ctrl_c_says_how_to_resume_and_loses_nothing(toy, command, tmp_path, moment):
    (toy.control / "hold").touch()
    with background_process(toy.arguments(), tmp_path / "log") as process:
        wait_until(
            toy.calls if moment == "forecasting" else lambda: "numpy" in Path(f"/proc/{process.pid}/maps").read_text()
        )
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
    assert (tmp_path / "log").read_text() == "Stopped. Run the same command again to resume.\n"
    (toy.control / "hold").unlink()
    assert command(*toy.arguments()).code == command(*toy.arguments(out=tmp_path / "undisturbed")).code == 0
    assert output_bytes(toy.run) == output_bytes(tmp_path / "undisturbed")


def test_an_interrupt_that_lands_in_a_finalizer_still_stops(toy, command, monkeypatch):
    class Unlucky:
        def __del__(self):
            raise KeyboardInterrupt

    def work(*_):
        Unlucky()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr("cycleda.cli.files.run", work)
    stopped = command(*toy.arguments())
    assert (stopped.code, stopped.err) == (130, "Stopped. Run the same command again to resume.\n")
