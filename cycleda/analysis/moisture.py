"""Keeping analysed humidity and hydrometeors within bounds."""

import numpy as np
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats
from cycleda.grids.fields import HYDROMETEORS, member_mean, with_values
from cycleda.grids.levels import Levels


def bound_moisture(analysis: xr.Dataset, background: xr.Dataset) -> tuple[xr.Dataset, dict[str, float]]:
    """Keep q between 0 and saturation, or as far beyond as a background member is at that point.

    A spectral model's own q dips below 0, and clipping that would moisten it in every cycle. For the same reason,
    what a dry member is given is taken from the others at that point, as far as they have it. Hydrometeors are kept
    from being negative in the same way.

    Args:
        analysis: The members, [member, ...], with water in kg/kg. Saturation needs `t` in K, `ps` in Pa and levels.
        background: The background members at the same points.

    Returns:
        The bounded analysis, and totals that add up over tiles: the number of humidity `values`, how many were
        `too_dry` and `too_moist`, and the sums in kg/kg that were `added` and `removed`; with hydrometeors, also the
        count `negative_water` and the sum `water_added`. An analysis without `q` is unchanged, and has no totals.
    """
    if "q" not in analysis.data_vars:
        return analysis, {}
    q, prior = analysis.variables["q"].values, background.variables["q"].values
    bounded, floor = q.copy(), np.minimum(prior.min(axis=0), 0)
    points = q.min(axis=0) < floor
    dry = q[:, points]
    bounded[:, points] = floor[points] + _fill_negatives(dry.astype(float) - floor[points])
    added, removed, moist = float((bounded[:, points] - dry).sum(dtype=float)), 0.0, 0

    if "t" in analysis.data_vars and "level" in analysis.variables["q"].dims:
        moistest = prior.max(axis=0)
        where = np.unravel_index(np.flatnonzero(bounded > moistest), q.shape)  # several times faster than nonzero
        levels, ps = Levels.of(analysis), analysis.variables["ps"].values[where[0], *where[2:]]
        pressure = levels.a[where[1]] + levels.b[where[1]] * ps
        vapour = np.minimum(air.saturation_vapour_pressure(analysis.variables["t"].values[where]), pressure)
        ceiling = np.maximum(air.specific_humidity(vapour, pressure), moistest[where[1:]])
        excess = np.maximum(bounded[where] - ceiling, 0)
        bounded[where] = np.minimum(bounded[where], ceiling)
        removed, moist = float(excess.sum()), int(np.count_nonzero(excess))
    too_dry = (dry < floor[points]).sum()
    amounts = {"values": q.size, "too_dry": too_dry, "too_moist": moist, "added": added, "removed": removed}
    fields = {"q": bounded}
    for name in (name for name in HYDROMETEORS if name in analysis.data_vars):
        water = fields[name] = analysis.variables[name].values.copy()
        points, before = (negative := water < 0).any(axis=0), water.sum(dtype=float)
        water[:, points] = _fill_negatives(water[:, points].astype(float))
        amounts["negative_water"] = amounts.get("negative_water", 0) + negative.sum()
        amounts["water_added"] = amounts.get("water_added", 0) + water.sum(dtype=float) - before
    return with_values(analysis, fields), {name: float(amount) for name, amount in amounts.items()}


def describe_bounds(amounts: dict[str, float]) -> str | None:
    """Put the totals of `bound_moisture` into words for the log, or return None if nothing was out of bounds."""
    return " ".join(filter(None, (_describe_humidity(amounts), _describe_hydrometeors(amounts)))) or None


def _describe_hydrometeors(amounts: dict[str, float]) -> str | None:
    if not (count := amounts.get("negative_water")):
        return None
    added = 1e3 * amounts["water_added"] / amounts["values"]
    return f"{count:,.0f} hydrometeor values were negative. Bounding them changed the mean by {added:+.1e} g/kg."


def _describe_humidity(amounts: dict[str, float]) -> str | None:
    if not amounts.get("too_dry") and not amounts.get("too_moist"):
        return None
    added, removed = (1e3 * amounts[name] / amounts["values"] for name in ("added", "removed"))
    return (
        f"Of {amounts['values']:,.0f} humidities, {amounts['too_dry']:,.0f} were too dry and "
        f"{amounts['too_moist']:,.0f} too moist. The bounds changed the mean by {added:+.1e} and {-removed:+.1e} g/kg."
    )


def _fill_negatives(values: Floats) -> Floats:
    """Raise negative members to 0, and scale the others to keep the mean, unless that is negative."""
    positive = np.maximum(values, 0)
    wanted, have = np.maximum(member_mean(values), 0), member_mean(positive)
    return positive * np.divide(wanted, have, out=np.zeros_like(have), where=have > 0)
