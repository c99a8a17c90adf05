"""AMSU-A, MHS and ATMS. The errors of AMSU-A 4 to 13 are GSI's, and ATMS has the same at the same frequencies."""

from cycleda.observations.satellite.microwave import MicrowaveChannel as Channel
from cycleda.observations.satellite.microwave import MicrowaveSensor

_SURFACE, _F0, _VAPOUR = 1000, 57.290344, 183.31

# Each row is a channel and its error in K.
_WINDOWS = [(Channel(23.8, (), 270, "V", _SURFACE), 3.0), (Channel(31.4, (), 180, "V", _SURFACE), 3.0)]
_UPPER_AIR = [
    (Channel(55.5, (), 330, "H", 160), 0.25),
    (Channel(_F0, (), 330, "H", 79), 0.25),
    (Channel(_F0, (0.217,), 78, "H", 45), 0.35),
    (Channel(_F0, (0.3222, 0.048), 36, "H", 22), 0.4),
    (Channel(_F0, (0.3222, 0.022), 16, "H", 10), 0.55),
    (Channel(_F0, (0.3222, 0.010), 8, "H", 4.5), 0.8),
    (Channel(_F0, (0.3222, 0.0045), 3, "H", 2.4), 1.4),
]
_MIDDLE_AIR = [(Channel(53.596, (0.115,), 170, "H", 575), 0.3), (Channel(54.4, (), 400, "H", 350), 0.23)]
_AMSUA = [
    *_WINDOWS,
    (Channel(50.3, (), 180, "V", _SURFACE), 2.0),
    (Channel(52.8, (), 400, "V", 880), 0.55),
    *_MIDDLE_AIR,
    (Channel(54.94, (), 400, "V", 235), 0.23),
    *_UPPER_AIR,
    (Channel(89.0, (), 2000, "V", _SURFACE), 4.0),
]
_MHS = [
    (Channel(89.0, (), 2800, "V", _SURFACE), 4.0),
    (Channel(157.0, (), 2800, "V", 895), 4.0),
    (Channel(183.311, (1,), 500, "H", 425), 2.0),
    (Channel(183.311, (3,), 1000, "H", 600), 2.0),
    (Channel(190.311, (), 2200, "V", 730), 2.0),
]
_ATMS = [
    *_WINDOWS,
    (Channel(50.3, (), 180, "H", _SURFACE), 2.0),
    (Channel(51.76, (), 400, "H", _SURFACE), 1.5),
    (Channel(52.8, (), 400, "H", 880), 0.55),
    *_MIDDLE_AIR,
    (Channel(54.94, (), 400, "H", 235), 0.23),
    *_UPPER_AIR,
    (Channel(88.2, (), 2000, "V", _SURFACE), 4.0),
    (Channel(165.5, (), 3000, "H", 875), 4.0),
    (Channel(_VAPOUR, (7,), 2000, "H", 730), 2.0),
    (Channel(_VAPOUR, (4.5,), 2000, "H", 670), 2.0),
    (Channel(_VAPOUR, (3,), 1000, "H", 600), 2.0),
    (Channel(_VAPOUR, (1.8,), 1000, "H", 480), 2.0),
    (Channel(_VAPOUR, (1,), 500, "H", 430), 2.0),
]


def _build_sensor(
    code: int,
    rows: list[tuple[Channel, float]],
    used: range | tuple[int, ...],
    passive: range,
    scan: tuple[int, int, float],
) -> MicrowaveSensor:
    channels, errors = (dict(enumerate(column, 1)) for column in zip(*rows, strict=True))
    return MicrowaveSensor(code, errors, tuple(used), tuple(passive), *scan, channels)


AMSUA = _build_sensor(570, _AMSUA, used=range(5, 12), passive=range(12, 15), scan=(30, 3, 48.33))
MHS = _build_sensor(203, _MHS, used=range(3, 6), passive=range(0), scan=(90, 8, 49.44))
ATMS = _build_sensor(621, _ATMS, used=(*range(6, 13), *range(18, 23)), passive=range(13, 16), scan=(96, 8, 52.725))
