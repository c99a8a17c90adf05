"""Quality control against the model, and the record of what became of every value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.grids.fields import with_values
from cycleda.grids.levels import Levels
from cycleda.observations.operators.hofx import locate
from cycleda.observations.operators.precomputed import has_precomputed_hofx, read_precomputed_hofx
from cycleda.observations.operators.profiles import LAPSE_EXPONENT
from cycleda.observations.qc.buddy_check import contradicted
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.radar import retrieval
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.rows import Index, Mask, Rows
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK, RADAR

ASSIMILATED = "assimilated"
NO_OPERATOR = "no_operator"
OUTSIDE = "outside"
TERRAIN = "terrain"
BACKGROUND = "background"
BUDDY = "buddy"
RETRIEVED = "retrieved"
UNNEEDED = "unneeded"

HofxFunction = Callable[[pd.DataFrame], Floats]  # rows of the table -> [member, row]


@dataclass(frozen=True)
class BackgroundComparison:
    """Every row's final flag, and the background's equivalents of the rows that the model can represent."""

    table: pd.DataFrame
    flags: NDArray[np.object_]
    compared: Index
    equivalents: Floats
    pressure: Floats
    """The level that each row tells of."""
    external: Mask

    def accepted(self) -> tuple[pd.DataFrame, Floats]:
        """The rows to assimilate, with a pressure to localize by also for surface, height and column values."""
        used = self.flags[self.compared] == ASSIMILATED
        rows = self.compared[used]
        table = _take(self.table, rows)
        table = table.assign(reported_pressure=table["pressure"], pressure=self.pressure[rows])
        return table, self.equivalents[:, used]

    def feedback(self, equivalents_of: HofxFunction, used: bool) -> pd.DataFrame:
        """The table with O-B, O-A and spreads. If the method `used` no observations, the good ones stay "ok".

        Values whose equivalents were computed elsewhere have no O-A.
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
            added |= {name: mean, f"{name}_spread": spread, departure: self.table["value"].to_numpy() - mean}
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

    `members` are the numbers of those that `equivalents_of` gives, by default 1, 2, ... A method that
    `needs_operators` cannot use equivalents from elsewhere. Unless the checks can trust the spread, they also take the
    background's error from the departures themselves.

    The background has no say in which withheld values count: dropping those that a run fits badly would flatter its
    scores, and two runs would be scored on different values.

    Reflectivity is turned into rows of water here. A storm that the background lacks has huge departures and no spread,
    so radar values are spared the background and buddy checks, but for a fixed limit on radial velocity.
    """
    table = retrieval.retrieve_hydrometeors(table, mean, settings)
    flags, external = table["flag"].to_numpy(dtype=object, copy=True), has_precomputed_hofx(table)
    pressure = table["pressure"].to_numpy(float, copy=True)
    if needs_operators:
        flags[external & (flags == OK)] = NO_OPERATOR
    if len(rows := np.flatnonzero((flags == OK) & ~external)):
        flags[rows], pressure[rows] = _placed(mean, _take(table, rows), OK, settings)
    if len(rows := np.flatnonzero((flags == WITHHELD) & ~external)):
        flags[rows], _ = _placed(_standard_atmosphere(mean), _take(table, rows), WITHHELD, settings)
    if len(rows := np.flatnonzero(external & np.isnan(pressure))):
        pressure[rows] = pressure_at_altitude(table["height"].to_numpy()[rows])

    compared = np.flatnonzero((flags == OK) | (flags == WITHHELD))
    equivalents = _equivalents(_take(table, compared), external[compared], equivalents_of, members)
    if not (finite := np.isfinite(equivalents).all(axis=0)).all():
        flags[compared[~finite]] = OUTSIDE
        compared, equivalents = compared[finite], equivalents[:, finite]

    departure = table["value"].to_numpy()[compared] - equivalents.mean(axis=0)
    spread = _spread(equivalents)
    radar = ((table["platform"] == RADAR) | (table["variable"] == "reflectivity")).to_numpy()[compared]
    if radar.any():
        rows = compared[radar]
        verdicts = _radar_flags(_take(table, rows), equivalents[:, radar], settings)
        flags[rows] = np.where(flags[rows] == OK, verdicts, flags[rows])
    if not trusts_spread or len(equivalents) == 1:
        typical = _typical(_take(table, compared), departure, pressure[compared], (flags[compared] == OK) & ~radar)
        spread = np.fmax(spread, typical)
    if sigmas := settings.background_check_sigmas:
        far = np.abs(departure) > sigmas * np.hypot(table["error"].to_numpy()[compared], spread)
        flags[compared[far & ~radar & (flags[compared] == OK)]] = BACKGROUND
    if (sigmas := settings.buddy_check_sigmas) and "ps" in mean.variables:
        good = (flags[compared] == OK) & ~radar
        odd = contradicted(Rows.of(_take(table, compared[good])), departure[good], spread[good], sigmas)
        flags[compared[good][odd]] = BUDDY
    flags[flags == OK] = ASSIMILATED
    return BackgroundComparison(table, flags, compared, equivalents, pressure, external)


def _radar_flags(table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> NDArray[np.str_]:
    far = np.abs(table["value"].to_numpy() - equivalents.mean(axis=0)) > (settings.radar.velocity_departure or np.inf)
    verdicts = {
        RETRIEVED: retrieval.is_source(table, settings),
        UNNEEDED: retrieval.unneeded(table, equivalents, settings),
        BACKGROUND: far & (table["variable"] == "radial_velocity").to_numpy(),
    }
    return np.select(list(verdicts.values()), list(verdicts), OK)


def _spread(members: Floats) -> Floats:
    return members.std(axis=0, ddof=1) if len(members) > 1 else np.full(members.shape[1], np.nan)


def _typical(table: pd.DataFrame, departure: Floats, pressure: Floats, counted: Mask) -> Floats:
    """What the median departure of each variable and layer says of the background's error. Ten values are needed."""
    size = pd.Series(np.where(counted, np.abs(departure), np.nan))
    groups = size.groupby([table["variable"].to_numpy(), np.round(4 * np.log(pressure))], dropna=False)
    total = 1.4826 * groups.transform("median").where(groups.transform("count") >= 10, 0).to_numpy()
    return np.sqrt(np.maximum(total**2 - table["error"].to_numpy() ** 2, 0))


