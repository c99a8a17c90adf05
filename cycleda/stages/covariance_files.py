"""Training a static B from runs, archives or members, and the tools around it for the user's own files."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import xarray as xr

from cycleda.analysis.covariance.sampling import draw_members
from cycleda.analysis.covariance.training import MIN_SAMPLES, train
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Covariance
from cycleda.base import typed_netcdf
from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError
from cycleda.base.files import write_atomically
from cycleda.base.randomness import seeded_rng
from cycleda.base.times import format_time, parse_time
from cycleda.gridded import member_files
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import state_names
from cycleda.grids.moments import average_members
from cycleda.store import archives, provenance
from cycleda.store.covariances import describe_mismatch, read_covariance
from cycleda.store.run import Cycle
from cycleda.store.status import run_status

MAX_SAMPLES = 400  # more are thinned evenly

_NOT_STATE = "outside the state"


def from_archives(folders: Sequence[Path], form: str, skip: int = 0) -> xr.Dataset:
    """Train B on forecast differences, which is the NMC method.

    Args:
        folders: The archives.
        form: `balanced` or `univariate`.
        skip: How many of the earliest differences are left out.

    Returns:
        The statistics, as `train` does.

    Raises:
        InputError: There are too few differences, or one is damaged or for another model.
    """
    paths = archives.list_samples(folders)[skip:]
    _require_enough(len(paths), folders[0], "forecast differences", "Run more cycles, or add archives")
    typical = archives.read_typical_state(paths[len(paths) // 2])
    return train(archives.Samples(_thin_evenly(paths, MAX_SAMPLES), typical), typical, form)


def from_run_members(run: Path, form: str) -> xr.Dataset:
    """Train B on the background perturbations of the later half of a run, each about the mean of its own cycle.

    Raises:
        InputError: Those cycles keep too few members.
    """
    done = [Cycle(run, parse_time(one["cycle"])) for one in run_status(run)["cycles"] if one["state"] == "done"]
    ensembles = [paths for cycle in done[len(done) // 2 :] if len(paths := cycle.kept_backgrounds()) > 1]
    _require_enough(sum(map(len, ensembles)), run, "background members in its later half", "Run more cycles or members")
    first = provenance.read(ensembles[0][0])
    layout, ensembles = StateLayout.of(first), _thin_evenly(ensembles, max(MAX_SAMPLES // len(ensembles[0]), 1))
    members = [(cycle, path) for cycle, paths in enumerate(ensembles) for path in paths]

    @lru_cache(maxsize=1)
    def read_mean(cycle: int) -> Floats:
        return layout.pack(average_members(map(provenance.read, ensembles[cycle])))

    def read_perturbation(index: int) -> Floats:
        cycle, path = members[index]
        mean, size, values = read_mean(cycle), len(ensembles[cycle]), layout.pack(provenance.read(path))
        values -= mean
        values *= (size / (size - 1)) ** 0.5
        return values

    return train(_LazySamples(len(members), read_perturbation), first[state_names(first)], form)


def from_member_files(paths: Sequence[Path], form: str) -> xr.Dataset:
    """Train B on the user's own ensemble, with one member to a file.

    Raises:
        InputError: There are too few members, or the files are not one ensemble.
    """
    _require_enough(len(paths), paths[0], "members", "Name more files, or an archive")
    time, _ = member_files.inspect_ensemble(paths, None)
    member_files.account_for_member(paths[0], _NOT_STATE, time)
    ledger, given, paths = Ledger("the ensemble", "members", len(paths)), paths, _thin_evenly(paths, MAX_SAMPLES)
    ledger.leave_out(f"beyond the limit of {MAX_SAMPLES} samples", len(set(given) - set(paths)))
    ledger.close(len(paths))
    mean = average_members(member_files.read_state(path, time) for path in paths)
    layout = StateLayout.of(mean)
    samples = _LazySamples(len(paths), lambda index: layout.pack(member_files.read_state(paths[index], time)))
    return train(samples, mean, form)


def require_writable(out: Path) -> None:
    """Raise an InputError if `out` exists, unless it is an earlier covariance, which may be replaced."""
    if out.exists() and (not out.is_file() or b"cycleda_covariance" not in _read_header(out)):
        raise InputError(f"{out} exists and is not a covariance. Choose another name with --out.")


def archive_files(long: Path, short: Path, out: Path) -> int:
    """Add the differences of the user's own forecasts to an archive, and return how many there were.

    Args:
        long: A folder of the longer forecasts, one to a file.
        short: A folder of the shorter ones. They are paired by their valid times.
        out: The archive, which may be new.

    Raises:
        InputError: No time is in both, the forecasts are of different models, or `out` is something else.
    """
    longer, shorter = _index_by_time(long), _index_by_time(short)
    if not (times := sorted(longer.keys() & shorter.keys())):
        raise InputError(f"{long} and {short} have no valid time in common. Give forecasts for the same times.")
    if out.exists() and (
        not out.is_dir() or any(provenance.size(path) < 0 for path in out.glob("[!.]*") if path.is_file())
    ):
        raise InputError(f"{out} exists and is not an archive. Choose a new or empty --out.")
    for folder, paths in ((long, longer), (short, shorter)):
        member_files.account_for_member(paths[times[0]], _NOT_STATE, times[0])
        ledger = Ledger(folder, "forecasts", len(paths))
        ledger.leave_out("with no partner at their time", names=[paths[t].name for t in paths if t not in times])
        ledger.close(len(times))
    for time in times:
        first, second = (member_files.read_state(paths[time], time) for paths in (longer, shorter))
        if problem := describe_mismatch(first, state_names(first), grid_of(second), second):
            raise InputError(
                f"{longer[time]}: beside {shorter[time]} it is for {problem}. Give forecasts of one model."
            )
        if archives.list_samples([out]):
            archives.require_archive(out, grid_of(second), second)
        provenance.write(
            archives.sample_path(out, time), provenance.fingerprint("files"), archives.build_sample(first, second), time
        )
    return len(times)


def perturb_file(path: Path, covariance: Path, count: int, factor: float, seed: int, out: Path) -> None:
    """Draw an ensemble around a state, and write it as member_001.nc and so on.

    Args:
        path: The state, laid out as a member file.
        covariance: The file of the static B.
        count: The number of members.
        factor: Multiplies the perturbations.
        seed: Fixes the draws, together with the state's time.
        out: A new or empty folder.

    Raises:
        InputError: The state and B do not suit each other, or `out` is not empty.
    """
    time, _ = member_files.inspect_ensemble([path], None, fewest=1)
    state = member_files.read_state(path, time)
    member_files.account_for_member(path, "copied through unchanged", time)
    statistics = read_covariance(covariance, grid_of(state), state)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not empty. Choose a new --out.")
    members = draw_members(state, statistics, Covariance(), factor, count, seeded_rng(seed, "ensemble", time))
    for number, member in enumerate(members, 1):
        file = member_files.restore_layout(path, time, member)
        write_atomically(out / f"member_{number:03}.nc", *typed_netcdf.encode_pieces(file))


class _LazySamples(Sequence[Floats]):
    """Samples [row, column] that are read when they are asked for."""

    def __init__(self, count: int, read: Callable[[int], Floats]) -> None:
        self._indices, self._read = range(count), read

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int) -> Floats:  # type: ignore[override]
        return self._read(self._indices[index])


def _index_by_time(folder: Path) -> dict[datetime, Path]:
    found: dict[datetime, Path] = {}
    for path in sorted(folder.glob("*.[nN][cC]*")):
        if (other := found.setdefault(time := member_files.inspect_ensemble([path], None, fewest=1)[0], path)) != path:
            raise InputError(f"{path}: it is for {format_time(time)}, as {other} is. Keep one forecast for each time.")
    if not found:
        raise InputError(f"{folder}: it holds no .nc file. Name a folder of forecasts, one to a file.")
    return found


def _read_header(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4096)


def _thin_evenly(items: Sequence, limit: int) -> list:
    return list(items[:: -(-len(items) // limit)])


def _require_enough(count: int, source: Path, what: str, remedy: str) -> None:
    if count < MIN_SAMPLES:
        raise InputError(f"{source}: there are {count} {what}, and a covariance needs {MIN_SAMPLES}. {remedy}.")
