"""The forecast differences of additive inflation: from a file of samples, an archive, or the run's own archive."""

from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.settings import AdditiveInflation
from cycleda.base.errors import InputError
from cycleda.base.files import input_stamp
from cycleda.gridded import member_files
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import state_names
from cycleda.store import archives

MAX_OWN_SAMPLES = 120  # the latest, so that they follow the season


def require_differences(settings: AdditiveInflation, grid: Grid, members: int, is_bottom_up: bool = False) -> None:
    """Raise an InputError, before any work is done, if the file or archive that the user names cannot serve."""
    if settings.path and Path(settings.path).is_dir():
        archives.require_archive(Path(settings.path), grid)
        if len(archives.list_samples([Path(settings.path)])) < 2:
            raise InputError(f"{settings.path}: additive inflation needs two forecast differences or more. Add some.")
    elif settings.path:
        member_files.count_differences(Path(settings.path), members, is_bottom_up)


def difference_stamps(settings: AdditiveInflation | None) -> list[object]:
    """Identify the user's differences for a fingerprint. The run's own follow from its earlier cycles."""
    if not settings or not settings.path:
        return []
    path = Path(settings.path)
    return [input_stamp(one) for one in (archives.list_samples([path]) if path.is_dir() else [path])]


def draw_differences(
    settings: AdditiveInflation,
    own_archive: Path | None,
    time: datetime,
    members: xr.Dataset,
    rows: dict[str, slice],
    random: np.random.Generator,
) -> dict[str, Floats]:
    """Draw one forecast difference for each member, on some rows. Equal generators give every band the same draw.

    Of an archive with fewer samples than members, each member gets a random combination with the samples' covariance.

    Args:
        settings: Name the user's file or archive, if any.
        own_archive: The run's, whose samples from before `time` serve otherwise.
        time: Of the analysis.
        members: The ensemble on those rows.
        rows: Slices by dimension.
        random: Chooses the samples.

    Returns:
        [member, ...] for each variable that has differences. None has while the run has made fewer than two.
    """
    size, path = members.sizes["member"], Path(settings.path) if settings.path else None
    if path and not path.is_dir():
        samples = random.choice(member_files.count_differences(path, size), size, replace=False).tolist()
        return member_files.read_differences(path, samples, members, rows)
    own = archives.list_samples([own_archive], before=time)[-MAX_OWN_SAMPLES:] if own_archive and not path else []
    if len(paths := archives.list_samples([path]) if path else own) < 2:
        return {}
    chosen = [paths[index] for index in random.permutation(len(paths))[:size]]
    parts = [archives.read_sample_rows(one, rows, members) for one in chosen]
    differences = {name: np.stack([part[name].values for part in parts]) for name in state_names(members)}
    if len(chosen) == size:
        return differences
    weights = random.standard_normal((len(chosen), size))
    weights = (weights - weights.mean(axis=0)) / np.sqrt(len(chosen) - 1)
    return {name: sum(map(np.multiply.outer, weights, values)) for name, values in differences.items()}
