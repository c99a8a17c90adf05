"""Training a static B from runs, archives or members, and the tools around it for the user's own files."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.sampling import draw_members
from cycleda.analysis.covariance.training import MIN_SAMPLES, train
from cycleda.analysis.state_layout import StateLayout, mean_state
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
from cycleda.grids.fields import stack_members, state_names
from cycleda.store import archives, provenance
from cycleda.store.covariances import describe_mismatch, read_covariance
from cycleda.store.run import Cycle
from cycleda.store.status import run_status

MAX_SAMPLES = 400
MAX_VALUES = 400_000_000  # of all samples together, which are held in memory; more are thinned evenly

_NOT_STATE = "outside the state"


def from_archives(folders: Sequence[Path], form: str, skip: int = 0) -> xr.Dataset:
    """The NMC method. The first `skip` differences are left out."""
    paths = archives.list_samples(folders)[skip:]
    _require_enough(len(paths), folders[0], "forecast differences", "Run more cycles, or add archives")
    typical = archives.read_typical_state(paths[len(paths) // 2])
    return train(np.array(archives.Samples(_thinned(paths, _most(typical)), typical)), typical, form)


def from_run_members(run: Path, form: str) -> xr.Dataset:
    """The background perturbations of the later half of a run."""
    done = [Cycle(run, parse_time(one["cycle"])) for one in run_status(run)["cycles"] if one["state"] == "done"]
    ensembles = [paths for cycle in done[len(done) // 2 :] if len(paths := cycle.kept_backgrounds()) > 1]
    _require_enough(sum(map(len, ensembles)), run, "background members in its later half", "Run more cycles or members")
    first = provenance.read(ensembles[0][0])
    layout = StateLayout.of(first)

    def perturbations() -> Iterator[Floats]:
        for paths in _thinned(ensembles, max(_most(first) // len(ensembles[0]), 1)):
            members = layout.pack(stack_members([provenance.read(path) for path in paths]))
            yield (members - members.mean(axis=0)) * (len(paths) / (len(paths) - 1)) ** 0.5

    return train(np.concatenate(list(perturbations())), first[state_names(first)], form)


def from_member_files(paths: Sequence[Path], form: str) -> xr.Dataset:
    _require_enough(len(paths), paths[0], "members", "Name more files, or an archive")
    time, _ = member_files.inspect_ensemble(paths, None)
    member_files.account_for_member(paths[0], _NOT_STATE)
    ledger, given = Ledger(f"{paths[0]} and the rest", "members", len(paths)), set(paths)
    paths = _thinned(paths, _most(member_files.read_state(paths[0], time)))
    ledger.leave_out("beyond the limit on samples", len(given - set(paths)))
    ledger.close(len(paths))
    ensemble = stack_members([member_files.read_state(path, time) for path in paths])
    return train(StateLayout.of(ensemble).pack(ensemble), mean_state(ensemble), form)


def require_writable(out: Path) -> None:
    """Only an earlier covariance is replaced."""
    if out.exists() and (not out.is_file() or b"cycleda_covariance" not in _start_of(out)):
        raise InputError(f"{out} exists and is not a covariance. Choose another name with --out.")


def archive_files(long: Path, short: Path, out: Path) -> int:
    """Pair the forecasts of two folders by their valid times. Return how many pairs there were."""
    longer, shorter = _by_time(long), _by_time(short)
    if not (times := sorted(longer.keys() & shorter.keys())):
        raise InputError(f"{long} and {short} have no valid time in common. Give forecasts for the same times.")
    if out.exists() and (
        not out.is_dir() or any(provenance.size(path) < 0 for path in out.glob("[!.]*") if path.is_file())
    ):
        raise InputError(f"{out} exists and is not an archive. Choose a new or empty --out.")
    for folder, paths in ((long, longer), (short, shorter)):
        member_files.account_for_member(paths[times[0]], _NOT_STATE)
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
    time, _ = member_files.inspect_ensemble([path], None, fewest=1)
    state = member_files.read_state(path, time)
    member_files.account_for_member(path, "copied through unchanged")
    statistics = read_covariance(covariance, grid_of(state), state)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not empty. Choose a new --out.")
    members = draw_members(state, statistics, Covariance(), factor, count, seeded_rng(seed, "ensemble", time))
    for number, member in enumerate(members, 1):
        file = member_files.restore_layout(path, time, member)
        write_atomically(out / f"member_{number:03}.nc", *typed_netcdf.encode_pieces(file))


def _by_time(folder: Path) -> dict[datetime, Path]:
    found: dict[datetime, Path] = {}
    for path in sorted(folder.glob("*.[nN][cC]*")):
        if (other := found.setdefault(time := member_files.inspect_ensemble([path], None, fewest=1)[0], path)) != path:
            raise InputError(f"{path}: it is for {format_time(time)}, as {other} is. Keep one forecast for each time.")
    if not found:
        raise InputError(f"{folder}: it holds no .nc file. Name a folder of forecasts, one to a file.")
    return found


def _start_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4096)


def _most(state: xr.Dataset) -> int:
    return int(np.clip(MAX_VALUES // np.prod(StateLayout.of(state).shape), 2 * MIN_SAMPLES, MAX_SAMPLES))


def _thinned(items: Sequence, most: int) -> list:
    return list(items[:: -(-len(items) // most)])


def _require_enough(count: int, source: Path, what: str, remedy: str) -> None:
    if count < MIN_SAMPLES:
        raise InputError(f"{source}: there are {count} {what}, and a covariance needs {MIN_SAMPLES}. {remedy}.")
