"""Runs over successive periods, joined into one product with each time once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from cycleda.base.errors import InputError, warn
from cycleda.base.times import format_duration, format_time
from cycleda.product.settings import ProductSettings
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import apply_override, scientific_differences, validate_settings
from cycleda.store import provenance
from cycleda.store.layout import ProductFolder
from cycleda.store.product import PRUNED_WARNING, write_cycle
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import status_and_records


@dataclass(frozen=True)
class StreamCycles:
    """The cycles that one run gives to the product."""

    run: Path
    settings: ProductSettings
    times: list[datetime]


@dataclass(frozen=True)
class _Stream:
    run: Path
    experiment: Experiment
    settings: ProductSettings
    done: list[datetime]  # after its spin-up


def assign_cycles(runs: Sequence[Path], overrides: Sequence[str] = ()) -> list[StreamCycles]:
    """Decide which run gives each cycle of the joined product.

    Where runs overlap, the one that started first has had the longer spin-up, and is used.

    Args:
        runs: The run directories.
        overrides: Assignments to the `product` settings, as --set gives them.

    Raises:
        InputError: The runs do not fit together, have finished no cycle, or leave a gap.
    """
    streams = sorted((_stream_of(run, overrides) for run in dict.fromkeys(runs)), key=lambda one: one.experiment.start)
    for earlier, later in pairwise(streams):
        _require_same_clock(earlier, later)
    if not (begun := [stream for stream in streams if stream.done]):
        raise InputError(
            f"{streams[0].run}: no cycle is done{' after the spin-up' if streams[0].settings.spin_up else ''}, so "
            "there is nothing to export. Run the experiment further."
        )
    for stream in begun[1:]:
        _require_same_layout(begun[0], stream)
    owners = {time: stream.run for stream in reversed(begun) for time in stream.done}
    _require_no_gap(owners, streams)
    shares = [
        StreamCycles(one.run, one.settings, [time for time in one.done if owners[time] == one.run]) for one in begun
    ]
    return [share for share in shares if share.times]


def export(shares: Sequence[StreamCycles], folder: ProductFolder, progress: Callable[[], None] = lambda: None) -> int:
    """Write the missing and outdated files, and return the number of reforecasts. No run is changed.

    `progress` is called after each cycle.
    """
    cycles = [(Cycle(share.run, time), share.settings) for share in shares for time in share.times]
    for cycle, _ in cycles:
        for path in (folder.analysis(cycle.time), folder.reforecast(cycle.time)):
            if path.exists() and path.stat().st_size and provenance.size(path) < 0:
                raise InputError(f"{path}: cycleda did not write this, or it is cut off. Remove it, or change --out.")
    paths: set[Path] = set()
    for cycle, settings in cycles:
        written = write_cycle(cycle, settings, folder)
        paths.update(written.paths)
        if not written.complete:
            warn(f"{cycle.run}: {PRUNED_WARNING}")
        progress()
    if others := sorted(set(folder.files()) - paths):
        warn(
            f"{folder.path} also holds {len(others):,} files that are no part of this product, such as "
            f"{others[0].name}. Remove them before you publish it."
        )
    return len(paths) - len(cycles)


def _stream_of(run: Path, overrides: Sequence[str]) -> _Stream:
    experiment = experiment_of(run)
    given = {"product": (experiment.product or ProductSettings()).model_dump(mode="json")}
    for assignment in overrides:
        if not assignment.strip().startswith("product."):
            raise InputError(f"--set {assignment}: only the product can be set here, as in product.levels_hpa=[500].")
        apply_override(given, assignment)
    settings = validate_settings(Experiment, experiment.resolved() | given, str(run)).product
    assert settings
    status, records = status_and_records(run)
    if stale := status["counts"].get("stale"):
        warn(f"{run}: {stale:,} cycles are stale, and are left out. Run the experiment again to redo them.")
    return _Stream(run, experiment, settings, [t for t, _ in records if t >= experiment.start + settings.spin_up])


def _require_same_clock(earlier: _Stream, later: _Stream) -> None:
    both, first, second = f"{earlier.run} and {later.run}", earlier.experiment, later.experiment
    if first.start == second.start:
        raise InputError(f"{both} both start at {format_time(first.start)}, so they are no streams. Export each alone.")
    if first.interval != second.interval or (second.start - first.start) % first.interval:
        every = " and ".join(format_duration(one.interval) for one in (first, second))
        raise InputError(f"{both} do not share their cycle times, which come every {every}. Export each alone.")


def _require_same_layout(first: _Stream, other: _Stream) -> None:
    both = f"{first.run} and {other.run}"
    states = [provenance.read(Cycle(one.run, one.done[0]).files.mean("analysis")) for one in (first, other)]
    for name in ("latitude", "longitude"):
        ours, theirs = (state.variables[name].values for state in states)
        if not np.array_equal(ours, theirs):
            sizes = " and ".join(" x ".join(map(str, state["ps"].shape[::-1])) for state in states)
            raise InputError(f"{both} are on different grids, of {sizes} points: {name}s differ. Export each alone.")
    if first.settings.levels_hpa != other.settings.levels_hpa:
        raise InputError(f"{both} differ in product.levels_hpa. Give the levels for both with --set.")
    if (first.experiment.ensemble.size == 1) != (other.experiment.ensemble.size == 1):
        raise InputError(f"{both}: one has a single member, and so no spread. Export each alone.")
    alike = other.experiment.model_copy(update={"start": first.experiment.start, "seed": first.experiment.seed})
    if differences := scientific_differences(first.experiment, alike):
        warn(f"{both} have other settings, so the product is not uniform: {'; '.join(differences[:3])}.")
    if first.experiment.twin:
        warn("Each stream of a twin has a nature run of its own, so the weather jumps where they join.")


def _require_no_gap(owners: dict[datetime, Path], streams: list[_Stream]) -> None:
    interval = streams[0].experiment.interval
    for before, after in pairwise(sorted(owners)):
        if after - before > interval:
            first, last = before + interval, after - interval
            gap = format_time(first) + (f" to {format_time(last)}" if last > first else "")
            able = [one.run for one in streams if one.experiment.start + one.settings.spin_up <= first]
            raise InputError(
                f"the product would have a gap: no run has finished {gap}, outside its spin-up. "
                f"Run {able[-1]} up to {format_time(last)}, or add a run that covers it."
            )
