"""DART's names for observation types, such as RADIOSONDE_TEMPERATURE, as a platform and a variable."""

import re

_PLATFORMS = {
    "RADIOSONDE": "sonde", "DROPSONDE": "sonde", "PILOT": "pilot", "PROFILER": "profiler", "VADWND": "profiler",
    "AIRCRAFT": "aircraft", "ACARS": "aircraft", "AIREP": "aircraft", "AMDAR": "aircraft", "SAT": "amv",
    "CIMMS_AMV": "amv", "LAND_SFC": "synop", "SYNOP": "synop", "MESONET": "synop", "METAR": "metar",
    "MARINE_SFC": "ship", "SHIP": "ship", "BUOY": "buoy", "QKSWND": "scatterometer", "GPS": "gpspw",
    "GPSRO": "gpsro", "DOPPLER": "radar", "RADAR": "radar",
}  # fmt: skip
_VARIABLES = {
    r"U_WIND_COMPONENT|U_10_METER_WIND|U_WIND_10M": "u",
    r"V_WIND_COMPONENT|V_10_METER_WIND|V_WIND_10M": "v",
    r"TEMPERATURE": "t",
    r"SPECIFIC_HUMIDITY": "q",
    r"RELATIVE_HUMIDITY": "rh",
    r"DEWPOINT": "dewpoint",
    r"SURFACE_PRESSURE|(?<=SFC_)PRESSURE": "ps",
    r"(SURFACE_)?ALTIMETER": "altimeter",
    r"GEOPOTENTIAL_HGT": "z",
    r"(TOTAL_)?PRECIPITABLE_WATER": "tpw",
    r"REFRACTIVITY": "refractivity",
    r"RADIAL_VELOCITY": "radial_velocity",
    r"(CLEARAIR_)?REFLECTIVITY": "reflectivity",
}
_RETRIEVALS = ("AIRS", "ATOV", "AQUA", "TERRA", "AMSR", "MODIS", "BOGUS")
_AT_SCREEN_HEIGHT = r"(_2_METER|_2M)?"


def interpret_type(name: str) -> tuple[str, str, float]:
    """Return the platform, the variable and the factor to SI of a DART type.

    Any other type keeps its name, in lower case, as variable.
    """
    if name == "RAW_STATE_VARIABLE":
        return "unknown", "x", 1
    for prefix in (*_PLATFORMS, *_RETRIEVALS, ""):
        for pattern, variable in _VARIABLES.items():
            if re.fullmatch(rf"{prefix}{'_' * bool(prefix)}(?:{pattern}){_AT_SCREEN_HEIGHT}", name):
                unnamed = "synop" if name.endswith(("_2M", "_10M", "_2_METER")) else "unknown"
                in_centimetres = "TOTAL_PRECIPITABLE" in name
                factor = 100 if variable == "altimeter" else 10 if in_centimetres else 1
                return _PLATFORMS.get(prefix, prefix.lower() or unnamed), variable, factor
    return "unknown", name.lower(), 1


def _make_type_names(prefix: str, *variables: str) -> dict[str, str]:
    endings = {
        "u": "U_WIND_COMPONENT", "v": "V_WIND_COMPONENT", "t": "TEMPERATURE", "q": "SPECIFIC_HUMIDITY",
        "rh": "RELATIVE_HUMIDITY", "z": "GEOPOTENTIAL_HGT", "dewpoint": "DEWPOINT",
        "ps": "PRESSURE" if prefix.endswith("SFC") else "SURFACE_PRESSURE",
    }  # fmt: skip
    return {variable: f"{prefix}_{endings[variable]}" for variable in variables}


_MOIST = ("u", "v", "t", "q", "rh", "dewpoint")

# The types that DART defines and that need no more than the table holds: platform -> variable -> name.
WRITABLE = {
    "sonde": _make_type_names("RADIOSONDE", *_MOIST, "z", "ps"),
    "pilot": _make_type_names("PILOT", "u", "v", "t"),
    "profiler": _make_type_names("PROFILER", "u", "v"),
    "aircraft": _make_type_names("AIRCRAFT", *_MOIST),
    "amv": _make_type_names("SAT", "u", "v"),
    "synop": _make_type_names("LAND_SFC", *_MOIST, "ps"),
    "ship": _make_type_names("MARINE_SFC", *_MOIST, "ps"),
    "buoy": _make_type_names("MARINE_SFC", *_MOIST) | _make_type_names("BUOY", "u", "v", "t", "ps"),
    "metar": {
        "u": "METAR_U_10_METER_WIND",
        "v": "METAR_V_10_METER_WIND",
        "ps": "METAR_SURFACE_PRESSURE",
        **{
            variable: f"{name}_2_METER"
            for variable, name in _make_type_names("METAR", "t", "q", "rh", "dewpoint").items()
        },
    },
    "scatterometer": _make_type_names("QKSWND", "u", "v"),
    "airs": _make_type_names("AIRS", "t", "q", "rh"),
    "gpspw": {"tpw": "GPS_PRECIPITABLE_WATER"},
    "radar": {"reflectivity": "RADAR_REFLECTIVITY"},
}
