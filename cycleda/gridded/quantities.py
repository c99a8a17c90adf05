"""What cycleda calls the quantities of gridded files, and how their units become SI."""

import re

from cycleda.base.thermodynamics import GRAVITY, ZERO_CELSIUS
from cycleda.grids.fields import ATTRIBUTES as STATE_ATTRIBUTES


def _cf(standard_name: str, units: str, **more: str) -> dict[str, str]:
    return {"standard_name": standard_name, "units": units, **more}


ATTRIBUTES = {name: STATE_ATTRIBUTES[name] for name in ("u", "v", "t", "q")} | {
    "rh": _cf("relative_humidity", "1"),
    "z": _cf("geopotential_height", "m"),
    "p": _cf("air_pressure", "Pa"),
    "w": _cf("upward_air_velocity", "m s-1"),
    "omega": _cf("lagrangian_tendency_of_air_pressure", "Pa s-1"),
    "u10": _cf("eastward_wind", "m s-1", long_name="eastward wind at 10 m"),
    "v10": _cf("northward_wind", "m s-1", long_name="northward wind at 10 m"),
    "t2m": _cf("air_temperature", "K", long_name="temperature at 2 m"),
    "td2m": _cf("dew_point_temperature", "K", long_name="dew point at 2 m"),
    "q2m": _cf("specific_humidity", "kg kg-1", long_name="specific humidity at 2 m"),
    "rh2m": _cf("relative_humidity", "1", long_name="relative humidity at 2 m"),
    "ps": STATE_ATTRIBUTES["ps"],
    "mslp": _cf("air_pressure_at_mean_sea_level", "Pa"),
    "tskin": _cf("surface_temperature", "K"),
    "sst": _cf("sea_surface_temperature", "K"),
    "tpw": _cf("atmosphere_mass_content_of_water_vapor", "kg m-2"),
    "precip": STATE_ATTRIBUTES["precip"],
    "precip_rate": _cf("precipitation_flux", "kg m-2 s-1"),
    "orography": STATE_ATTRIBUTES["orography"],
    "land": _cf("land_area_fraction", "1"),
}
ON_LEVELS = ("u", "v", "t", "q", "rh", "z", "p", "w", "omega")
CONSTANT = ("orography", "land")
WINDS = (("u", "v"), ("u10", "v10"))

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

_SPELLINGS = {
    "K": {"k kelvin degk degreesk": 1.0},
    "Pa": {"pa pascal pascals": 1.0, "hpa mb mbar millibar millibars": 100.0, "kpa": 1000.0},
    "m": {"m gpm meter meters metre metres metersmsl": 1.0, "dam": 10.0, "km": 1e3, "m2s-2 m2/s2 j/kg": 1 / GRAVITY},
    "m s-1": {"ms-1 m/s m/sec": 1.0, "kt kts knot knots": 1852 / 3600, "km/h kmh-1": 1 / 3.6},
    "Pa s-1": {"pas-1 pa/s pascal/s": 1.0, "hpas-1 hpa/s": 100.0},
    "kg kg-1": {"kgkg-1 kg/kg 1 g/g gg-1": 1.0, "gkg-1 g/kg grams/kg": 1e-3},
    "1": {"1 0-1 fraction proportion": 1.0, "% percent": 0.01},
    "kg m-2": {"kgm-2 kg/m2 mm": 1.0, "cm": 10.0, "m mofwaterequivalent": 1e3, "in inch inches": 25.4},
    "kg m-2 s-1": {
        "kgm-2s-1 kg/m2/s kg/m2s mm/s mms-1": 1.0,
        "mm/h mm/hr mmh-1 mmhr-1": 1 / 3600,
        "mm/day mm/d mmday-1 mmd-1": 1 / 86400,
    },
}


def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """The scale and the offset that turn one unit into an SI one, if it is known. A geopotential becomes a height."""
    word = re.sub(r"[\s*^._()]", "", given.lower())
    if wanted == "K" and word in (
        "c",
        "°c",
        "degc",
        "celsius",
        "degreec",
        "degreesc",
        "degreecelsius",
        "degreescelsius",
    ):
        return 1.0, ZERO_CELSIUS
    return next(((scale, 0.0) for words, scale in _SPELLINGS[wanted].items() if word in words.split()), None)
