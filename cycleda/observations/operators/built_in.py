"""The built-in kinds of value: each with its operator, unit, fields, bounds and errors by platform.

The errors of u, v, t, rh, ps and tpw follow Table 2 of Yang et al. (2022), and those of radars Choi et al. (2017). The
rest are ours.
"""

from cycleda.observations.operators import conventional, surface
from cycleda.observations.operators.base import ErrorProfile, ObservationOperator
from cycleda.observations.radar import operators as radar
from cycleda.observations.satellite import operator as satellite
from cycleda.observations.table import BEAM, RADAR, SURFACE_PLATFORMS

Errors = dict[str, ErrorProfile]

_SONDE_WIND: ErrorProfile = {
    800: 1.1, 750: 1.3, 700: 1.4, 650: 1.6, 600: 1.8, 550: 2.0, 500: 2.3, 450: 2.5, 400: 2.8, 350: 3.0, 300: 3.3,
    200: 3.3, 150: 3.0, 100: 2.7,
}  # fmt: skip
_PILOT_WIND: ErrorProfile = {
    700: 2.2, 650: 2.4, 600: 2.6, 550: 2.7, 500: 2.8, 450: 2.9, 400: 3.0, 350: 3.1, 300: 3.2, 250: 3.1, 200: 3.0,
    150: 2.8,
}  # fmt: skip
_WIND: Errors = {
    "sonde": _SONDE_WIND, "pilot": _PILOT_WIND, "profiler": _PILOT_WIND, "aircraft": 3.6, "amv": {850: 2.5, 800: 4.5},
    "scatterometer": 2.5, "synop": 1.1, "metar": 1.1, "ship": 1.1, "buoy": 1.4,
}  # fmt: skip
_PRESSURE: Errors = {"synop": 100.0, "metar": 100.0, "ship": 160.0, "buoy": 100.0}


def _errors(upper_air: ErrorProfile, screen: float) -> Errors:
    return {"sonde": upper_air, "aircraft": upper_air} | dict.fromkeys(("synop", "metar", "ship", "buoy"), screen)


def _at_surface(kind: type[ObservationOperator], unit: str, *fields: str) -> dict[str, ObservationOperator]:
    return dict.fromkeys(SURFACE_PLATFORMS, kind(unit, fields, levelless=True))


U, V = (
    conventional.UpperAir(
        "m s-1", (uv,), (-150, 150), _WIND, variants=_at_surface(surface.MastWind, "m s-1", uv, other)
    )
    for uv, other in ("uv", "vu")
)
T = conventional.UpperAir(
    "K", ("t",), (170, 333.15), _errors(1.0, 2.0), variants=_at_surface(surface.ScreenTemperature, "K", "t")
)
QR, QS, QG, _Q_AT_GATES = (
    radar.MixingRatio("kg kg-1", (name,), geometric_height=True, flags=radar.FLAGS) for name in ("qr", "qs", "qg", "q")
)
Q = conventional.UpperAir(
    "kg kg-1", ("q",), (0, 0.05),  # its errors are those of rh, times saturation
    variants=_at_surface(surface.ScreenHumidity, "kg kg-1", "q") | {RADAR: _Q_AT_GATES},
)  # fmt: skip
RH = conventional.RelativeHumidity(
    "1", ("q",), (0, 1.1), _errors({1000: 0.15, 850: 0.10}, 0.10),
    variants=_at_surface(surface.ScreenRelativeHumidity, "1", "q"),
)  # fmt: skip
PS = conventional.StationPressure("Pa", ("ps",), (4.5e4, 1.1e5), _PRESSURE | {"sonde": 100.0}, levelless=True)
MSLP = conventional.SeaLevelPressure("Pa", ("ps",), (8.5e4, 1.1e5), _PRESSURE, levelless=True)
Z = conventional.GeopotentialHeight("m", ("t",), (-1e3, 6e4), {"sonde": {1000: 8.0, 500: 10.0, 300: 15.0, 100: 25.0}})
# The paper's 0.2 mm is WRFDA's 0.2 cm.
TPW = conventional.PrecipitableWater("kg m-2", ("q",), (0, 120), {"gpspw": 2.0}, levelless=True)
REFRACTIVITY = conventional.Refractivity("1e-6", ("q",), (0, 500), geometric_height=True)
RADIAL_VELOCITY = radar.RadialVelocity(
    "m s-1", ("u", "v"), (-150, 150), {RADAR: 2.0}, table_columns=BEAM, geometric_height=True, flags=radar.FLAGS
)
REFLECTIVITY = radar.Reflectivity(
    "dBZ", ("qr",), (-40, 90), {RADAR: 5.0}, geometric_height=True, flags=radar.FLAGS, generic_checks=False
)
BRIGHTNESS_TEMPERATURE = satellite.BRIGHTNESS_TEMPERATURE
X = conventional.ToyVariable("1", ("x",))
