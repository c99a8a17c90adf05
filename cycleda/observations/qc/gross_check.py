"""The gross check of verifying values. It reads the reports alone, so every run on them is scored on the same values.

A value is gross if it is beyond the limits for its level, if it is a station's pressure that its elevation rules out,
or if it lies far outside the range of the reports around it. The limits are ours, and wide: the check is for mistakes
of coding, units and metadata, and must keep the extremes of real weather.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.base import interpolate_error as interpolate_profile
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude, temperature_at_pressure
from cycleda.observations.rows import Mask, Rows, split

GROSS = "gross"
"""The feedback's column that is 1 for a withheld value that is gross, 0 for one that is not, and else NaN."""

# By hPa.
MIN_T = {1000.0: 205.0, 700.0: 200.0, 400.0: 195.0, 200.0: 180.0, 100.0: 173.0}
MAX_T = {1000.0: 330.0, 850.0: 318.0, 700.0: 303.0, 500.0: 283.0, 400.0: 273.0, 300.0: 260.0, 200.0: 253.0,
         100.0: 255.0, 30.0: 275.0, 10.0: 305.0}  # fmt: skip
MAX_WIND = {1000.0: 75.0, 700.0: 90.0, 500.0: 110.0, 300.0: 150.0}
MAX_RH = 1.3  # of saturation at the report's own temperature
STANDARD_PRESSURE_SHARES = (0.85, 1.09)  # 870 and 1084 hPa, the records at sea level, are 0.86 and 1.07

MIN_NEIGHBOURS, MAX_NEIGHBOURS = 4, 10
NEIGHBOUR_SECONDS = 5400.0
NEIGHBOUR_LN_P = 0.05
SEARCH_RADII = 3


class _Tolerance(NamedTuple):
    """How far a value may lie beyond its neighbours' range, before the width of that range is added.

    If the neighbours' mean distance exceeds the radius, the margin grows with its square.
    """

    radius_km: float
    margin: float


_AT_SURFACE = {
    "ps": _Tolerance(500, 1000), "mslp": _Tolerance(500, 1000), "t": _Tolerance(300, 15),
    "u": _Tolerance(300, 25), "v": _Tolerance(300, 25), "q": _Tolerance(300, 0.01),
}  # fmt: skip
_ALOFT = {"t": _Tolerance(1000, 12), "u": _Tolerance(1000, 35), "v": _Tolerance(1000, 35)}


def mark_gross_errors(feedback: pd.DataFrame) -> pd.DataFrame:
    """Return all of a cycle's rows with the column `GROSS`, unless they have it already or none is withheld."""
    if GROSS in feedback or not (withheld := (feedback["flag"] == WITHHELD).to_numpy()).any():
        return feedback
    return feedback.assign(**{GROSS: np.where(withheld, find_gross_errors(feedback, withheld), np.nan)})


def find_gross_errors(table: pd.DataFrame, tested: Mask | None = None) -> Mask:
    """Tell which values are gross errors.

    Flags, errors and the model's equivalents are not looked at, and the order of the rows does not matter.

    Args:
        table: All of one cycle's rows, as in its observations.nc or feedback.nc. Any of them can be a neighbour.
        tested: The rows to check, by default all. The answer for a row does not depend on which others are checked.

    Returns:
        For each row, whether it is tested and gross.
    """
    tested = np.full(len(table), True) if tested is None else tested
    wanted = table["variable"].isin([*table["variable"][tested].unique(), "t"]).to_numpy()
    if "averaged" in table:  # superobs depend on the run's thinning
        wanted = wanted & table["averaged"].isna().to_numpy()
    rows, gross = Rows.of(table[wanted]), np.full(len(table), False)
    with np.errstate(all="ignore"):
        beyond = _is_beyond_limits(rows)
        gross[wanted] = beyond | _is_contradicted(rows, ~beyond, tested[wanted])
    return gross & tested


