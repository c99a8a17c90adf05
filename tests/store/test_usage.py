"""What the stages cost, and what the rest of a run will."""

import json
import subprocess
import sys
import time

import pandas as pd
import pytest

from cycleda.stages.metering import Meter
from cycleda.store.layout import CycleFolder
from cycleda.store.usage import TaskUsage, read_usage, sum_stages


def test_only_the_time_in_which_nothing_ran_counts_as_queue_time():
    def task(stage, ready, started, ended, peak=1):
        return TaskUsage(stage, "", [], ready, started, ended, 2 * (ended - started), peak, "", "", False)

    forecasts = [task("forecast", 0, 60, 100), task("forecast", 0, 70, 110, 5), task("forecast", 0, 130, 150)]
    sums = sum_stages([*forecasts, task("analysis", 150, 155, 1955)])
    assert vars(sums["forecast"]) == {"seconds": 70, "queue_seconds": 80, "core_hours": 200 / 3600, "peak_bytes": 5}
    assert (sums["analysis"].queue_seconds, sums["analysis"].core_hours) == (5, 1)


def test_the_memory_of_a_models_own_program_counts_and_a_failure_is_recorded(tmp_path):
    folder, hungry = CycleFolder(tmp_path), "import time; block = b'x' * 300_000_000; time.sleep(3)"
    meter = Meter(folder, "forecast", "forecast member 1", [1], cores=4)
    with subprocess.Popen([sys.executable, "-c", f"{hungry}; input()"], stdin=subprocess.PIPE) as bystander:
        time.sleep(3)
        with meter.attempt():
            pass
        with pytest.raises(ZeroDivisionError), meter.attempt():
            subprocess.run([sys.executable, "-c", hungry], check=True)
            raise ZeroDivisionError
        bystander.kill()
    idle, busy = read_usage(folder)
    assert busy.peak_bytes - idle.peak_bytes == pytest.approx(300e6, rel=0.25)
    assert busy.core_seconds == pytest.approx(4 * (busy.ended - busy.started), rel=0.01)
    assert (idle.failed, busy.failed) == (False, True)


@pytest.mark.parametrize("retention", ["{}", "{keep_cycles: 2, keep_every: 3}"])
def test_the_disk_that_the_rest_will_take_is_foreseen(toy, command, retention):
    def size():
        return sum(path.stat().st_size for path in toy.run.rglob("*.nc"))

    command(*toy.arguments("cycles=2", f"retention={retention}"))
    toy.break_member("2000010106", 1, "crash", times=2)
    arguments = toy.arguments("cycles=8", f"retention={retention}")
    command(*arguments)
    (toy.run / "cycles/2000010112").rename(toy.run.parent / "failed")
    status, before = json.loads(command("status", toy.run, "--json").out), size()
    assert list(status["usage"]) == ["observations", "forecast", "analysis", "verification"]
    assert "The 6 cycle(s) left will take about" in command("status", toy.run).out
    assert command(*arguments).code == 0
    assert status["remaining"]["bytes"] == pytest.approx(size() - before, rel=0.03)


def test_tasks_are_named_by_member_and_tile_and_the_report_adds_them_up(toy, command, tmp_path):
    from cycleda.report.accounting import add_accounting
    from cycleda.report.document import Document
    from cycleda.report.run_results import RunResults

    command(*toy.arguments("cycles=2", "executor.analysis_tiles=2", "executor.members_per_task=5"))
    tasks = [task for folder in toy.run.glob("cycles/*") for task in read_usage(CycleFolder(folder))]
    names = {"forecast members 1-5", "forecast member 6", "update tile 1", "update tile 2", "write members 1-6"}
    assert names <= {task.task for task in tasks}
    add_accounting(page := Document(tmp_path, ""), RunResults(toy.run))
    table = pd.read_csv(page.folder / "data/usage.csv")
    assert table["core_hours"].sum() * 3600 == pytest.approx(sum(task.core_seconds for task in tasks), rel=1e-3)
    assert table["peak_bytes"].max() == pytest.approx(max(task.peak_bytes for task in tasks), rel=1e-3)
