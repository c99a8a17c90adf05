"""What `cycleda check` says of memory and disk."""

import re
from types import SimpleNamespace

import pytest

from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path
from cycleda.stages.resources import estimate_run
from tests.support.runs import Toy


def test_the_disk_of_a_run_is_foreseen(tmp_path, command):
    toy = Toy(tmp_path, model={"kind": "lorenz96", "size": 4000}, twin={"sites": 400}, perturbations={"scheme": "none"})
    planned = command("check", toy.file)
    assert command(*toy.arguments()).code == 0
    stored = sum(path.stat().st_size for path in toy.run.rglob("*.nc"))
    assert 1e6 * float(re.search(r"about (\S+) MB for these cycles", planned.out)[1]) == pytest.approx(stored, rel=0.3)
    assert not planned.err


def test_retention_bounds_the_members_on_disk():
    def growth(*overrides):
        short, long = (load_experiment(template_path("global-twin"), [f"cycles={n}", *overrides]) for n in (100, 200))
        return estimate_run(long, 2).disk - estimate_run(short, 2).disk

    assert 0 < growth("retention.keep_cycles=4") < growth() / 2


def test_too_little_memory_or_disk_is_warned_of_with_the_setting(toy, command, monkeypatch):
    monkeypatch.setattr("cycleda.cli.running.require_workers", lambda settings: None)
    slurm = ("check", toy.file, "--set=executor.kind=slurm")
    assert not command(*slurm).err
    assert "executor.slurm.memory_gb: a task" in command(*slurm, "--set=executor.slurm.memory_gb=0.2").err
    assert "executor.slurm.analysis.memory_gb" in command(*slurm, "--set=executor.slurm.analysis.memory_gb=0.2").err
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=1000))
    checked = command("check", toy.file)
    assert checked.code == 0 and "retention.keep_cycles" in checked.err
