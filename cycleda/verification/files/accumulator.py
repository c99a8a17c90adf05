"""Summing the matched cases, and turning the sums into tables of scores."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.verification import sums
from cycleda.verification.bootstrap import brier_skill, summarise_scores
from cycleda.verification.files.matching import MatchedCase
from cycleda.verification.files.usage import NO_FORECAST, NO_TRUTH, OUTSIDE_BOX
from cycleda.verification.metrics import available_metrics, kendall_tau
from cycleda.verification.settings import VerificationSettings, in_box
from cycleda.verification.sums import Pairs

FORECAST, REFERENCE = "forecast", "reference"
LABELS = ("source", "against", "variable", "period_hours", "lead_hours", "level_hpa", "region")
MAX_KEPT_VALUES = 10_000_000  # of precipitation; beyond them there is no Kendall's tau, nor scores for each place
COLUMNS = ("threshold", "width", "score", "count", "value", "low", "high")  # of the scores, after their labels

_EXTRA_LABELS = {"amounts": (), "events": ("threshold",), "fractions": ("threshold", "width")}


class ScoreAccumulator:
    """Accumulates the sums of matched cases, and turns them into tables of scores.

    Args:
        settings: The box, regions, thresholds and neighbourhoods.
        by_time: Whether each valid time gets scores of its own.
    """

    def __init__(self, settings: VerificationSettings, by_time: bool) -> None:
        self._settings, self._by = settings, [*LABELS, *["time"] * by_time]
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._rain: list[tuple[dict[str, Any], Floats, Floats]] = []
        self._place_tables: list[pd.DataFrame] = []
        self.rain_values = 0

    def variables(self) -> set[str]:
        """Return the names of the variables that have been scored."""
        return {row["variable"] for row in self._rows["amounts"]}

    def add(self, case: MatchedCase, members: Sequence[str]) -> None:
        """Add a case's sums. Every source is scored only where all of them have a value.

        Args:
            case: Its estimates are those of the members, and then the reference forecast's if there is one.
            members: A name for each member. In an ensemble, one whose name is not empty is also scored on its own.
        """
        observed, boxed = np.isfinite(case.observed), in_box(self._settings.box, case.latitude, case.longitude)
        forecast = np.all([np.isfinite(each.picked) for each in case.estimates], axis=0) & (case.weights > 0)
        weights = case.weights * (observed & forecast & boxed)
        reasons = {
            NO_TRUTH: ~observed,
            NO_FORECAST: observed & ~forecast,
            OUTSIDE_BOX: observed & forecast & np.logical_not(boxed),
        }
        for source, unweighted in self._pairs_by_source(case, members):
            for region, box in {"": None, **self._settings.regions}.items():
                pairs = replace(unweighted, weights=weights * in_box(box, case.latitude, case.longitude))
                if source == FORECAST and not region:
                    case.record(pairs.valid, reasons)
                if pairs.valid.any():
                    labels = case.labels | {"source": source, "region": region, "time": case.labels["cycle"]}
                    self._add_sums(labels, pairs)
                    if labels["variable"].endswith("precip"):
                        self._keep_precipitation(labels, pairs, case)

    def scores(self) -> pd.DataFrame:
        """Return a row for each group and score, with its bootstrap interval, in SI units."""
        parts = []
        for kind, more in _EXTRA_LABELS.items():
            if not self._rows[kind]:
                continue
            table, by = pd.DataFrame(self._rows[kind]), [*self._by, *more]
            on_levels = table[table["level_hpa"].notna()]
            several = on_levels.groupby(["against", "variable"])["level_hpa"].transform("nunique") > 1
            table = pd.concat([on_levels[several].assign(level_hpa=np.nan), table])
            for _, own in table.groupby("source", sort=False):
                parts.append(summarise_scores(own, by, available_metrics(own.dropna(axis=1, how="all"))))
            if kind == "fractions" and (is_reference := table["source"] == REFERENCE).any():
                reference = table[is_reference].assign(source=FORECAST)
                parts.append(brier_skill(table[table["source"] == FORECAST], reference, by))
        scores = pd.concat([*parts, pd.DataFrame(self._kendall_rows())], ignore_index=True)
        return scores.reindex(columns=[*self._by, *COLUMNS])

    def ranks(self) -> pd.DataFrame:
        """Return the rank histograms, with a row for each group and rank. Without an ensemble it is empty."""
        if not self._rows["ranks"]:
            return pd.DataFrame()
        by = [name for name in self._by if name not in ("source", "level_hpa")]
        table = pd.DataFrame(self._rows["ranks"]).groupby([*by, "rank"], sort=False, dropna=False, as_index=False)
        return table["cases"].sum()

    def places(self) -> pd.DataFrame:
        """Return the scores of the forecast's precipitation over time, at each gauge or grid point."""
        if not self._place_tables:
            return pd.DataFrame()
        table = pd.concat(self._place_tables, ignore_index=True)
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

    def _pairs_by_source(self, case: MatchedCase, members: Sequence[str]) -> Iterator[tuple[str, Pairs]]:
        single = [Pairs(each.values, case.observed, at=each.at, periodic=each.periodic) for each in case.estimates]
        if len(members) == 1:
            yield FORECAST, single[0]
        else:
            own = case.estimates[: len(members)]
            mean = np.mean([each.values for each in own], axis=0, dtype=float)
            yield FORECAST, replace(single[0], forecast=mean, members=np.stack([each.picked for each in own]))
            yield from ((name, pairs) for name, pairs in zip(members, single, strict=False) if name)
        yield from ((REFERENCE, pairs) for pairs in single[len(members) :])

    def _add_sums(self, labels: dict[str, Any], pairs: Pairs) -> None:
        self._rows["amounts"].append(labels | sums.continuous_sums(pairs))
        if pairs.members is not None:
            for rank, cases in enumerate(sums.rank_counts(pairs), 1):
                self._rows["ranks"].append(labels | {"rank": rank, "cases": cases})
        if labels["variable"].endswith("precip"):
            for kind, row in sums.threshold_sums(pairs, self._settings):
                self._rows[kind].append(labels | row)

    def _keep_precipitation(self, labels: dict[str, Any], pairs: Pairs, case: MatchedCase) -> None:
        forecast, observed, _ = pairs.flat
        self.rain_values += len(forecast)
        if self.rain_values > MAX_KEPT_VALUES:
            self._rain, self._place_tables = [], []
            return
        self._rain.append((labels, forecast, observed))
        if labels["source"] == FORECAST and not labels["region"]:
            where = {"station": "" if case.stations is None else case.stations[pairs.valid]}
            where |= {"latitude": case.latitude[pairs.valid], "longitude": case.longitude[pairs.valid]}
            what = {name: labels[name] for name in ("against", "variable", "period_hours")}
            self._place_tables.append(pd.DataFrame(what | where | {"forecast": forecast, "observed": observed}))

    def _kendall_rows(self) -> list[dict[str, Any]]:
        """Of all pairs and, as Muto and Kotsuki do, of those whose observation reaches a threshold."""
        rows, table = [], pd.DataFrame([labels for labels, *_ in self._rain], columns=self._by)
        for labels, group in table.groupby(self._by, sort=False, dropna=False):
            forecast, observed = (np.concatenate([self._rain[row][side] for row in group.index]) for side in (1, 2))
            for threshold in (np.nan, *self._settings.thresholds_mm):
                pairs = Pairs(forecast, observed, 1.0 * (np.isnan(threshold) | sums.reaches(observed, threshold)))
                row = dict(zip(self._by, labels, strict=True)) | {"threshold": threshold, "score": "kendall_tau"}
                rows.append(row | {"count": pairs.valid.sum(), "value": kendall_tau(pairs)})
        return rows
