"""Runs, or the variants of a set, side by side: on the same cycles and the same observations."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.base.errors import InputError, warn
from cycleda.base.times import format_time
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.screening import WITHHELD
from cycleda.report.pairing import Tables, find_common_times, find_variants, read_paired_scores
from cycleda.report.pooling import LABELS, METRICS_BY_SUMS, present_labels, tables_to_sums
from cycleda.store import provenance
from cycleda.store.layout import EXPERIMENT
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import status_and_records
from cycleda.verification.bootstrap import MIN_CYCLES, brier_skill, paired_differences
from cycleda.verification.references import TRUTH
from cycleda.verification.summary import pivot_scores, to_customary_units
from cycleda.verification.zonal_means import ZonalMeans

_NUMBERS = ("score", "count", "reference", "value", "difference", "low", "high", "p_value", "verdict")
COLUMNS = ("run", *LABELS, *_NUMBERS)


@dataclass(frozen=True)
class Comparison:
    """The differences in scores between runs and a reference, over the cycles `times` of `seeds` seeds."""

    names: list[str]
    """The reference first."""
    seeds: int
    times: list[datetime]
    differences: pd.DataFrame
    """A row for each other run, group of values and score, in SI units."""
    sections: pd.DataFrame
    """The background's zonal-mean RMSE and spread in each run, if they are twins on one global grid."""

    def describe(self) -> str:
        """Say in words which reference and cycles were used, and what a verdict means."""
        seeds = f" of each of {self.seeds} seeds" if self.seeds > 1 else ""
        period = f"{format_time(self.times[0])} to {format_time(self.times[-1])}"
        return (
            f"The reference is {self.names[0]}. {len(self.times):,} cycles{seeds}, {period}. "
            "A verdict marks a difference that is significant at 5 %, with serial correlation allowed for."
        )

    def overall(self) -> pd.DataFrame:
        """Select the rows for all platforms and the whole box, against the most independent reference.

        Precipitation is left out.
        """
        table = self.differences[self.differences[["platform", "region"]].eq("").all(axis=1)]
        table = table[table["variable"] != "precip"]
        against = next((name for name in (TRUTH, WITHHELD) if name in set(table["against"])), ASSIMILATED)
        return table[table["against"] == against]

    def summaries(self) -> Tables:
        """Return title -> table for reading: the change of RMSE, and the background's spread over RMSE."""
        if (table := self.overall()).empty:
            return {}
        all_levels, against = table[table["level_hpa"].isna()], table["against"].iloc[0]
        rmse, robust = (all_levels[all_levels["score"] == name] for name in ("rmse", "robust_rmse"))
        ratio = table[(table["score"] == "spread_over_rmse") & (table["source"] == "background")]
        marks = ratio["verdict"].map({"": " ", "better": "+", "worse": "-"})
        of_reference = ratio.assign(score=self.names[0], value=ratio["reference"].map(_format_ratio))
        of_runs = ratio.assign(score=ratio["run"], value=ratio["value"].map(_format_ratio) + marks)
        cells = pd.concat([of_reference, of_runs])
        cells = cells.assign(score=cells["score"] + " ", value=cells["value"].str.strip())  # apart from the labels
        has_spread = ratio[["reference", "value"]].notna().any(axis=None)
        ratios = (
            pivot_scores(cells[["variable", "level_hpa", "score", "value"]]).fillna("")
            if has_spread
            else pd.DataFrame()
        )
        return {
            f"RMSE over all levels, against {against}, with the 95 % interval of its change": _tabulate_changes(rmse),
            **({"The same without the gross errors": _tabulate_changes(robust)} if len(robust) else {}),
            "The background's spread over its RMSE: + is significantly nearer to 1, and - further": ratios,
        }


def _tabulate_changes(rows: pd.DataFrame) -> pd.DataFrame:
    runs = to_customary_units(rows).groupby("run", sort=False)
    rows = pd.concat(own.sort_values(["source", "lead_hours"], kind="stable") for _, own in runs)
    columns = {"change_%": "difference", "low": "low", "high": "high"}
    percent = {name: 100 * rows[column] / rows["reference"] for name, column in columns.items()}
    rows = rows.assign(**percent, lead_hours=rows["lead_hours"].map("{:g}".format))
    return rows[["run", "source", "lead_hours", "variable", "unit", "reference", "value", *percent, "verdict"]]


