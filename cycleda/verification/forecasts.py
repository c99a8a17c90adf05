"""The scores that need more than a cycle's feedback: of long forecasts, of members, and of precipitation."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.fields import state_names
from cycleda.observations.qc.placement import NO_OPERATOR
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.rows import Index, Mask
from cycleda.observations.table import OK
from cycleda.verification import sums
from cycleda.verification.references import TRUTH, Reference, build_references
from cycleda.verification.scores import error_scores, join_rows, label_columns
from cycleda.verification.settings import VerificationSettings, in_box
from cycleda.verification.sums import Pairs

GAUGES = "gauges"
MAX_ENSEMBLE_VALUES = 32_000_000  # beyond this, CRPS and ranks against the truth use every n-th column

# Only choices about the assimilation kept these out of it. Two dry gauges side by side are no duplicates.
_USABLE_FLAGS = (OK, WITHHELD, NO_OPERATOR, "no_error", "excluded", "thinned", "duplicate")


class ForecastScorer:
    """Collects tables of scores for the forecasts and ensembles that are valid at one time.

    Args:
        feedback: That cycle's observations with their flags.
        truth: The nature run's state, in a twin experiment.
        settings: The box, regions, thresholds and neighbourhoods.
        time: The valid time.
        interval: The time between cycles, which is the accumulation period of precipitation.
        members: The ensemble size, which decides whether the truth is subsampled for CRPS and ranks.
    """

    def __init__(
        self,
        feedback: pd.DataFrame,
        truth: xr.Dataset | None,
        settings: VerificationSettings,
        time: datetime,
        interval: timedelta,
        members: int,
    ) -> None:
        self._truth, self._settings = truth, settings
        self._references = self._sampled = list(build_references(feedback, truth, settings))
        size = 0 if truth is None else members * sum(truth[name].size for name in state_names(truth))
        if size > MAX_ENSEMBLE_VALUES:
            self._sampled = list(build_references(feedback, truth, settings, -(-size // MAX_ENSEMBLE_VALUES)))
        self._gauges = select_gauges(feedback, time, interval)
        self._parts: dict[str, list[Mapping[str, Any]]] = defaultdict(list)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return those of scores, crps, ranks, amounts, events and fractions that have been added to."""
        return {name: join_rows(parts) for name, parts in self._parts.items()}

    def add_mean(self, source: str, lead_hours: float, mean: xr.Dataset, spreads: Mapping[str, Floats]) -> None:
        """Add the RMSE, bias, spread and MAD of a single forecast or an ensemble mean.

        Args:
            source: Its label in the table, such as "forecast".
            lead_hours: Its forecast lead.
            mean: Its fields, with NAME_spread if it is an ensemble mean.
            spreads: What `add_members` returned, if there are members.
        """
        for reference in self._references:
            spread = spreads[reference.against] if reference.against in spreads else reference.spreads(mean)
            equivalents = reference.equivalents(mean)
            self._parts["scores"].append(error_scores(source, lead_hours, reference, equivalents, spread))

    def add_members(
        self, source: str, lead_hours: float, members: Iterable[xr.Dataset], random: np.random.Generator
    ) -> dict[str, Floats]:
        """Add an ensemble's CRPS and rank histograms, going through its members once.

        Args:
            source: Its label in the tables.
            lead_hours: Its forecast lead.
            members: The members' states. A single one adds nothing.
            random: Draws the observation error that is added to the members before they are ranked.

        Returns:
            For the withheld and the assimilated observations, the ensemble's standard deviation [observation].
        """
        hofx = [[reference.equivalents(member) for reference in self._sampled] for member in members]
        spreads = {}
        for index, reference in enumerate(self._sampled if len(hofx) > 1 else ()):
            ensemble = np.stack([member[index] for member in hofx])
            crps = sums.crps(ensemble, reference.values)
            scores = {name: reference.grouping.means(values) for name, values in crps.items()}
            self._parts["crps"].append(label_columns(source, lead_hours, reference) | scores)
            if reference.table is not None:
                spreads[reference.against] = ensemble.std(axis=0, ddof=1)
                # Hamill (2001): without the observations' own error, a reliable ensemble would look too narrow.
                ensemble += np.nan_to_num(reference.table["error"].to_numpy()) * random.standard_normal(ensemble.shape)
            self._add_ranks({"source": source, "lead_hours": lead_hours}, reference, ensemble)
        return spreads

    def add_precipitation(self, source: str, lead_hours: float, like: xr.Dataset, amount: Floats) -> None:
        """Add the sums for precipitation scores, against the truth and against gauges.

        Args:
            source: Its label in the tables.
            lead_hours: Its forecast lead.
            like: Any fields on the forecast's grid.
            amount: The precipitation of the last interval [row, column], in mm.
        """
        for against, pairs in self._rain_pairs(grid_of(like), amount).items():
            labels = {"source": source, "lead_hours": lead_hours, "against": against}
            self._parts["amounts"].append(labels | sums.continuous_sums(pairs))
            for kind, row in sums.threshold_sums(pairs, self._settings):
                self._parts[kind].append(labels | row)

    def _rain_pairs(self, grid: Grid, amount: Floats) -> dict[str, Pairs]:
        box, periodic, pairs = self._settings.box, grid.is_periodic, {}
        if self._truth is not None and "precip" in self._truth.variables:
            weights = (grid.area_weights() * amount.size * in_box(box, *grid.locations())).reshape(amount.shape)
            pairs[TRUTH] = Pairs(amount, self._truth.variables["precip"].values, weights, periodic=periodic)
        if len(self._gauges):
            latitude, longitude, value = (self._gauges[name].to_numpy() for name in ("latitude", "longitude", "value"))
            nearest, covered = nearest_columns(grid, latitude, longitude)
            weights = 1.0 * (in_box(box, latitude, longitude) & covered)
            pairs[GAUGES] = Pairs(amount, value, weights, at=nearest, periodic=periodic)
        return {against: found for against, found in pairs.items() if found.valid.any()}

    def _add_ranks(self, labels: dict[str, Any], reference: Reference, ensemble: Floats) -> None:
        for code, variable in enumerate(reference.variables.names):
            rows = reference.variables.codes == code
            members = ensemble[:, rows]
            counts = sums.rank_counts(Pairs(members[0], reference.values[rows], reference.weights[rows], members))
            shared = labels | {"against": reference.against, "variable": variable, "members": len(members)}
            self._parts["ranks"].append(
                {name: np.full(len(counts), value) for name, value in shared.items()}
                | {"rank": np.arange(1, len(counts) + 1), "cases": counts}
            )


