"""The directory of an experiment set: set.yaml, and an ordinary run at VARIANT/seed-N."""

import os
import uuid
from pathlib import Path
from typing import Any

import yaml

from cycleda.base.errors import InputError
from cycleda.base.files import PARTIAL_SUFFIX, write_atomically
from cycleda.store.layout import EXPERIMENT, FORMAT_VERSION, is_occupied, read_settings_file, stored_settings

SET = "set.yaml"


def variant_run(folder: Path, variant: str, seed: int) -> Path:
    """Return the run directory of one variant and seed of a set."""
    return folder / variant / f"seed-{seed}"


def list_runs(folder: Path) -> list[Path]:
    """List a set's run directories. Any other folder gives just itself."""
    if not (folder / SET).is_file():
        return [folder]
    stored = read_settings_file(folder / SET, f"it has no {SET}. Name the --out of a set.")
    try:
        return [variant_run(folder, variant, seed) for variant in stored["variants"] for seed in stored["seeds"]]
    except (KeyError, TypeError):
        raise InputError(f"{folder / SET}: cycleda did not write this, or it is damaged. Use another --out.") from None


def recorded_settings(folder: Path, variant: str) -> dict[str, Any] | None:
    """Return the stored settings of the run in a folder or, in a set, of the first run of a variant or of any."""
    runs = [run for run in list_runs(folder) if variant in ("", run.parent.name) and (run / EXPERIMENT).is_file()]
    return stored_settings(runs[0]) if runs else None


def require_set(folder: Path) -> None:
    """Raise an InputError if the folder holds something other than a set."""
    if is_occupied(folder) and list_runs(folder) == [folder]:
        raise InputError(f"{folder} exists and is not a set's directory. Choose a new or empty one with --out.")


def record_set(folder: Path, variants: dict[str, Any], seeds: list[int]) -> None:
    """Store a set's variants and seeds in its set.yaml."""
    content = {"stored_by": {"format": FORMAT_VERSION}, "variants": variants, "seeds": seeds}
    write_atomically(folder / SET, yaml.safe_dump(content, sort_keys=False, allow_unicode=True).encode())


def link_shared_output(run: Path, path: Path, fingerprint: str) -> bool:
    """Link to `path` another variant's file with this fingerprint, and return whether there was one.

    Files are only ever replaced, so sharing is safe.
    """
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
