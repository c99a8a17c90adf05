"""cycleda as a stranger gets it."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).parents[2]


def uv(*arguments):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *map(str, arguments)], check=True)


def source_files():
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.run(listing, cwd=ROOT, check=True, capture_output=True, text=True).stdout.split("\0")[:-1]
    return [name for name in names if os.path.lexists(ROOT / name)]


def build_wheel(folder):
    """From a copy, so that nothing left by an earlier build gets in. It goes by way of a source distribution."""
    for name in source_files():
        (copy := folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_symlink():
            copy.symlink_to((ROOT / name).readlink())
        else:
            copy.write_bytes((ROOT / name).read_bytes())
    uv("build", "--python", sys.executable, "--out-dir", folder / "dist", folder / "source")
    (wheel,) = (folder / "dist").glob("*.whl")
    return wheel


def installed_command(venv):
    """Like the `command` fixture, but a process of that environment's `cycleda`, which cannot see this source."""

    def call(*arguments):
        variables = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PREFECT_"))}
        variables |= {"PREFECT_HOME": str(venv / "prefect-home"), "DO_NOT_TRACK": "1"}
        words = [venv / "bin/cycleda", *map(str, arguments)]
        done = subprocess.run(words, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        return SimpleNamespace(code=done.returncode, out=done.stdout, err=done.stderr)

    return call
