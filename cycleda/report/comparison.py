"""Runs, or the variants of a set, side by side: on the same cycles and the same observations."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError, InputWarning
from cycleda.base.times import format_time
from cycleda.grids.fields import state_names
from cycleda.observations.feedback import ASSIMILATED
from cycleda.observations.screening import WITHHELD
from cycleda.report.pooling import KINDS, LABELS, labels_of, sums_of
from cycleda.store import sealed
from cycleda.store.agenda import Agenda
from cycleda.store.layout import EXPERIMENT
from cycleda.store.records import Record
from cycleda.store.results import read_tables
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.sets import SET, runs_in
from cycleda.store.status import status_and_records
from cycleda.verification.bootstrap import FEWEST_CYCLES, brier_skill, differences
from cycleda.verification.cycle import score_cycle
from cycleda.verification.forecasts import GAUGES, gauges
from cycleda.verification.references import TRUTH
from cycleda.verification.sections import Sections
from cycleda.verification.summary import in_customary_units, widened

Tables = dict[str, pd.DataFrame]

_IDENTITY = ["time", "latitude", "longitude", "pressure", "height", "station", "platform", "variable", "value"]


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    """The reference first."""
    seeds: int
    times: list[datetime]
    differences: pd.DataFrame
    """A row for each other run, group of values and score, in SI units."""
    sections: pd.DataFrame
    """The background's zonal-mean RMSE and spread in each run, if they are twins on one global grid."""

    def describe(self) -> str:
        seeds = f" of each of {self.seeds} seeds" if self.seeds > 1 else ""
        period = f"{format_time(self.times[0])} to {format_time(self.times[-1])}"
        return (
            f"The reference is {self.names[0]}. {len(self.times):,} cycles{seeds}, {period}. "
            "A verdict marks a difference that is significant at 5 %, with serial correlation allowed for."
        )

    def overall(self) -> pd.DataFrame:
        """The rows for all platforms and the whole box, against the most independent reference that there is."""
        table = self.differences[self.differences[["platform", "region"]].eq("").all(axis=1)]
        table = table[table["variable"] != "precip"]
        against = next((name for name in (TRUTH, WITHHELD) if name in set(table["against"])), ASSIMILATED)
        return table[table["against"] == against]

    def summaries(self) -> Tables:
        if (table := self.overall()).empty:
            return {}
        whole, against = table[table["level_hpa"].isna()], table["against"].iloc[0]
        rmse = in_customary_units(whole[whole["score"] == "rmse"])
        rmse = pd.concat(
            own.sort_values(["source", "lead_hours"], kind="stable") for _, own in rmse.groupby("run", sort=False)
        )
        percent = {
            name: 100 * rmse[column] / rmse["reference"]
            for name, column in (("change_%", "difference"), ("low", "low"), ("high", "high"))
        }
        rmse = rmse.assign(**percent, lead_hours=rmse["lead_hours"].map("{:g}".format))
        shown = [
            "run",
            "source",
            "lead_hours",
            "variable",
            "unit",
            "reference",
            "value",
            "change_%",
            "low",
            "high",
            "verdict",
        ]
        ratio = table[(table["score"] == "spread_over_rmse") & (table["source"] == "background")]
        marks = ratio["verdict"].map({"": " ", "better": "+", "worse": "-"})
        cells = pd.concat(
            [
                ratio.assign(score=self.names[0], value=ratio["reference"].map(_ratio)),
                ratio.assign(score=ratio["run"], value=ratio["value"].map(_ratio) + marks),
            ]
        )
        cells = cells.assign(score=cells["score"] + " ", value=cells["value"].str.strip())  # apart from the labels
        return {
            f"RMSE over all levels, against {against}, with the 95 % interval of its change": rmse[shown],
            "The background's spread over its RMSE: + is significantly nearer to 1, and - further": widened(
                cells[["variable", "level_hpa", "score", "value"]]
            ).fillna("")
            if ratio[["reference", "value"]].notna().any(axis=None)
            else pd.DataFrame(),
        }


