"""What cycleda calls the quantities of gridded files, and how their units become SI."""

import numpy as np

from cycleda.base.thermodynamics import GRAVITY
from cycleda.base.units import Conversion, find_conversion, normalise_unit
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES as STATE_ATTRIBUTES


def _cf_attributes(standard_name: str, units: str, **more: str) -> dict[str, str]:
    return {"standard_name": standard_name, "units": units, **more}


ATTRIBUTES = {name: STATE_ATTRIBUTES[name] for name in ("u", "v", "t", "q")} | {
    "rh": _cf_attributes("relative_humidity", "1"),
    "z": _cf_attributes("geopotential_height", "m"),
    "p": _cf_attributes("air_pressure", "Pa"),
    "w": _cf_attributes("upward_air_velocity", "m s-1"),
    "omega": _cf_attributes("lagrangian_tendency_of_air_pressure", "Pa s-1"),
    "u10": _cf_attributes("eastward_wind", "m s-1", long_name="eastward wind at 10 m"),
    "v10": _cf_attributes("northward_wind", "m s-1", long_name="northward wind at 10 m"),
    "t2m": _cf_attributes("air_temperature", "K", long_name="temperature at 2 m"),
    "td2m": _cf_attributes("dew_point_temperature", "K", long_name="dew point at 2 m"),
    "q2m": _cf_attributes("specific_humidity", "kg kg-1", long_name="specific humidity at 2 m"),
    "rh2m": _cf_attributes("relative_humidity", "1", long_name="relative humidity at 2 m"),
    "ps": STATE_ATTRIBUTES["ps"],
    "mslp": _cf_attributes("air_pressure_at_mean_sea_level", "Pa"),
    "tskin": _cf_attributes("surface_temperature", "K"),
    "sst": _cf_attributes("sea_surface_temperature", "K"),
    "tpw": _cf_attributes("atmosphere_mass_content_of_water_vapor", "kg m-2"),
    "precip": STATE_ATTRIBUTES["precip"],
    "precip_rate": _cf_attributes("precipitation_flux", "kg m-2 s-1"),
    "orography": STATE_ATTRIBUTES["orography"],
    "land": _cf_attributes("land_area_fraction", "1"),
}
ON_LEVELS = ("u", "v", "t", "q", "rh", "z", "p", "w", "omega")
CONSTANT = ("orography", "land")

# What a quantity of the free air is called at a height in metres above the ground.
NEAR_GROUND = {
    2: {"t": "t2m", "td": "td2m", "q": "q2m", "rh": "rh2m"},
    10: {"u": "u10", "v": "v10"},
}
AT_GROUND = {"t": "tskin", "z": "orography", "p": "ps"}

# ecCodes' short names. ECMWF's netCDF files use them too.
SHORT_NAMES = {name: name for name in ("u", "v", "t", "q", "z", "sst", "lnsp")} | {
    "r": "rh", "gh": "z", "pres": "p", "w": "omega", "wz": "w", "dpt": "td",
    "10u": "u10", "10v": "v10", "2t": "t2m", "2d": "td2m", "2sh": "q2m", "2r": "rh2m",
    "sp": "ps", "msl": "mslp", "prmsl": "mslp", "mslet": "mslp", "mslma": "mslp", "skt": "tskin",
    "tcwv": "tpw", "pwat": "tpw", "tp": "precip", "prate": "precip_rate", "tprate": "precip_rate",
    "orog": "orography", "lsm": "land",
}  # fmt: skip

# The kind of quantity, in the table of units, of each of the units in ATTRIBUTES.
_UNIT_KINDS = {
    "K": "temperature", "Pa": "pressure", "m": "length", "m s-1": "speed", "Pa s-1": "pressure tendency",
    "1": "fraction", "kg kg-1": "mass ratio", "kg m-2": "water depth", "kg m-2 s-1": "water flux",
}  # fmt: skip


def mask_rain_codes(values: Floats, millimetre: float) -> Floats:
    """Put NaN, in place, for precipitation of -1 mm or less, which is a code such as -3 for no radar coverage.

    Args:
        values: Amounts or rates.
        millimetre: What 1 mm, or 1 mm a day, is in their units. A code that packing has moved by 1 % still counts.
    """
    values[values < -0.99 * millimetre] = np.nan
    return values


def find_si_conversion(given: str, wanted: str) -> Conversion | None:
    """Return the scale and offset from a file's unit to one of those in ATTRIBUTES, or None if there are none.

    A geopotential becomes a height. As in CF, a mass ratio may have the unit 1.
    """
    if wanted == "m" and (geopotential := find_conversion(given, "geopotential")):
        return geopotential[0] / GRAVITY, 0.0
    is_plain_ratio = wanted == "kg kg-1" and normalise_unit(given) == "1"
    return find_conversion(wanted if is_plain_ratio else given, _UNIT_KINDS[wanted])
