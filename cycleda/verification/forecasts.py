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
from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.qc.background_check import NO_OPERATOR
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.rows import Index, Mask
from cycleda.observations.table import OK
from cycleda.verification import sums
from cycleda.verification.references import TRUTH, Reference, references
from cycleda.verification.scores import as_table, errors, labelled
from cycleda.verification.settings import VerificationSettings, inside
from cycleda.verification.sums import Pairs

GAUGES = "gauges"
MAX_ENSEMBLE_VALUES = 32_000_000  # beyond this, CRPS and ranks against the truth use every n-th column

# Only choices about the assimilation kept these out of it. Two dry gauges side by side are no duplicates.
_SOUND = (OK, WITHHELD, NO_OPERATOR, "no_error", "excluded", "thinned", "duplicate")


class Scorer:
    """Collects tables of scores for estimates that are valid at one time."""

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
        self._references = self._sampled = list(references(feedback, truth, settings))
        if (
            truth is not None
            and (size := members * sum(truth[name].size for name in state_names(truth))) > MAX_ENSEMBLE_VALUES
        ):
            self._sampled = list(references(feedback, truth, settings, -(-size // MAX_ENSEMBLE_VALUES)))
        self._gauges = gauges(feedback, time, interval)
        self._parts: dict[str, list[Mapping[str, Any]]] = defaultdict(list)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: as_table(parts) for name, parts in self._parts.items()}

    def add_mean(self, source: str, lead_hours: float, mean: xr.Dataset, spreads: Mapping[str, Floats]) -> None:
        """`spreads` are what `add_members` returned, if there are members."""
        for reference in self._references:
            spread = spreads[reference.against] if reference.against in spreads else reference.spreads(mean)
            self._parts["scores"].append(errors(source, lead_hours, reference, reference.equivalents(mean), spread))

    def add_members(
        self, source: str, lead_hours: float, members: Iterable[xr.Dataset], random: np.random.Generator
    ) -> dict[str, Floats]:
        """Go through the members once, and return their spread at each kind of observation."""
        seen = [[reference.equivalents(member) for reference in self._sampled] for member in members]
        spreads = {}
        for index, reference in enumerate(self._sampled if len(seen) > 1 else ()):
            ensemble = np.stack([member[index] for member in seen])
            scores = {
                name: reference.grouping.means(crps) for name, crps in sums.crps(ensemble, reference.values).items()
            }
            self._parts["crps"].append(labelled(source, lead_hours, reference) | scores)
            if reference.table is not None:
                spreads[reference.against] = ensemble.std(axis=0, ddof=1)
                # Hamill (2001): without the observations' own error, a reliable ensemble would look too narrow.
                ensemble += np.nan_to_num(reference.table["error"].to_numpy()) * random.standard_normal(ensemble.shape)
            self._add_ranks({"source": source, "lead_hours": lead_hours}, reference, ensemble)
        return spreads

    def add_precipitation(self, source: str, lead_hours: float, like: xr.Dataset, amount: Floats) -> None:
        """`amount` fell in the last interval, on the grid of `like`."""
        settings = self._settings
        for against, pairs in self._rain_pairs(grid_of(like), amount).items():
            labels = {"source": source, "lead_hours": lead_hours, "against": against}
            self._parts["amounts"].append(labels | sums.amounts(pairs))
            for threshold in settings.thresholds_mm:
                event = labels | {"threshold": threshold}
                self._parts["events"].append(event | sums.events(pairs, threshold))
                for width in settings.neighbourhoods:
                    self._parts["fractions"].append(event | {"width": width} | sums.fractions(pairs, threshold, width))

    def _rain_pairs(self, grid: Grid, amount: Floats) -> dict[str, Pairs]:
        box, periodic, pairs = self._settings.box, isinstance(grid, GlobalGrid), {}
        if self._truth is not None and "precip" in self._truth.variables:
            weights = (grid.area_weights() * amount.size * inside(box, *grid.locations())).reshape(amount.shape)
            pairs[TRUTH] = Pairs(amount, self._truth.variables["precip"].values, weights, periodic=periodic)
        if len(self._gauges):
            latitude, longitude, value = (self._gauges[name].to_numpy() for name in ("latitude", "longitude", "value"))
            nearest, covered = nearest_columns(grid, latitude, longitude)
            weights = 1.0 * (inside(box, latitude, longitude) & covered)
            pairs[GAUGES] = Pairs(amount, value, weights, at=nearest, periodic=periodic)
        return {against: found for against, found in pairs.items() if found.valid.any()}

    def _add_ranks(self, labels: dict[str, Any], reference: Reference, ensemble: Floats) -> None:
        for code, variable in enumerate(reference.variables.names):
            rows = reference.variables.codes == code
            members = ensemble[:, rows]
            counts = sums.ranks(Pairs(members[0], reference.values[rows], reference.weights[rows], members))
            shared = labels | {"against": reference.against, "variable": variable, "members": len(members)}
            self._parts["ranks"].append(
                {name: np.full(len(counts), value) for name, value in shared.items()}
                | {"rank": np.arange(1, len(counts) + 1), "cases": counts}
            )


def gauges(feedback: pd.DataFrame, time: datetime, period: timedelta) -> pd.DataFrame:
    """The sound amounts of precipitation that are known to cover just the period that ends at this time."""
    if "period_hours" not in feedback:
        return feedback.iloc[:0]
    covering = (feedback["period_hours"] == period / timedelta(hours=1)) & (
        (feedback["time"] - time).abs() <= period / 20
    )
    rows = feedback[covering & (feedback["variable"] == "precip") & feedback["flag"].isin(_SOUND)]
    return rows.drop_duplicates(["station", "latitude", "longitude"])


def nearest_columns(grid: Grid, latitude: Floats, longitude: Floats) -> tuple[Index, Mask]:
    """And which places lie in a cell. Those of the edge reach beyond their centres, by up to half a diagonal."""
    tree = KDTree(centres := grid.positions(*grid.locations()))
    distance, nearest = tree.query(grid.positions(latitude, longitude))
    spacing = tree.query(centres[nearest], k=2)[0][:, 1]
    return nearest, grid.contains(latitude, longitude) | (distance <= spacing / np.sqrt(2))
