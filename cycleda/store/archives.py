"""Archives of forecast differences: a folder with one file for each valid time, named as a cycle is."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.historical_samples import vorticity_signature
from cycleda.analysis.state_layout import StateLayout
from cycleda.base import netcdf
from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp
from cycleda.base.times import cycle_name, parse_time
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import state_names, with_values
from cycleda.store import provenance
from cycleda.store.covariances import describe_mismatch
from cycleda.store.run import Cycle

_TYPICAL = "typical_"  # before the name of a variable of the shorter forecast
_MAX_CACHED_SAMPLES = 20_000
_MAX_CACHED_COLUMNS = 5_000  # larger signatures are read each time, so that memory does not grow with the archive


def sample_path(archive: Path, time: datetime) -> Path:
    """Return the path of an archive's sample for a valid time."""
    return archive / f"{cycle_name(time)}.nc"


def build_sample(long: xr.Dataset, short: xr.Dataset) -> xr.Dataset:
    """Build a sample from a long and a short forecast for the same time.

    It holds long minus short, the short one's vorticity signature, and its t and ps, which turn q into relative
    humidity.
    """
    names = state_names(short)
    differences = {name: long.variables[name].values - short.variables[name].values for name in names}
    typical = {_TYPICAL + name: short.variables[name] for name in ("t", "ps") if name in names}
    sample = with_values(short[names], differences).drop_vars("time", errors="ignore").drop_attrs(deep=False)
    return sample.assign(typical | {"signature": xr.Variable("column", vorticity_signature(short).astype(np.float32))})


def list_samples(archives: Iterable[Path], before: datetime | None = None) -> list[Path]:
    """List the samples, or those valid `before` a time, in order of time.

    A time that two archives share counts once, from the first.
    """
    found: dict[datetime, Path] = {}
    for archive in archives:
        for path in archive.glob("[0-9]" * 10 + "*.nc"):
            try:
                found.setdefault(parse_time(path.stem), path)
            except ValueError:
                raise InputError(f"{path}: `cycleda archive` did not write this. Move it out of the folder.") from None
    return [found[time] for time in sorted(found) if before is None or time < before]


def require_archive(archive: Path, grid: Grid, like: xr.Dataset | None = None) -> None:
    """Raise an InputError if the archive is empty, or is not for this grid and the levels and variables of `like`."""
    if not (paths := list_samples([archive])):
        raise InputError(f"{archive}: it holds no forecast differences. Name a folder that `cycleda archive` filled.")
    _read_matching_sample(paths[0], grid, like)


def select_similar(background: xr.Dataset, paths: Sequence[Path], count: int) -> list[Path]:
    """Choose the `count` samples whose vorticity signatures correlate best with the background's, the best first."""
    ours, grid = vorticity_signature(background), grid_of(background)
    similarity, read = [], _read_cached_signature if len(ours) <= _MAX_CACHED_COLUMNS else _read_signature
    for path in paths:
        if len(theirs := read(path, file_stamp(path))) != len(ours):
            _read_matching_sample(path, grid, background)
        similarity.append((theirs * ours).sum())
    return [paths[index] for index in np.argsort(np.negative(similarity), kind="stable")[:count]]


class Samples(Sequence[Floats]):
    """Forecast differences, each read as [row, column] when it is asked for. They must suit the state `like`."""

    def __init__(self, paths: Sequence[Path], like: xr.Dataset) -> None:
        self._paths, self._like, self._layout = paths, like, StateLayout.of(like)

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: int) -> Floats:  # type: ignore[override]
        return self._layout.pack(_read_matching_sample(self._paths[index], self._layout.grid, self._like))


def read_sample_rows(path: Path, rows: dict[str, slice], like: xr.Dataset) -> xr.Dataset:
    """Read some rows of a sample. Raise an InputError unless it has the variables and levels of the ensemble `like`."""
    _require_sample(path, file_stamp(path))
    sample = netcdf.read_part(path, rows)
    for name in state_names(like):
        if name not in sample or sample[name].shape != like[name].shape[1:]:
            raise InputError(f"{path}: it has no {name} on the members' levels. Use an archive of this model.")
    return sample


def read_typical_state(path: Path) -> xr.Dataset:
    """Read a sample with the short forecast's own t and ps in place of their differences."""
    sample = _read_sample(path)
    names = state_names(sample)
    typical = {name: sample.variables[_TYPICAL + name].values for name in names if _TYPICAL + name in sample}
    return with_values(sample[names], typical)


def _read_signature(path: Path, stamp: tuple[int, int]) -> Floats:
    _require_sample(path, stamp)
    return netcdf.read_part(path, {}, ["signature"]).variables["signature"].values


_read_cached_signature = lru_cache(maxsize=_MAX_CACHED_SAMPLES)(_read_signature)


@lru_cache(maxsize=_MAX_CACHED_SAMPLES)
def _require_sample(path: Path, stamp: tuple[int, int]) -> None:
    """Check a whole file, once for as long as its stamp stays the same."""
    _read_sample(path)


def _read_sample(path: Path) -> xr.Dataset:
    """An archive may be another run's, so a damaged file is left where it is."""
    if (sample := provenance.read_if_intact(path)) is None or "signature" not in sample:
        raise InputError(f"{path}: it is damaged, or no forecast difference. Remove it, and run `cycleda archive`.")
    return sample


def _read_matching_sample(path: Path, grid: Grid, like: xr.Dataset | None) -> xr.Dataset:
    sample = _read_sample(path)
    if problem := describe_mismatch(sample, state_names(sample), grid, like):
        raise InputError(f"{path}: this forecast difference is for {problem}. Use an archive of this model.")
    return sample


def has_lagged(cycle: Cycle, lead: timedelta) -> bool:
    """Return whether the run has an analysis one `lead` before this cycle, which the first cycles do not."""
    return cycle.time - lead >= cycle.experiment.start


def has_difference(cycle: Cycle, lead: timedelta) -> bool:
    """Return whether both the short and the long forecast reach this cycle."""
    return has_lagged(cycle, 2 * lead)


def archive_outputs(cycle: Cycle, lead: timedelta) -> list[Path]:
    """List the files that a cycle writes for a growing archive."""
    sample = [sample_path(cycle.archive, cycle.time)] if has_difference(cycle, lead) else []
    return [*cycle.files.lagged, *sample] if has_lagged(cycle, lead) else []
