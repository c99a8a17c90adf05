import os
import shutil
import signal
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.runs import Toy
from tests.support.services import prefect_server

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


# The tests must never reach a server named in the developer's own Prefect profile or environment.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
_prefect_home = tempfile.TemporaryDirectory(prefix="cycleda-tests-")
os.environ |= {"PREFECT_HOME": _prefect_home.name, "DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}


def skip_or_fail(message):
    (pytest.fail if os.environ.get("CYCLEDA_NO_SKIPS") else pytest.skip)(message)


@pytest.fixture(scope="session")
def sample_data():
    folder = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "obs").is_dir():
        skip_or_fail(f"no sample data in {folder}: set CYCLEDA_SAMPLE_DATA")
    return folder


@pytest.fixture(scope="session")
def require_program():
    return lambda name: shutil.which(name) or skip_or_fail(f"{name} is not installed")


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with prefect_server(tmp_path_factory.mktemp("prefect")) as running:
        yield running


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def command(monkeypatch, capsys):
    """The command line in this process, which saves the seconds that importing takes."""
    from cycleda import cli

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["cycleda", *map(str, arguments)])
        monkeypatch.setattr(cli, "_shown", set())
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
            cli.main()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    return call


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and the processes of one test run must agree on every test's name."""
    return argname if isinstance(val, bytes) else None
