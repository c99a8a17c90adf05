"""Quality control against the model, and the record of what became of every value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.hofx import derive_observations, group_rows
from cycleda.observations.operators.precomputed import has_precomputed_hofx, read_precomputed_hofx
from cycleda.observations.qc.buddy_check import SIGMA_PER_MAD, check_buddies
from cycleda.observations.qc.flags import ASSIMILATED, BACKGROUND, BUDDY
from cycleda.observations.qc.huber import huber_weights, predict_huber_weights
from cycleda.observations.qc.placement import NO_OPERATOR, OUTSIDE, flag_by_position, make_standard_atmosphere
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.rows import Index, Labels, Mask, Rows
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK, STORM_SCALE_PLATFORMS
from cycleda.observations.weighting import HUBER_THRESHOLD, HUBER_WEIGHT, as_analysed, corrected_values, station_errors

HofxFunction = Callable[[pd.DataFrame], Floats]  # rows of the table -> [member, row]


@dataclass(frozen=True)
class BackgroundComparison:
    """Every row's final flag, and the background's equivalents of the rows that the model can represent.

    Attributes:
        table: All the rows, derived ones included, with the flags of the screening.
        flags: The final flag of each.
        compared: The positions of the rows that have equivalents, withheld ones included.
        equivalents: H(x) of the background, as [member, compared row].
        pressure: Where each row is localized, in Pa.
        external: Which rows came with precomputed equivalents.
    """

    table: pd.DataFrame
    flags: NDArray[np.object_]
    compared: Index
    equivalents: Floats
    pressure: Floats
    """The level that each row tells of."""
    external: Mask

    def accepted(self) -> tuple[pd.DataFrame, Floats]:
        """Return the rows to assimilate, and their equivalents as [member, row].

        Their `pressure` is the one to localize by, also for surface, height and column values. The file's is kept as
        `reported_pressure`. Their values and errors are those of `as_analysed`.
        """
        used = self.flags[self.compared] == ASSIMILATED
        rows = self.compared[used]
        table = as_analysed(_take(self.table, rows))
        table = table.assign(reported_pressure=table["pressure"], pressure=self.pressure[rows])
        return table, self.equivalents[:, used]

    def feedback(self, equivalents_of: HofxFunction, used: bool, reweighted: bool = False) -> pd.DataFrame:
        """Return the table with its final flags, O-B, O-A, and the means and spreads of the equivalents.

        `value` stays as it was observed, and the departures are of the value without its station's bias.

        Args:
            equivalents_of: Gives the analysis's H(x). Values whose equivalents were computed elsewhere have no O-A.
            used: Whether the method used observations. If not, the good ones stay "ok".
            reweighted: Whether it minimized the Huber norm itself, so that the weights follow from O-A.
        """
        flags = self.flags if used else np.where(self.flags == ASSIMILATED, OK, self.flags)
        ours = self.compared[~self.external[self.compared]]
        added: dict[str, Floats] = {}
        for name, departure, rows, members in (
            ("background", "o_minus_b", self.compared, self.equivalents),
            ("analysis", "o_minus_a", ours, equivalents_of(_take(self.table, ours))),
        ):
            mean, spread = np.full((2, len(self.table)), np.nan)
            mean[rows], spread[rows] = members.mean(axis=0), _spread(members)
            added |= {name: mean, f"{name}_spread": spread, departure: corrected_values(self.table) - mean}
        if reweighted and HUBER_THRESHOLD in self.table:
            residuals = added["o_minus_a"] / station_errors(self.table)
            added[HUBER_WEIGHT] = huber_weights(residuals, self.table[HUBER_THRESHOLD].to_numpy())
        kept = {name: column.array for name, column in self.table.items()}
        return pd.DataFrame(kept | {"flag": pd.array(flags, dtype="str")} | added, copy=False)


def check_against_background(
    table: pd.DataFrame,
    equivalents_of: HofxFunction,
    mean: xr.Dataset,
    settings: ObservationSettings,
    *,
    members: Sequence[int] | None = None,
    needs_operators: bool = False,
    trusts_spread: bool = True,
) -> BackgroundComparison:
    """Flag what the model cannot represent, and what is too far from it or from its neighbours.

    Derived observations get their values first. The operators' own checks follow, then the background check, which
    rejects |O - B| > sigmas sqrt(error^2 + spread^2), and then the buddy check. What is left gets any Huber weights.

    The background has no say in which withheld values count: dropping those that a run fits badly would flatter its
    scores, and two runs would be scored on different values.

    Args:
        table: The screened rows.
        equivalents_of: Gives the background's H(x) of some of them, as [member, row].
        mean: The background's mean state.
        settings: The experiment's `observations` section.
        members: The numbers of the members that `equivalents_of` gives, by default 1, 2, ...
        needs_operators: Whether the method applies H itself, and so cannot use equivalents from elsewhere.
        trusts_spread: If not, the checks also estimate the background's error from the departures themselves.
    """
    table = derive_observations(table, mean, settings)
    flags, external = table["flag"].to_numpy(dtype=object, copy=True), has_precomputed_hofx(table)
    pressure = table["pressure"].to_numpy(float, copy=True)
    if needs_operators:
        flags[external & (flags == OK)] = NO_OPERATOR
    if len(rows := np.flatnonzero((flags == OK) & ~external)):
        flags[rows], pressure[rows] = flag_by_position(mean, _take(table, rows), OK, settings)
    if len(rows := np.flatnonzero((flags == WITHHELD) & ~external)):
        flags[rows], _ = flag_by_position(make_standard_atmosphere(mean), _take(table, rows), WITHHELD, settings)
    if len(rows := np.flatnonzero(external & np.isnan(pressure))):
        pressure[rows] = pressure_at_altitude(table["height"].to_numpy()[rows])

    compared = np.flatnonzero((flags == OK) | (flags == WITHHELD))
    equivalents = _gather_equivalents(_take(table, compared), external[compared], equivalents_of, members)
    if not (finite := np.isfinite(equivalents).all(axis=0)).all():
        flags[compared[~finite]] = OUTSIDE
        compared, equivalents = compared[finite], equivalents[:, finite]

    departure = corrected_values(table)[compared] - equivalents.mean(axis=0)
    spread = _spread(equivalents)
    generic = _apply_own_checks(_take(table, compared), equivalents, settings, flags, compared)
    if not trusts_spread or len(equivalents) == 1:
        good = (flags[compared] == OK) & generic
        spread = np.fmax(spread, _estimate_spread(_take(table, compared), departure, pressure[compared], good))
    if sigmas := settings.background_check_sigmas:
        far = np.abs(departure) > sigmas * np.hypot(table["error"].to_numpy()[compared], spread)
        flags[compared[far & generic & (flags[compared] == OK)]] = BACKGROUND
    if (sigmas := settings.buddy_check_sigmas) and "ps" in mean.variables:
        good = (flags[compared] == OK) & generic
        suspect = check_buddies(Rows.of(_take(table, compared[good])), departure[good], spread[good], sigmas)
        flags[compared[good][suspect]] = BUDDY
    if settings.huber:
        good, weights = (flags[compared] == OK) & generic, np.full(len(table), np.nan)
        own, departure = _take(table, rows := compared[good]), departure[good]
        spread = np.fmax(spread[good], _estimate_spread(own, departure, pressure[rows], np.full(len(rows), True)))
        sites = replace(Rows.of(own), error=station_errors(own))
        weights[rows] = predict_huber_weights(sites, departure, spread, settings.huber.threshold)
        thresholds = np.where(np.isnan(weights), np.nan, settings.huber.threshold)
        table = table.assign(**{HUBER_WEIGHT: weights, HUBER_THRESHOLD: thresholds})
    flags[flags == OK] = ASSIMILATED
    return BackgroundComparison(table, flags, compared, equivalents, pressure, external)


def _apply_own_checks(
    table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings, flags: NDArray[np.object_], rows: Index
) -> Mask:
    """Set the `flags` at `rows` that the operators give, and tell which of those rows get the generic checks too."""
    platform = Labels.of(table["platform"])
    generic, external = ~platform.among(STORM_SCALE_PLATFORMS), has_precomputed_hofx(table)
    for operator, alike in group_rows(Labels.of(table["variable"]), platform, load_operators()):
        own = alike[~external[alike]] if operator.screens_itself else alike
        generic[own] &= operator.generic_checks
        if operator.flags and len(good := own[flags[rows[own]] == OK]):
            for flag, rejected in reversed(operator.check(table.iloc[good], equivalents[:, good], settings).items()):
                flags[rows[good[rejected]]] = flag
    return generic


def _spread(members: Floats) -> Floats:
    return members.std(axis=0, ddof=1) if len(members) > 1 else np.full(members.shape[1], np.nan)


def _estimate_spread(table: pd.DataFrame, departure: Floats, pressure: Floats, counted: Mask) -> Floats:
    """What the median departure of each variable and layer says of the background's error. Ten values are needed."""
    size = pd.Series(np.where(counted, np.abs(departure), np.nan))
    groups = size.groupby([table["variable"].to_numpy(), np.round(4 * np.log(pressure))], dropna=False)
    total = SIGMA_PER_MAD * groups.transform("median").where(groups.transform("count") >= 10, 0).to_numpy()
    return np.sqrt(np.maximum(total**2 - table["error"].to_numpy() ** 2, 0))


def _take(table: pd.DataFrame, rows: Index) -> pd.DataFrame:
    return table if len(rows) == len(table) else table.iloc[rows]


def _gather_equivalents(
    table: pd.DataFrame, external: Mask, equivalents_of: HofxFunction, members: Sequence[int] | None
) -> Floats:
    if not external.any():
        return equivalents_of(table)
    ours = equivalents_of(table[~external])
    equivalents = np.empty((len(ours), len(table)))
    equivalents[:, ~external] = ours
    equivalents[:, external] = read_precomputed_hofx(table[external], members or range(1, len(ours) + 1))
    return equivalents