def _take(table: pd.DataFrame, rows: Index) -> pd.DataFrame:
    return table if len(rows) == len(table) else table.iloc[rows]


def _placed(
    state: xr.Dataset, table: pd.DataFrame, good: str, settings: ObservationSettings
) -> tuple[NDArray[np.str_], Floats]:
    found = locate(state, table)
    faults = {
        NO_OPERATOR: ~found.has_operator,
        OUTSIDE: ~found.reached,
        TERRAIN: np.abs(found.terrain_gap) > settings.terrain_gap_m,
    }
    return np.select(list(faults.values()), list(faults), good), found.pressure


def _standard_atmosphere(fields: xr.Dataset) -> xr.Dataset:
    """The ICAO atmosphere over the model's terrain, which is the same in every run."""
    if "ps" not in fields.variables:
        return fields
    ps = pressure_at_altitude(fields.variables["orography"].values)
    pressure = Levels.of(fields).pressure(ps)
    t = np.maximum(288.15 * (pressure / 101325) ** LAPSE_EXPONENT, 216.65)
    return with_values(fields, {"ps": ps, "t": t, "q": np.zeros_like(t)})


def _equivalents(
    table: pd.DataFrame, external: Mask, equivalents_of: HofxFunction, members: Sequence[int] | None
) -> Floats:
    if not external.any():
        return equivalents_of(table)
    ours = equivalents_of(table[~external])
    equivalents = np.empty((len(ours), len(table)))
    equivalents[:, ~external] = ours
    equivalents[:, external] = read_precomputed_hofx(table[external], members or range(1, len(ours) + 1))
    return equivalents
