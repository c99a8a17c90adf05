"""Summing the matched cases, and turning the sums into tables of scores."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.verification import sums
from cycleda.verification.bootstrap import brier_skill, summarise
from cycleda.verification.files.matching import Case
from cycleda.verification.measures import kendall_tau, offered_by
from cycleda.verification.settings import VerificationSettings, inside
from cycleda.verification.sums import Pairs

FORECAST, REFERENCE = "forecast", "reference"
LABELS = ("source", "against", "variable", "period_hours", "lead_hours", "level_hpa", "region")
MAX_KEPT_VALUES = 10_000_000  # of precipitation; beyond them there is no Kendall's tau, nor scores for each place
COLUMNS = ("threshold", "width", "score", "count", "value", "low", "high")  # of the scores, after their labels

_MORE_LABELS = {"amounts": (), "events": ("threshold",), "fractions": ("threshold", "width")}


class Tally:
    """The estimates of a case are those of `members`, and then the reference's if there is one."""

    def __init__(self, settings: VerificationSettings, by_time: bool) -> None:
        self._settings, self._by = settings, [*LABELS, *["time"] * by_time]
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._rain: list[tuple[dict[str, Any], Floats, Floats]] = []
        self._placed: list[pd.DataFrame] = []
        self.rain_values = 0

    def __bool__(self) -> bool:
        return bool(self._rows)

    def variables(self) -> set[str]:
        return {row["variable"] for row in self._rows["amounts"]} if self else set()

    def add(self, case: Case, members: Sequence[str]) -> None:
        """Every source is scored where all have a value."""
        shared = np.all([np.isfinite(each.picked) for each in case.estimates], axis=0) & np.isfinite(case.observed)
        weights = case.weights * (shared & inside(self._settings.box, case.latitude, case.longitude))
        for source, whole in self._sources(case, members):
            for region, box in {"": None, **self._settings.regions}.items():
                pairs = replace(whole, weights=weights * inside(box, case.latitude, case.longitude))
                if pairs.valid.any():
                    labels = case.labels | {"source": source, "region": region, "time": case.labels["cycle"]}
                    self._add(labels, pairs)
                    if labels["variable"].endswith("precip"):
                        self._keep(labels, pairs, case)

    def scores(self) -> pd.DataFrame:
        """A row for each score."""
        parts = []
        for kind, more in _MORE_LABELS.items():
            if not self._rows[kind]:
                continue
            table, by = pd.DataFrame(self._rows[kind]), [*self._by, *more]
            on_levels = table[table["level_hpa"].notna()]
            several = on_levels.groupby(["against", "variable"])["level_hpa"].transform("nunique") > 1
            table = pd.concat([on_levels[several].assign(level_hpa=np.nan), table])
            for _, own in table.groupby("source", sort=False):
                parts.append(summarise(own, by, offered_by(own.dropna(axis=1, how="all"))))
            if kind == "fractions" and (is_reference := table["source"] == REFERENCE).any():
                parts.append(
                    brier_skill(table[table["source"] == FORECAST], table[is_reference].assign(source=FORECAST), by)
                )
        scores = pd.concat([*parts, pd.DataFrame(self._taus())], ignore_index=True)
        return scores.reindex(columns=[*self._by, *COLUMNS])

    def ranks(self) -> pd.DataFrame:
        if not self._rows["ranks"]:
            return pd.DataFrame()
        by = [name for name in self._by if name not in ("source", "level_hpa")]
        table = pd.DataFrame(self._rows["ranks"]).groupby([*by, "rank"], sort=False, dropna=False, as_index=False)
        return table["cases"].sum()

    def places(self) -> pd.DataFrame:
        """The forecast's precipitation scored over time, at each gauge or grid point."""
        if not self._placed:
            return pd.DataFrame()
        table = pd.concat(self._placed, ignore_index=True)
        table = table.assign(error=table["forecast"] - table["observed"])
        keys = ["against", "variable", "period_hours", "station", "latitude", "longitude"]
        groups = table.assign(absolute=table["error"].abs(), square=table["error"] ** 2).groupby(keys, dropna=False)
        means = groups.agg(
            count=("error", "size"), bias=("error", "mean"), mad=("absolute", "mean"), rmse=("square", "mean")
        )
        number, (forecast, observed) = groups.ngroup().to_numpy(), table[["forecast", "observed"]].to_numpy().T
        rows = np.split(np.argsort(number, kind="stable"), means["count"].cumsum().to_numpy()[:-1])
        taus = [kendall_tau(Pairs(forecast[own], observed[own])) if len(own) > 2 else np.nan for own in rows]
        return means.assign(rmse=np.sqrt(means["rmse"]), kendall_tau=taus).reset_index()

    def _sources(self, case: Case, members: Sequence[str]) -> Iterator[tuple[str, Pairs]]:
        single = [Pairs(each.values, case.observed, at=each.at, periodic=each.periodic) for each in case.estimates]
        if len(members) == 1:
            yield FORECAST, single[0]
        else:
            own = case.estimates[: len(members)]
            mean = np.mean([each.values for each in own], axis=0, dtype=float)
            yield FORECAST, replace(single[0], forecast=mean, members=np.stack([each.picked for each in own]))
            yield from ((name, pairs) for name, pairs in zip(members, single, strict=False) if name)
        yield from ((REFERENCE, pairs) for pairs in single[len(members) :])

    def _add(self, labels: dict[str, Any], pairs: Pairs) -> None:
        self._rows["amounts"].append(labels | sums.amounts(pairs))
        if pairs.members is not None:
            self._rows["ranks"] += [
                labels | {"rank": n, "cases": cases} for n, cases in enumerate(sums.ranks(pairs), 1)
            ]
        for threshold in self._settings.thresholds_mm if labels["variable"].endswith("precip") else ():
            event = labels | {"threshold": threshold}
            self._rows["events"].append(event | sums.events(pairs, threshold))
            for width in self._settings.neighbourhoods:
                self._rows["fractions"].append(event | {"width": width} | sums.fractions(pairs, threshold, width))

    def _keep(self, labels: dict[str, Any], pairs: Pairs, case: Case) -> None:
        forecast, observed, _ = pairs.flat
        self.rain_values += len(forecast)
        if self.rain_values > MAX_KEPT_VALUES:
            self._rain, self._placed = [], []
            return
        self._rain.append((labels, forecast, observed))
        if labels["source"] == FORECAST and not labels["region"]:
            where = {"station": "" if case.stations is None else case.stations[pairs.valid]}
            where |= {"latitude": case.latitude[pairs.valid], "longitude": case.longitude[pairs.valid]}
            what = {name: labels[name] for name in ("against", "variable", "period_hours")}
            self._placed.append(pd.DataFrame(what | where | {"forecast": forecast, "observed": observed}))

    def _taus(self) -> list[dict[str, Any]]:
        """Of all pairs and, as Muto and Kotsuki do, of those whose observation reaches a threshold."""
        rows, table = [], pd.DataFrame([labels for labels, *_ in self._rain], columns=self._by)
        for labels, group in table.groupby(self._by, sort=False, dropna=False):
            forecast, observed = (np.concatenate([self._rain[row][side] for row in group.index]) for side in (1, 2))
            for threshold in (np.nan, *self._settings.thresholds_mm):
                pairs = Pairs(forecast, observed, 1.0 * (np.isnan(threshold) | sums.reaches(observed, threshold)))
                found = {
                    "threshold": threshold,
                    "score": "kendall_tau",
                    "count": pairs.valid.sum(),
                    "value": kendall_tau(pairs),
                }
                rows.append(dict(zip(self._by, labels, strict=True)) | found)
        return rows
