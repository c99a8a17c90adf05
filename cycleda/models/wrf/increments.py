"""Between WRF's own variables and fields. An analysis goes back as an increment, so what it leaves alone stays."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES
from cycleda.grids.surface import with_surface_values
from cycleda.models.wrf.domain import Domain, Native

WATER = {"qc": "QCLOUD", "qr": "QRAIN", "qs": "QSNOW", "qg": "QGRAUP"}

_KAPPA, _VAPOUR_OVER_DRY, _BASE_THETA = 2 / 7, 461.6 / 287, 300.0  # WRF's own


def to_fields(domain: Domain, native: Native, further: Collection[str] = ()) -> xr.Dataset:
    """Convert WRF's variables into a state at the mass points, from the top down, with earth-relative winds.

    Args:
        domain: The constant fields.
        native: WRF's variables by their own names, staggered and from the ground up.
        further: Those of w and the hydrometeors that are wanted beside u, v, t, q and ps.
    """
    air = _Air(domain, native)
    east, north = _rotate_wind(domain, _destagger(native["U"], 2), _destagger(native["V"], 1), 1)
    log_p, slope = np.log(air.p), np.gradient(air.t, axis=0) / np.gradient(np.log(air.p), axis=0)
    t = air.t + slope * (np.log(domain.levels.pressure(air.ps)[::-1]) - log_p)  # the vapour moves a level by 1 or 2 hPa
    values = {"u": east, "v": north, "t": t, "q": air.vapour / (1 + air.vapour)}
    values |= {name: _destagger(native["W"], 0) if name == "w" else native.get(WATER[name], 0 * t) for name in further}
    variables = {name: (("level", "y", "x"), one[::-1]) for name, one in values.items()} | {"ps": (("y", "x"), air.ps)}
    places = {"latitude": "XLAT", "longitude": "XLONG", "orography": "HGT"}
    return xr.Dataset(
        {name: (dims, one.astype(np.float32), ATTRIBUTES[name]) for name, (dims, one) in variables.items()},
        domain.levels.coordinates()
        | {name: (("y", "x"), domain[own], ATTRIBUTES[name]) for name, own in places.items()},
    )


def add_surface_values(domain: Domain, state: xr.Dataset, native: Native) -> xr.Dataset:
    """Give a forecast the 2 m and 10 m values that WRF's surface layer diagnosed, if its variables have them."""
    if not all(name in native for name in ("T2", "Q2", "U10", "V10")) or not (native["T2"] > 0).all():
        return state
    east, north = _rotate_wind(domain, native["U10"], native["V10"], 1)
    return with_surface_values(state, t2m=native["T2"], q2m=native["Q2"] / (1 + native["Q2"]), u10=east, v10=north)


def add_increment(domain: Domain, native: Native, increment: Mapping[str, Floats]) -> dict[str, Floats]:
    """Add an analysis increment to WRF's variables, and keep them hydrostatic.

    Dry mass follows from ps and q, and each layer's thickness from its new density. No water is made negative.

    Args:
        domain: The constant fields.
        native: WRF's variables by their own names, staggered and from the ground up.
        increment: The change of each variable of `to_fields`, in its layout and units.

    Returns:
        The new values of the WRF variables that change.
    """
    step = {name: np.asarray(one[::-1] if one.ndim == 3 else one, float) for name, one in increment.items()}
    old, along = _Air(domain, native), _rotate_wind(domain, step["u"], step["v"], -1)
    q = old.vapour / (1 + old.vapour)
    moister = np.maximum((q + step["q"]) / (1 - q - step["q"]) - q / (1 - q), -np.maximum(old.vapour, 0))
    heavier = domain.dry_mass(old.ps + step["ps"], old.vapour + moister) - domain.dry_mass(old.ps, old.vapour)
    mu, vapour = old.mu + heavier, old.vapour + moister
    p, ps = domain.pressure(mu, vapour)
    theta = old.theta * (1 + step["t"] / old.t) * (old.p / p) ** _KAPPA
    swelling = _thickness(domain, mu, vapour, theta, p) / _thickness(domain, old.mu, old.vapour, old.theta, old.p) - 1
    lifted = np.cumsum(swelling * np.diff(native["PH"] + domain["PHB"], axis=0), axis=0)
    changes = {
        "U": _stagger(along[0], 2),
        "V": _stagger(along[1], 1),
        "PH": np.concatenate([np.zeros_like(lifted[:1]), lifted]),
        "MU": heavier,
        "QVAPOR": moister,
        "T": theta - old.theta,
        "THM": _moist_theta(theta, vapour) - _moist_theta(old.theta, old.vapour)
        if domain.theta_is_moist
        else theta - old.theta,
        "P": p - old.p,
        "PSFC": ps - old.ps,
    }
    if "w" in step:
        changes["W"] = np.pad(_destagger(step["w"], 0), ((1, 1), (0, 0), (0, 0)))
    for name, own in WATER.items():
        if name in step and own in native:
            changes[own] = np.maximum(step[name], -np.maximum(native[own], 0))
    return {name: (native[name] + one).astype(native[name].dtype) for name, one in changes.items() if name in native}


class _Air:
    """Hydrostatic, and from the variables that WRF reads: it ignores the P and PSFC of its input."""

    def __init__(self, domain: Domain, native: Native) -> None:
        self.mu, self.vapour = native["MU"].astype(float), native["QVAPOR"].astype(float)
        self.p, self.ps = domain.pressure(self.mu, self.vapour)
        theta = native[domain.theta].astype(float) + _BASE_THETA
        self.theta = theta / (1 + _VAPOUR_OVER_DRY * self.vapour) if domain.theta_is_moist else theta
        self.t = self.theta * (self.p / 1e5) ** _KAPPA


def _moist_theta(theta: Floats, vapour: Floats) -> Floats:
    return theta * (1 + _VAPOUR_OVER_DRY * vapour)


def _thickness(domain: Domain, mu: Floats, vapour: Floats, theta: Floats, p: Floats) -> Floats:
    """But for a constant: the dry air's specific volume, theta_m p^(-cv / cp), times its mass in the layer."""
    full = domain.dry_pressure(mu, "F")
    mass = domain.dry_pressure(mu, "H") * np.log(full[:-1] / full[1:])
    if domain.attributes.get("HYPSOMETRIC_OPT", 1) == 1:
        mass = full[:-1] - full[1:]
    return _moist_theta(theta, vapour) * p ** (_KAPPA - 1) * mass


def _rotate_wind(domain: Domain, u: Floats, v: Floats, sign: int) -> tuple[Floats, Floats]:
    """From the grid's axes to east and north, or with sign -1, back."""
    cosine, sine = domain["COSALPHA"], sign * domain["SINALPHA"]
    return u * cosine - v * sine, v * cosine + u * sine


def _destagger(values: Floats, axis: int) -> Floats:
    along = np.moveaxis(values.astype(float), axis, 0)
    return np.moveaxis((along[1:] + along[:-1]) / 2, 0, axis)


def _stagger(values: Floats, axis: int) -> Floats:
    """The weights (-1, 5, 5, -1) / 8 make up, to fourth order, for the smoothing of the way back to the centres."""
    padded = np.pad(np.moveaxis(values, axis, 0), ((2, 2), (0, 0), (0, 0)), "reflect", reflect_type="odd")
    return np.moveaxis((5 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 8, 0, axis)
