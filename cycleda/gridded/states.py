"""A model's state made from another model's fields."""

from datetime import datetime

import numpy as np
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError, warn
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY, LAPSE_RATE
from cycleda.gridded.horizontal import regrid
from cycleda.gridded.opening import as_utc
from cycleda.gridded.pieces import SIGMA
from cycleda.gridded.vertical import Soundings, compute_level_pressure, vertical_dimension
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES
from cycleda.grids.levels import Levels

MAX_TOP_PRESSURE = 30000.0  # Pa: the levels must reach this high,
MIN_BOTTOM_SIGMA = 0.7  # and down to this share of the model's surface pressure
_EXPONENT = DRY_GAS_CONSTANT * LAPSE_RATE / GRAVITY  # T is proportional to p to this power at the standard lapse rate
_STRATOSPHERIC_Q = 3e-6
_HYDROSTATIC_STEPS = 8


def model_state(
    fields: xr.Dataset,
    like: xr.Dataset,
    time: datetime | str | None = None,
    member: int | None = None,
    source: str = "The input",
) -> xr.Dataset:
    """Interpolate another model's fields to a state of ours.

    The surface pressure follows from d ln p / dz = -g / (R T_v), integrated to the model's orography from a known
    point. Wind, temperature and relative humidity are then interpolated in ln p. Below the lowest level temperature
    follows the standard lapse rate, and the others are constant. Above the top, with a warning, wind is constant,
    temperature runs parallel to the standard atmosphere's, and q falls as p^3 to a stratospheric value.

    Args:
        fields: As `open_fields` gives them.
        like: Any state of the model. Only its coordinates and `orography` are used.
        time: The valid time, which may be left out where there is one.
        member: The file's number for the member, likewise.
        source: Names the file in messages.

    Returns:
        u, v, t and q as [level, row, column] and ps as [row, column], in SI units and float32.

    Raises:
        InputError: The fields lack that time, that member or a variable, or do not cover the model's grid and depth.
    """
    chosen = _select_inputs(_select_state(fields, time, member, source), source)
    logarithms = {name: np.log(chosen[name]) for name in ("ps", "p") if name in chosen}  # nearly linear in height
    moved = regrid(chosen.assign(logarithms), like)
    moved = moved.assign({name: np.exp(moved[name]) for name in logarithms})
    grid = grid_of(like)
    sizes = {dim: moved.sizes[dim] for dim in (vertical_dimension(moved), *grid.dims)}
    pressure = compute_level_pressure(moved).set_dims(sizes).values
    given = {name: each.transpose(..., *grid.dims).values.astype(float) for name, each in moved.data_vars.items()}
    humidity = air.relative_humidity(given["q"], given["t"], pressure) if "q" in given else np.minimum(given["rh"], 1)
    column = _Column(Soundings(given["t"], pressure), Soundings(np.maximum(humidity, 0), pressure))
    u, v = Soundings(given["u"], pressure), Soundings(given["v"], pressure)

    ground = like.variables["orography"].transpose(*grid.dims).values
    ps = column.pressure_at(ground, *_find_reference_level(given, pressure, ground))
    levels = Levels.of(like).pressure(ps)
    _require_coverage({"u": u, "v": v, "t": column.t, "humidity": column.rh}, ps, levels.min(axis=0), source)
    formulas = {"u": u.at, "v": v.at, "t": column.temperature, "q": column.humidity}
    state = {name: np.stack(list(map(formula, levels))) for name, formula in formulas.items()} | {"ps": ps}
    dims = (SIGMA, *grid.dims)
    kept = (SIGMA, "level_a", "level_b", "latitude", "longitude", "orography")
    coordinates = {name: like.variables[name] for name in kept if name in like.variables}
    return xr.Dataset(
        {name: (dims[-x.ndim :], x.astype(np.float32), ATTRIBUTES[name]) for name, x in state.items()}, coordinates
    )


def _select_state(fields: xr.Dataset, time: datetime | str | None, member: int | None, source: str) -> xr.Dataset:
    for dim, label in (("time", None if time is None else np.datetime64(as_utc(time))), ("member", member)):
        if dim not in fields.dims and (label is None or dim not in fields.coords):
            if label is not None:
                raise InputError(f"{source} has no {dim}s to choose from. Leave out the {dim}.")
            continue
        labels = np.atleast_1d(fields[dim].values)
        found = np.arange(len(labels)) if label is None else np.flatnonzero(labels == label)
        if len(found) != 1:
            first, last, asked = (
                np.datetime_as_string(each, "m") if isinstance(each, np.datetime64) else each
                for each in (labels[0], labels[-1], label)
            )
            cause = f"has several {dim}s" if label is None else f"lacks {dim} {asked}"
            raise InputError(f"{source} {cause}. Choose one of its {len(labels)}, from {first} to {last}.")
        fields = fields.isel({dim: found[0]}, missing_dims="ignore")
    return fields


