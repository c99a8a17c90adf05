"""The released commit, unpacked beside this checkout so that a benchmark can run both."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.workspace import ROOT

RELEASED_COMMIT = "2e22056"
DEFAULT_FOLDER = ROOT / "runs/bench/released"
MAX_SLOWDOWN = 1.5  # a time's floor over the released commit's time; a shared machine's speed varies by this much
COMMAND = (sys.executable, "-P", "-m", "cycleda")  # -P keeps the current folder off the import path


@dataclass(frozen=True)
class SourceTree:
    """One version of cycleda's source, to be run with this interpreter and its packages.

    Attributes:
        root: The folder that holds the package `cycleda`.
        cache: Its CYCLEDA_CACHE. None keeps the caller's.
    """

    root: Path
    cache: Path | None = None

    def environment(self) -> dict[str, str]:
        """The caller's environment variables, changed so that `python -P` imports cycleda from this tree."""
        cache = {"CYCLEDA_CACHE": str(self.cache)} if self.cache else {}
        return os.environ | {"PYTHONPATH": str(self.root)} | cache

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        """Run this tree's command line in the current folder, and capture its output."""
        words = [*COMMAND, *map(str, arguments)]
        return subprocess.run(words, env=self.environment(), stdin=subprocess.DEVNULL, capture_output=True, text=True)


CHECKOUT = SourceTree(ROOT)


def unpack_released(folder: Path = DEFAULT_FOLDER) -> SourceTree:
    """Unpack the released commit under `folder`, unless it is there already.

    It gets a cache of its own, so that neither version uses a spin-up or a B that the other computed.

    Raises:
        SystemExit: If this clone lacks the commit, as a shallow one does.
    """
    folder = folder.resolve()
    if not (root := folder / RELEASED_COMMIT).is_dir():
        archive = subprocess.run(["git", "archive", RELEASED_COMMIT], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"git archive {RELEASED_COMMIT}: {archive.stderr.decode().strip()}. Fetch the whole history.")
        folder.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=folder))
        subprocess.run(["tar", "-x", "-C", partial], input=archive.stdout, check=True)
        partial.rename(root)
    return SourceTree(root, folder / "cache")


def released_figures(module: str, statement: str) -> list[float]:
    """Run part of the released commit's own benchmark on its own source, so that a time has something to be held to.

    Args:
        module: The benchmark's name at that commit, such as "cycle".
        statement: Python to run among that module's names. It must call `conclude` once, with the targets.

    Returns:
        Each target's measured value, in order.
    """
    script = f"""
import json, benchmarks.{module} as module
module.conclude = lambda targets: print(json.dumps([float(target.measured) for target in targets]))
exec({statement!r}, vars(module))
"""
    tree = unpack_released()
    # Its benchmarks start `python -m cycleda`, which looks in the current folder first.
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tree.root, env=tree.environment(), stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
