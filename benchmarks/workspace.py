"""Where benchmarks keep their runs, so that an interrupted one resumes but none judges what other code computed.

A run's fingerprints hash its inputs and settings, not the source. So each state of the source has a folder of its own,
runs/bench/DIGEST. Old ones can be deleted.
"""

import hashlib
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE_FOLDERS = ("cycleda", "flows", "tasks", "benchmarks", "tests/support", "docs/examples")
LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "jax", "jcm")


def library_versions() -> dict[str, str]:
    """The versions of the libraries on which stored values depend."""
    return {name: version(name) for name in LIBRARIES}


def source_digest(root: Path) -> str:
    """A short hash of the Python and YAML files that decide a benchmark's results, and of the libraries' versions."""
    digest = hashlib.sha256(repr(library_versions()).encode())
    for path in sorted(path for folder in SOURCE_FOLDERS for path in (root / folder).rglob("*")):
        if path.suffix in (".py", ".yaml"):
            digest.update(str(path.relative_to(root)).encode() + path.read_bytes())
    return digest.hexdigest()[:10]


BENCH = ROOT / "runs/bench" / source_digest(ROOT)
