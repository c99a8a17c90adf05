"""The wheel, beside the dependencies that are already here. `make bench-install` installs those afresh too."""

import ast
import sys
import sysconfig
import zipfile
from importlib.metadata import PackageNotFoundError, packages_distributions, requires

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from cycleda.settings.templates import describe_templates
from tests.support.installing import build_wheel, installed_command, source_files, uv

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


def test_the_wheel_holds_every_file_and_runs_away_from_the_source(wheel, tmp_path, monkeypatch):
    expected = {f"cycleda/{name}" for name in source_files() if name.startswith(("flows/", "tasks/"))}
    expected |= {name for name in source_files() if name.startswith("cycleda/")} - {"cycleda/flows", "cycleda/tasks"}
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
        assert set(undeclared_imports(archive)) <= {"pytest"}

    uv("venv", "--python", sys.executable, venv := tmp_path / "it's a venv")
    uv("pip", "install", "--python", venv, "--no-deps", wheel)
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    monkeypatch.chdir(tmp_path)
    cycleda = installed_command(venv)
    assert [line.split()[0] for line in cycleda("init").out.splitlines()] == list(describe_templates())
    for words in (["init", "lorenz96"], ["run", "lorenz96.yaml", "--set=cycles=2"], ["report", "runs/lorenz96"]):
        done = cycleda(*words)
        assert done.code == 0, done.err
        assert all(line.startswith("[") for line in done.err.splitlines()), "only progress, and no library's noise"
    report = (tmp_path / "runs/lorenz96/report/index.html").read_text()
    assert "lorenz96" in report and "data:image/svg" in report and report.rstrip().endswith("</html>")
    assert list((packages / "cycleda/flows/__pycache__").iterdir()), "it is the wheel's code that ran"


def undeclared_imports(archive):
    """The modules that it imports, but that `pip install` would not bring."""
    (metadata,) = [name for name in archive.namelist() if name.endswith(".dist-info/METADATA")]
    lines = archive.read(metadata).decode().splitlines()
    brought = brought_by([line.partition(": ")[2] for line in lines if line.startswith("Requires-Dist")], {""}, set())
    homes = packages_distributions()
    for name in archive.namelist():
        for node in ast.walk(ast.parse(archive.read(name))) if name.endswith(".py") else ():
            imported = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            imported += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            for module in {full.split(".")[0] for full in imported} - {"cycleda", *sys.stdlib_module_names}:
                if not any((canonicalize_name(home), "") in brought for home in homes.get(module, ())):
                    yield module


def brought_by(requirements, extras, found):
    for wanted in map(Requirement, requirements):
        if wanted.marker is None or any(wanted.marker.evaluate({"extra": extra}) for extra in extras):
            new = {(canonicalize_name(wanted.name), extra) for extra in ("", *wanted.extras)} - found
            found |= new
            try:
                brought_by((new and requires(wanted.name)) or (), {extra for _, extra in new}, found)
            except PackageNotFoundError:
                pytest.fail(f"{wanted.name} is required, but is not installed here")
    return found