def _select_inputs(fields: xr.Dataset, source: str) -> xr.Dataset:
    """Only what the state is made from. A variable that the file holds at other times alone counts as absent."""
    fields = fields.reset_coords([name for name in ("orography",) if name in fields.coords])

    def present(name: str) -> bool:
        slabs = np.ndindex(fields[name].shape[:-2]) if name in fields else ()
        return any(np.isfinite(fields.variables[name][index].values).any() for index in slabs)

    def first_present(*choices: tuple[str, ...]) -> tuple[str, ...]:
        return next((names for names in choices if all(map(present, names))), ())

    needs = {name: first_present((name,)) for name in ("u", "v", "t")}
    needs["q or rh"] = first_present(("q",), ("rh",))
    needs["ps with orography, or z, or mslp"] = first_present(("ps", "orography"), ("z",), ("mslp",))
    if absent := [words for words, names in needs.items() if not names]:
        raise InputError(f"{source} lacks {'; '.join(absent)}. A model's state needs them: add the file that has them.")
    try:
        compute_level_pressure(fields)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    levels = [name for name in (("ps",) if SIGMA in fields.dims else ("p",)) if name in fields]
    return fields[list(dict.fromkeys([*(name for names in needs.values() for name in names), *levels]))]


def _find_reference_level(given: dict[object, Floats], pressure: Floats, ground: Floats) -> tuple[Floats, Floats]:
    """A height and its pressure: the file's own ground, or else its level nearest to the model's, or else the sea."""
    if "orography" in given:
        return given["orography"], given["ps"]
    if "z" in given:
        nearest = np.nan_to_num(np.abs(given["z"] - ground), nan=np.inf).argmin(axis=0)[None]
        return np.take_along_axis(given["z"], nearest, 0)[0], np.take_along_axis(pressure, nearest, 0)[0]
    return 0 * ground, given["mslp"]


def _require_coverage(profiles: dict[str, Soundings], ps: Floats, model_top: Floats, source: str) -> None:
    if empty := np.isnan(ps + sum(each.top for each in profiles.values())).sum():
        raise InputError(
            f"{source} has no values at {empty:,} of the model's {ps.size:,} columns. "
            "Give fields that cover its whole grid."
        )
    for name, each in profiles.items():
        if (name != "humidity" and each.top.max() > MAX_TOP_PRESSURE * 1.001) or (
            each.bottom < MIN_BOTTOM_SIGMA * ps
        ).any():
            raise InputError(
                f"{source} has {name} only from {each.bottom.min() / 100:.0f} to {each.top.max() / 100:.0f} hPa. "
                f"Give levels from 850 hPa or lower up to {MAX_TOP_PRESSURE / 100:.0f} hPa or higher."
            )
    short = [
        f"{name} at {each.top.max() / 100:.0f} hPa"
        for name, each in profiles.items()
        if (each.top > 1.001 * model_top).any()
    ]
    if short:
        message = f"{source} ends below the model's top of {model_top.min() / 100:.0f} hPa ({', '.join(short)})."
        warn(f"{message} The rest is extrapolated.")


class _Column:
    """Temperature and humidity at any pressure."""

    def __init__(self, t: Soundings, rh: Soundings) -> None:
        self.t, self.rh = t, rh

    def temperature(self, p: Floats) -> Floats:
        above = _standard_temperature(np.minimum(p, self.t.top)) - _standard_temperature(self.t.top)
        return self.t.at(p) * np.maximum(p / self.t.bottom, 1) ** _EXPONENT + above

    def humidity(self, p: Floats) -> Floats:
        held = np.maximum(p, self.rh.top)
        q = air.specific_humidity(self.rh.at(held) * air.saturation_vapour_pressure(self.temperature(held)), held)
        return np.maximum(q * (p / held) ** 3, np.minimum(q, _STRATOSPHERIC_Q))

    def pressure_at(self, height: Floats, known_height: Floats, known_pressure: Floats) -> Floats:
        """The hydrostatic equation, by the midpoint rule."""

        def ratio(p: Floats, rise: Floats) -> Floats:
            return np.exp(
                -GRAVITY * rise / (DRY_GAS_CONSTANT * air.virtual_temperature(self.temperature(p), self.humidity(p)))
            )

        p, step = known_pressure, (height - known_height) / _HYDROSTATIC_STEPS
        for _ in range(_HYDROSTATIC_STEPS):
            p = p * ratio(p * ratio(p, step / 2), step)
        return p


def _standard_temperature(p: Floats) -> Floats:
    return np.maximum(216.65, 288.15 * (p / 101325) ** _EXPONENT)
