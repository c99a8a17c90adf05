"""NCEP's report types and quality marks, which PrepBUFR and IODA files share."""

import numpy as np
from numpy.typing import NDArray

FIRST_REJECTED_MARK = 4
WIND_SPEED_ONLY = 283  # SSM/I: the direction of its components is a placeholder

# Mass reports are 1xx and wind reports 2xx. Aircraft profile files use 3xx to 5xx for level flight, ascent and descent.
_TYPES = {
    "sonde": [120, 121, 122, 132, 182, 220, 222, 232],
    "pilot": [221],
    "profiler": [126, 223, 224, 227, 228, 229],
    "aircraft": [100 * kind + last for kind in range(1, 6) for last in (30, 31, 33, 34, 35, 36, 37, 38, 39)],
    "amv": range(240, 261),
    "synop": [181, 183, 188, 192, 195, 281, 284, 288, 292, 295],
    "metar": [187, 193, 287, 293],
    "ship": [180, 194, 280, 294],
    "buoy": [282],
    "scatterometer": [283, 285, 286, 289, 290],
    "gpspw": [153],
    "retrieval": [150, 151, 152, 154, *range(156, 180)],
    "bogus": [111, 112, 190, 191, 210],
}
_PLATFORM_OF_TYPE = np.full(1000, "unknown", dtype=object)
for _platform, _types in _TYPES.items():
    _PLATFORM_OF_TYPE[list(_types)] = _platform

# Types such as 180 and 183 mix platforms, which the type in the data dump (T29) tells apart.
_DUMP_TYPES = {"ship": [521, 522, 523], "buoy": [531, 532, 561, 562, 563, 564], "metar": [512]}
_MIXED_TYPES = [180, 183, 194, 280, 284, 294]


def name_platforms(report_type: NDArray[np.float64], dump_type: NDArray[np.float64]) -> NDArray[np.object_]:
    """Return each report's platform, or "unknown", from its report type (TYP) and its dump type (T29)."""
    known = (report_type >= 0) & (report_type < len(_PLATFORM_OF_TYPE))
    names = _PLATFORM_OF_TYPE[np.where(known, report_type, 0).astype(int)]
    mixed = np.isin(report_type, _MIXED_TYPES)
    for name, dump_types in _DUMP_TYPES.items():
        names[mixed & np.isin(dump_type, dump_types)] = name
    return names
