"""What runs have in common, and so can be compared on: their seeds, cycles and observations."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError, warn
from cycleda.grids.fields import state_names
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.gross_check import mark_gross_errors
from cycleda.observations.qc.screening import WITHHELD
from cycleda.report.pooling import METRICS_BY_TABLE
from cycleda.store import provenance
from cycleda.store.records import CycleRecord
from cycleda.store.results import read_tables
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.sets import SET, list_runs
from cycleda.store.verification_plan import VerificationPlan
from cycleda.verification.cycle import score_cycle
from cycleda.verification.forecasts import GAUGES, select_gauges

Tables = dict[str, pd.DataFrame]

_IDENTITY = ["time", "latitude", "longitude", "pressure", "height", "station", "platform", "variable", "value"]


def find_variants(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Name the runs to compare, which are given as run directories or as one set's directory.

    Returns:
        Each variant's name -> its run for each seed, the reference first.

    Raises:
        InputError: There are fewer than two, a run is named twice, or a set is not named alone.
    """
    variants = defaultdict(list)
    if sets := [path for path in paths if (path / SET).is_file()]:
        if len(paths) > 1:
            raise InputError(f"{sets[0]} is a set. Name it alone, or name runs inside it, as VARIANT/seed-N.")
        for run in list_runs(paths[0]):
            variants[run.parent.name].append(run)
    else:
        resolved = [path.resolve() for path in paths]
        if len(set(resolved)) < len(paths):
            raise InputError("a run is named twice. Name each once, the reference first.")
        depth = next(n for n in range(1, 1000) if len({path.parts[-n:] for path in resolved}) == len(paths))
        for path in resolved:
            experiment_of(path)
            of_a_set = (path.parent.parent / SET).is_file()
            variants["/".join(path.parts[-max(depth, 1 + of_a_set) :])].append(path)
    if len(variants) < 2:
        raise InputError(f"{paths[0]}: there is nothing to compare it with. Name two runs, or a set of two variants.")
    return variants