def _ratio(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"


def compare_runs(paths: Sequence[Path], spin_up: int | None = None) -> Comparison:
    """`paths` are run directories, the reference first, or one set's. By default the earlier half is spin-up."""
    variants = _variants(paths)
    names, used, sections = list(variants), [], defaultdict(Sections)
    parts: dict[str, list[Tables]] = defaultdict(list)
    for seed, runs in enumerate(zip(*variants.values(), strict=True)):
        records = [dict(status_and_records(run)[1]) if (run / EXPERIMENT).exists() else {} for run in runs]
        if not (times := _shared_times(runs, records, spin_up)):
            continue
        used.append(times)
        for name, tables in zip(names, _on_common_values(runs, records, times), strict=True):
            parts[name].append({kind: table.assign(seed=seed) for kind, table in tables.items()})
        _add_sections(runs, times, [sections[name] for name in names])
    if not used:
        raise InputError(
            f"{', '.join(map(str, paths))}: no finished cycle after the spin-up is common to all the runs. "
            "Let them run on, or lower --spin-up."
        )
    if sum(map(len, used)) < FEWEST_CYCLES:
        _warn(f"significance needs at least {FEWEST_CYCLES} cycles, and there are {sum(map(len, used))}.")
    sums = {name: sums_of(_joined(tables)) for name, tables in parts.items()}
    found = [_differences(sums[name], sums[names[0]]).assign(run=name) for name in names[1:]]
    if (table := pd.concat(found, ignore_index=True)).empty:
        raise InputError(f"{', '.join(map(str, paths))}: they have no truth or observation in common to be scored on.")
    zonal = [each.table().assign(run=name) for name, each in sections.items() if each]
    return Comparison(
        names,
        len(used),
        sorted({time for times in used for time in times}),
        table[["run", *table.columns[:-1]]],
        pd.concat(zonal, ignore_index=True) if zonal else pd.DataFrame(),
    )


def _variants(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Name -> its run for each seed."""
    variants = defaultdict(list)
    if sets := [path for path in paths if (path / SET).is_file()]:
        if len(paths) > 1:
            raise InputError(f"{sets[0]} is a set. Name it alone, or name runs inside it, as VARIANT/seed-N.")
        for run in runs_in(paths[0]):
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


def _shared_times(runs: Sequence[Path], records: list[dict[datetime, Record]], spin_up: int | None) -> list[datetime]:
    times = sorted(set.intersection(*map(set, records)))
    if len(times) < max(map(len, records)) or not times:
        fewest = runs[int(np.argmin([len(own) for own in records]))]
        _warn(f"only {len(times):,} finished cycles are common to {fewest} and the runs that it is paired with.")
    if spin_up is None:
        return times[len(times) // 2 :]
    return [time for time in times if all(Cycle(run, time).index >= spin_up for run in runs)]


def _on_common_values(
    runs: Sequence[Path], records: list[dict[datetime, Record]], times: list[datetime]
) -> list[Tables]:
    """Where the runs used different observations, errors are scored again on those they share.

    CRPS and the gauges' scores cannot be, for want of the members, and so leave out those cycles.
    """
    _check_alike(runs, times[0])
    tables = [
        read_tables(run, KINDS, [(time, own[time]) for time in times]) for run, own in zip(runs, records, strict=True)
    ]
    unlike: list[tuple[datetime, str]] = []
    rescored: list[list[pd.DataFrame]] = [[] for _ in runs]
    for time in times:
        cycles = [Cycle(run, time) for run in runs]
        feedbacks = [sealed.read_table(cycle.files.feedback) for cycle in cycles]
        keys = [_keys(feedback, "flag") for feedback in feedbacks]
        shared = set.intersection(*(set(own.tolist()) for own in keys))
        common = [np.isin(own, np.fromiter(shared, np.uint64)) for own in keys]
        differing = [
            against
            for against in (WITHHELD, ASSIMILATED)
            if any(((table["flag"] == against) & ~own).any() for table, own in zip(feedbacks, common, strict=True))
        ]
        for index, feedback in enumerate(feedbacks if differing else ()):
            rows = feedback[common[index] & feedback["flag"].isin(differing)]
            rescored[index] += _rescored(cycles[index], records[index][time], rows)
        rain = {
            frozenset(_keys(gauges(table, time, cycle.experiment.interval)))
            for table, cycle in zip(feedbacks, cycles, strict=True)
        }
        unlike += [(time, against) for against in differing + [GAUGES] * (len(rain) > 1)]
    one_period = len({experiment_of(run).interval for run in runs}) == 1
    for own, again in zip(tables, rescored, strict=True):
        for kind, table in list(own.items()):
            own[kind] = table[~pd.MultiIndex.from_frame(table[["cycle", "against"]]).isin(unlike)] if unlike else table
            if kind not in ("scores", "crps") and not one_period:
                _warn("the runs' intervals differ, so their amounts of precipitation are not compared.")
                del own[kind]
        own["scores"] = pd.concat([own["scores"], *again], ignore_index=True)
    return tables


def _keys(table: pd.DataFrame, *more: str) -> np.ndarray:
    return pd.util.hash_pandas_object(table[[*_IDENTITY, *more]], index=False).to_numpy()


def _rescored(cycle: Cycle, record: Record, feedback: pd.DataFrame) -> list[pd.DataFrame]:
    if feedback.empty:
        return []
    settings, hour = cycle.experiment.verification, timedelta(hours=1)
    leads = {"analysis": 0.0, "background": cycle.experiment.interval / hour}
    tables = [score_cycle(dict.fromkeys(leads, xr.Dataset()), leads, feedback, None, settings)]
    for start, path in Agenda(cycle).forecasts().items() if "verification/forecasts.nc" in record.results else ():
        lead = {"forecast": (cycle.time - start.time) / hour}
        tables.append(score_cycle({"forecast": sealed.read(path)}, lead, feedback, None, settings))
    return [table.assign(cycle=pd.Timestamp(cycle.time)) for table in tables]


def _check_alike(runs: Sequence[Path], time: datetime) -> None:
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
            one, other = (sealed.read(Cycle(each, time).files.truth) for each in (run, runs[0]))
            if not all(name in other and np.array_equal(one[name], other[name]) for name in state_names(one)):
                _warn(f"{run} has another truth than {runs[0]}, so their differences include those of the weather.")


def _add_sections(runs: Sequence[Path], times: list[datetime], sections: list[Sections]) -> None:
    if not all(experiment_of(run).twin for run in runs):
        return
    for time in times:
        folders = [Cycle(run, time).files for run in runs]
        truths = [sealed.read(folder.truth) for folder in folders]
        if not all(Sections.suits(truth) and truth["t"].shape == truths[0]["t"].shape for truth in truths):
            return
        for own, folder, truth in zip(sections, folders, truths, strict=True):
            own.add(sealed.read(folder.mean("background")), truth)


def _joined(seeds: list[Tables]) -> Tables:
    kinds = dict.fromkeys(kind for tables in seeds for kind in tables)
    return {kind: pd.concat([tables[kind] for tables in seeds if kind in tables], ignore_index=True) for kind in kinds}


def _differences(ours: Tables, reference: Tables) -> pd.DataFrame:
    parts = []
    for kind in (kind for kind in ours if kind in reference):
        own, theirs = (tables[kind][tables[kind]["source"] != "free"] for tables in (ours, reference))
        by = labels_of(own)
        parts.append(differences(own, theirs, by, KINDS[kind]))
        if kind == "fractions":
            skill = brier_skill(own, theirs, by)
            verdict = np.select([skill["low"] > 0, skill["high"] < 0], ["better", "worse"], "")
            parts.append(skill.assign(reference=0.0, difference=skill["value"], verdict=verdict))
    numbers = ["score", "count", "reference", "value", "difference", "low", "high", "p_value", "verdict"]
    filled = [part for part in parts if len(part)] or [pd.DataFrame()]
    return pd.concat(filled, ignore_index=True).reindex(columns=[*LABELS, *numbers])


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