def _format_ratio(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"


def compare_runs(paths: Sequence[Path], spin_up: int | None = None) -> Comparison:
    """Compare runs on their common cycles and observations, with a paired block bootstrap.

    Args:
        paths: Run directories, the reference first, or the directory of one set.
        spin_up: The number of first cycles to leave out. By default, the earlier half.

    Raises:
        InputError: There are not two runs, their verification areas differ, or they share nothing to be scored on.
    """
    variants = find_variants(paths)
    names, times_by_seed, sections = list(variants), [], defaultdict[str, ZonalMeans](ZonalMeans)
    parts: dict[str, list[Tables]] = defaultdict(list)
    for seed, runs in enumerate(zip(*variants.values(), strict=True)):
        records = [dict(status_and_records(run)[1]) if (run / EXPERIMENT).exists() else {} for run in runs]
        if not (times := find_common_times(runs, records, spin_up)):
            continue
        times_by_seed.append(times)
        for name, tables in zip(names, read_paired_scores(runs, records, times), strict=True):
            parts[name].append({kind: table.assign(seed=seed) for kind, table in tables.items()})
        _add_zonal_means(runs, times, [sections[name] for name in names])
    if not times_by_seed:
        raise InputError(
            f"{', '.join(map(str, paths))}: no finished cycle after the spin-up is common to all the runs. "
            "Let them run on, or lower --spin-up."
        )
    if sum(map(len, times_by_seed)) < MIN_CYCLES:
        warn(f"significance needs at least {MIN_CYCLES} cycles, and there are {sum(map(len, times_by_seed))}.")
    sums = {name: tables_to_sums(_concat_seeds(tables)) for name, tables in parts.items()}
    per_run = [_differences(sums[name], sums[names[0]]).assign(run=name) for name in names[1:]]
    if (table := pd.concat(per_run, ignore_index=True)).empty:
        raise InputError(f"{', '.join(map(str, paths))}: they have no truth or observation in common to be scored on.")
    zonal = [each.table().assign(run=name) for name, each in sections.items() if each]
    zonal_means = pd.concat(zonal, ignore_index=True) if zonal else pd.DataFrame()
    return Comparison(names, len(times_by_seed), sorted(set().union(*times_by_seed)), table[list(COLUMNS)], zonal_means)


def _add_zonal_means(runs: Sequence[Path], times: list[datetime], sections: list[ZonalMeans]) -> None:
    if not all(experiment_of(run).twin for run in runs):
        return
    for time in times:
        folders = [Cycle(run, time).files for run in runs]
        truths = [provenance.read(folder.truth) for folder in folders]
        if not all(ZonalMeans.supports(truth) and truth["t"].shape == truths[0]["t"].shape for truth in truths):
            return
        for own, folder, truth in zip(sections, folders, truths, strict=True):
            own.add(provenance.read(folder.mean("background")), truth)


def _concat_seeds(seeds: list[Tables]) -> Tables:
    kinds = dict.fromkeys(kind for tables in seeds for kind in tables)
    return {kind: pd.concat([tables[kind] for tables in seeds if kind in tables], ignore_index=True) for kind in kinds}


def _differences(ours: Tables, reference: Tables) -> pd.DataFrame:
    parts = []
    for kind in (kind for kind in ours if kind in reference):
        own, theirs = (tables[kind][tables[kind]["source"] != "free"] for tables in (ours, reference))
        by = present_labels(own)
        parts.append(paired_differences(own, theirs, by, METRICS_BY_SUMS[kind]))
        if kind == "fractions":
            skill = brier_skill(own, theirs, by)
            verdict = np.select([skill["low"] > 0, skill["high"] < 0], ["better", "worse"], "")
            parts.append(skill.assign(reference=0.0, difference=skill["value"], verdict=verdict))
    filled = [part for part in parts if len(part)] or [pd.DataFrame()]
    return pd.concat(filled, ignore_index=True).reindex(columns=[*LABELS, *_NUMBERS])
