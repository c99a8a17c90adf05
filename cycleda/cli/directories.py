"""What a path that was given as RUN holds."""

import shlex
from pathlib import Path

from cycleda.base.errors import InputError
from cycleda.cli.options import RUNS
from cycleda.store.layout import EXPERIMENT
from cycleda.store.sets import SET, list_runs


def holds_maps(run: Path) -> bool:
    """Return whether a directory holds daily precipitation maps."""
    return (run / "precipitation.yaml").is_file()


def require_run(run: Path, or_set: bool = False) -> Path:
    """Return `run` if it holds cycles or maps or, with `or_set`, a set of runs.

    Raises:
        InputError: It does not. The message names the directory that was probably meant.
    """
    if _holds_run(run) or (or_set and (run / SET).is_file()):
        return run
    if (run / SET).is_file():
        raise InputError(
            f"{run}: it is a set of runs. Name one, such as {list_runs(run)[0]}, "
            f"or use: cycleda compare {shlex.quote(str(run))}"
        )
    near = [RUNS / run.stem, *run.parents[:3], *(sorted(run.iterdir())[:100] if run.is_dir() else ())]
    meant = next((one for one in near if _holds_run(one) or (one / SET).is_file()), None)
    cause = f"it has no {EXPERIMENT}" if run.is_dir() else "it is a file" if run.exists() else "it does not exist"
    remedy = f"Did you mean {meant}?" if meant else f"`cycleda run NAME.yaml` makes {RUNS}/NAME, or its --out."
    raise InputError(f"{run}: not a run directory, since {cause}. {remedy}")


def _holds_run(folder: Path) -> bool:
    return (folder / EXPERIMENT).is_file() or holds_maps(folder)