def _is_beyond_limits(rows: Rows) -> Mask:
    bounds = {name: operator.bounds for name, operator in load_operators().items()}
    low, high = rows.variable.map(lambda name: bounds.get(name, (-np.inf, np.inf)), float).reshape(-1, 2).T
    beyond, hpa, value = (rows.value < low) | (rows.value > high), rows.level / 100, rows.value
    cold, warm = (interpolate_profile(limits, hpa) for limits in (MIN_T, MAX_T))
    is_t = rows.variable.among(("t",))
    beyond |= is_t & np.isfinite(hpa) & ((value < cold) | (value > warm))
    beyond |= rows.variable.among(("u", "v")) & (np.abs(value) > interpolate_profile(MAX_WIND, hpa))
    share = value / pressure_at_altitude(rows.height)
    beyond |= rows.variable.among(("ps",)) & (
        (share < STANDARD_PRESSURE_SHARES[0]) | (share > STANDARD_PRESSURE_SHARES[1])
    )
    if (is_q := rows.variable.among(("q",))).any():
        t = rows.find_in_report(is_t & ~beyond, is_q)
        t = np.where(np.isnan(t), np.broadcast_to(warm, len(rows))[is_q], t + 2)
        beyond[is_q] |= air.relative_humidity(value[is_q], t, rows[is_q].estimate_pressure()) > MAX_RH
    return beyond


def _is_contradicted(rows: Rows, sound: Mask, tested: Mask) -> Mask:
    """Against the nearest other places at about the same time and level, without their highest and lowest value.

    Where the neighbours differ much, as in a storm or among mountains, the tolerance is wider by as much.
    """
    value, gross = _reduce_to_sea_level(rows), np.full(len(rows), False)
    level = np.where(rows.at_surface, 0, np.log(rows.level)) / NEIGHBOUR_LN_P
    position, time = to_cartesian(rows.latitude, rows.longitude), rows.seconds / NEIGHBOUR_SECONDS
    sound = sound & np.isfinite(value + level + time + position.sum(axis=1))
    for alike in split(2 * rows.variable.codes + rows.at_surface):
        name, at_surface, alike = rows.variable.name_at(alike[0]), rows.at_surface[alike[0]], alike[sound[alike]]
        if not (tolerance := (_AT_SURFACE if at_surface else _ALOFT).get(name)) or not tested[alike].any():
            continue
        points = np.column_stack([position[alike] / (SEARCH_RADII * tolerance.radius_km), level[alike], time[alike]])
        others = np.unique(np.column_stack([points, value[alike]]), axis=0)
        own, points = alike[tested[alike]], points[tested[alike]]
        distance, found = KDTree(others[:, :-1]).query(points, k=MAX_NEIGHBOURS + 1, distance_upper_bound=1)
        near = others[np.minimum(found, len(others) - 1)]
        valid = np.isfinite(distance) & (near[..., :3] != points[:, None, :3]).any(axis=-1)
        ordered, count = np.sort(np.where(valid, near[..., -1], np.inf), axis=1), valid.sum(axis=1)
        low, high = ordered[:, 1], ordered[np.arange(len(own)), np.maximum(count - 2, 0)]
        radii = SEARCH_RADII * np.sum(np.linalg.norm(near[..., :3] - points[:, None, :3], axis=-1), 1, where=valid)
        margin = tolerance.margin * np.maximum(radii / count, 1) ** 2 + high - low + _allow_for_height(rows[own], name)
        gross[own] = (count >= MIN_NEIGHBOURS) & ((value[own] < low - margin) | (value[own] > high + margin))
    return gross


def _reduce_to_sea_level(rows: Rows) -> Floats:
    """Take out what the standard atmosphere says of the differences between stations' elevations and between levels."""
    value, is_ps, is_t = rows.value.copy(), rows.variable.among(("ps",)), rows.variable.among(("t",))
    value[is_ps] *= pressure_at_altitude(0) / pressure_at_altitude(rows.height[is_ps])
    value[is_t] -= temperature_at_pressure(rows[is_t].estimate_pressure())
    return value


def _allow_for_height(rows: Rows, variable: str) -> Floats | float:
    """A column that is 25 K from the standard one changes a reduced pressure by about 1 Pa for each metre."""
    return np.abs(np.nan_to_num(rows.height)) if variable in ("ps", "mslp") else 0.0
