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
from cycleda.report.pairing import Tables, on_common_values, shared_times, variants_in
from cycleda.report.pooling import KINDS, LABELS, labels_of, sums_of
from cycleda.store import provenance
from cycleda.store.layout import EXPERIMENT
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import status_and_records
from cycleda.verification.bootstrap import MIN_CYCLES, brier_skill, differences
from cycleda.verification.references import TRUTH
from cycleda.verification.sections import Sections
from cycleda.verification.summary import in_customary_units, widened

_NUMBERS = ("score", "count", "reference", "value", "difference", "low", "high", "p_value", "verdict")
COLUMNS = ("run", *LABELS, *_NUMBERS)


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
    variants = variants_in(paths)
    names, used, sections = list(variants), [], defaultdict[str, Sections](Sections)
    parts: dict[str, list[Tables]] = defaultdict(list)
    for seed, runs in enumerate(zip(*variants.values(), strict=True)):
        records = [dict(status_and_records(run)[1]) if (run / EXPERIMENT).exists() else {} for run in runs]
        if not (times := shared_times(runs, records, spin_up)):
            continue
        used.append(times)
        for name, tables in zip(names, on_common_values(runs, records, times), strict=True):
            parts[name].append({kind: table.assign(seed=seed) for kind, table in tables.items()})
        _add_sections(runs, times, [sections[name] for name in names])
    if not used:
        raise InputError(
            f"{', '.join(map(str, paths))}: no finished cycle after the spin-up is common to all the runs. "
            "Let them run on, or lower --spin-up."
        )
    if sum(map(len, used)) < MIN_CYCLES:
        warn(f"significance needs at least {MIN_CYCLES} cycles, and there are {sum(map(len, used))}.")
    sums = {name: sums_of(_joined(tables)) for name, tables in parts.items()}
    found = [_differences(sums[name], sums[names[0]]).assign(run=name) for name in names[1:]]
    if (table := pd.concat(found, ignore_index=True)).empty:
        raise InputError(f"{', '.join(map(str, paths))}: they have no truth or observation in common to be scored on.")
    zonal = [each.table().assign(run=name) for name, each in sections.items() if each]
    return Comparison(
        names,
        len(used),
        sorted({time for times in used for time in times}),
        table[list(COLUMNS)],
        pd.concat(zonal, ignore_index=True) if zonal else pd.DataFrame(),
    )


def _add_sections(runs: Sequence[Path], times: list[datetime], sections: list[Sections]) -> None:
    if not all(experiment_of(run).twin for run in runs):
        return
    for time in times:
        folders = [Cycle(run, time).files for run in runs]
        truths = [provenance.read(folder.truth) for folder in folders]
        if not all(Sections.suits(truth) and truth["t"].shape == truths[0]["t"].shape for truth in truths):
            return
        for own, folder, truth in zip(sections, folders, truths, strict=True):
            own.add(provenance.read(folder.mean("background")), truth)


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
    filled = [part for part in parts if len(part)] or [pd.DataFrame()]
    return pd.concat(filled, ignore_index=True).reindex(columns=[*LABELS, *_NUMBERS])
