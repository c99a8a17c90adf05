"""The directory of an experiment set: set.yaml, and an ordinary run at VARIANT/seed-N."""

import os
import uuid
from pathlib import Path
from typing import Any

import yaml

from cycleda.base.errors import InputError
from cycleda.base.files import PARTIAL_SUFFIX, write_atomically
from cycleda.store.layout import FORMAT_VERSION

SET = "set.yaml"


def run_of(folder: Path, variant: str, seed: int) -> Path:
    return folder / variant / f"seed-{seed}"


def runs_in(folder: Path) -> list[Path]:
    """A set's runs, or else the directory itself."""
    if not (folder / SET).is_file():
        return [folder]
    try:
        stored = yaml.safe_load((folder / SET).read_bytes())
        version = int(stored["stored_by"]["format"])
        runs = [run_of(folder, variant, seed) for variant in stored["variants"] for seed in stored["seeds"]]
    except (yaml.YAMLError, KeyError, TypeError, ValueError):
        raise InputError(f"{folder / SET}: cycleda did not write this, or it is damaged. Use another --out.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder / SET}: format {version} is newer than this cycleda's. Upgrade cycleda.")
    return runs


def require_set(folder: Path) -> None:
    others = folder.exists() and (not folder.is_dir() or any(path.name[0] != "." for path in folder.iterdir()))
    if others and runs_in(folder) == [folder]:
        raise InputError(f"{folder} exists and is not a set's directory. Choose a new or empty one with --out.")


def record_set(folder: Path, variants: dict[str, Any], seeds: list[int]) -> None:
    content = {"stored_by": {"format": FORMAT_VERSION}, "variants": variants, "seeds": seeds}
    write_atomically(folder / SET, yaml.safe_dump(content, sort_keys=False, allow_unicode=True).encode())


def borrow(run: Path, path: Path, fingerprint: str) -> bool:
    """Link another variant's file with this fingerprint. Files are only ever replaced, so sharing is safe."""
    from cycleda.store import provenance

    if not (run.parent.parent / SET).exists():
        return False
    for other in sorted(run.parent.parent.glob(f"*/{run.name}")):
        if other != run and provenance.is_current(source := other / path.relative_to(run), fingerprint):
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
            try:
                os.link(source, temporary)
                temporary.replace(path)
            except OSError:  # some file systems have no links
                write_atomically(path, source.read_bytes())
            return True
    return False