def select_gauges(feedback: pd.DataFrame, time: datetime, period: timedelta) -> pd.DataFrame:
    """Select the usable precipitation totals of just the period that ends at a time, the nearest of each gauge."""
    if "period_hours" not in feedback:
        return feedback.iloc[:0]
    on_time = (feedback["time"] - time).abs() <= period / 20
    covering = on_time & (feedback["period_hours"] == period / timedelta(hours=1))
    rows = feedback[covering & (feedback["variable"] == "precip") & feedback["flag"].isin(_USABLE_FLAGS)]
    nearest_first = np.lexsort([rows["value"], rows["time"].astype("int64"), (rows["time"] - time).abs()])
    return rows.iloc[nearest_first].drop_duplicates(["station", "latitude", "longitude"]).sort_index()


def nearest_columns(grid: Grid, latitude: Floats, longitude: Floats) -> tuple[Index, Mask]:
    """Find the grid column nearest to each point, given in degrees.

    Returns:
        The flat indices [point], and which points lie in a cell. Cells at the edge reach beyond their centres, by up to
        half a diagonal.
    """
    tree = KDTree(centres := grid.positions(*grid.locations()))
    distance, nearest = tree.query(grid.positions(latitude, longitude))
    spacing = tree.query(centres[nearest], k=2)[0][:, 1]
    return nearest, grid.contains(latitude, longitude) | (distance <= spacing / np.sqrt(2))