def find_common_times(
    runs: Sequence[Path], records: list[dict[datetime, CycleRecord]], spin_up: int | None
) -> list[datetime]:
    """List the cycles after the spin-up that all runs have finished, and warn if some have more.

    Args:
        runs: The run directories.
        records: For each run, time -> the record of a finished cycle.
        spin_up: The number of first cycles to leave out. None leaves out the earlier half of the common ones.
    """
    times = sorted(set.intersection(*map(set, records)))
    if len(times) < max(map(len, records)) or not times:
        fewest = runs[int(np.argmin([len(own) for own in records]))]
        warn(f"only {len(times):,} finished cycles are common to {fewest} and the runs that it is paired with.")
    early = set(times[: len(times) // 2])
    if spin_up is not None:
        early = {time for time in times if any(Cycle(run, time).index < spin_up for run in runs)}
    kept, finished = [time for time in times if time not in early], set[datetime]().union(*records)
    ledger = Ledger(_name_runs(runs), "finished cycles", len(finished))
    ledger.leave_out(
        "that not every run has finished", sum(any(time not in own for own in records) for time in finished)
    )
    ledger.leave_out("of the spin-up", len(early))
    ledger.close(len(kept))
    return kept


def read_paired_scores(
    runs: Sequence[Path], records: list[dict[datetime, CycleRecord]], times: list[datetime]
) -> list[Tables]:
    """Read each run's tables of scores for these times, on the observations that all the runs share.

    Where the runs used different observations, errors are scored again on those that they share. CRPS and the gauges'
    scores cannot be, for want of the members, and so leave out those cycles.

    Raises:
        InputError: The runs differ in their verification box or in a region of the same name.
    """
    _check_comparable(runs, times[0])
    tables = [
        read_tables(run, METRICS_BY_TABLE, [(time, own[time]) for time in times])
        for run, own in zip(runs, records, strict=True)
    ]
    excluded: list[tuple[datetime, str]] = []
    rescored: list[list[pd.DataFrame]] = [[] for _ in runs]
    counts = Counter[str]()
    for time in times:
        cycles = [Cycle(run, time) for run in runs]
        feedbacks = [mark_gross_errors(provenance.read_table(cycle.files.feedback)) for cycle in cycles]
        keys = [_hash_rows(feedback, "flag") for feedback in feedbacks]
        shared = set.intersection(*(set(own.tolist()) for own in keys))
        common = [np.isin(own, np.fromiter(shared, np.uint64)) for own in keys]
        for table, is_common in zip(feedbacks, common, strict=True):
            scored = table["flag"].isin((WITHHELD, ASSIMILATED)).to_numpy()
            counts.update(read=len(table), used=(scored & is_common).sum(), unshared=(scored & ~is_common).sum())
            counts.update(rejected=(~scored).sum())
        differing = [
            against
            for against in (WITHHELD, ASSIMILATED)
            if any(((table["flag"] == against) & ~own).any() for table, own in zip(feedbacks, common, strict=True))
        ]
        for index, feedback in enumerate(feedbacks if differing else ()):
            rows = feedback[common[index] & feedback["flag"].isin(differing)]
            rescored[index] += _rescore(cycles[index], records[index][time], rows)
        rain = {
            frozenset(_hash_rows(select_gauges(table, time, cycle.experiment.interval)))
            for table, cycle in zip(feedbacks, cycles, strict=True)
        }
        excluded += [(time, against) for against in differing + [GAUGES] * (len(rain) > 1)]
    ledger = Ledger(_name_runs(runs), "observations", counts["read"])
    ledger.leave_out("neither assimilated nor withheld", counts["rejected"])
    ledger.leave_out("that not every run used alike", counts["unshared"])
    ledger.close(counts["used"])
    same_interval = len({experiment_of(run).interval for run in runs}) == 1
    for own, new_scores in zip(tables, rescored, strict=True):
        for kind, table in list(own.items()):
            own[kind] = (
                table[~pd.MultiIndex.from_frame(table[["cycle", "against"]]).isin(excluded)] if excluded else table
            )
            if kind not in ("scores", "crps") and not same_interval:
                warn("the runs' intervals differ, so their amounts of precipitation are not compared.")
                del own[kind]
        own["scores"] = pd.concat([own["scores"], *new_scores], ignore_index=True)
    return tables


def _name_runs(runs: Sequence[Path]) -> str:
    return f"{runs[0]} and {runs[1] if len(runs) == 2 else f'{len(runs) - 1} more'}"


def _hash_rows(table: pd.DataFrame, *more: str) -> np.ndarray:
    return pd.util.hash_pandas_object(table[[*_IDENTITY, *more]], index=False).to_numpy()


def _rescore(cycle: Cycle, record: CycleRecord, feedback: pd.DataFrame) -> list[pd.DataFrame]:
    if feedback.empty:
        return []
    settings, hour = cycle.experiment.verification, timedelta(hours=1)
    leads = {"analysis": 0.0, "background": cycle.experiment.interval / hour}
    tables = [score_cycle(dict.fromkeys(leads, xr.Dataset()), leads, feedback, None, settings)]
    forecasts = VerificationPlan(cycle).forecasts() if "verification/forecasts.nc" in record.results else {}
    for start, path in forecasts.items():
        lead = {"forecast": (cycle.time - start.time) / hour}
        tables.append(score_cycle({"forecast": provenance.read(path)}, lead, feedback, None, settings))
    return [table.assign(cycle=pd.Timestamp(cycle.time)) for table in tables]


def _check_comparable(runs: Sequence[Path], time: datetime) -> None:
    first = experiment_of(runs[0])
    for run in runs[1:]:
        ours, theirs = experiment_of(run).verification, first.verification
        boxes = {"box": (ours.box, theirs.box)}
        boxes |= {f"regions.{name}": (box, theirs.regions.get(name, box)) for name, box in ours.regions.items()}
        for key in (key for key, (one, other) in boxes.items() if one != other):
            raise InputError(
                f"{run}: verification.{key} is not that of {runs[0]}. "
                "Run it again with the same; only its scores are redone."
            )
        if first.twin and experiment_of(run).twin:
            one, other = (provenance.read(Cycle(each, time).files.truth) for each in (run, runs[0]))
            if not all(name in other and np.array_equal(one[name], other[name]) for name in state_names(one)):
                warn(f"{run} has another truth than {runs[0]}, so their differences include those of the weather.")
