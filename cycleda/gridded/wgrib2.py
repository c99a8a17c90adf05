"""The names in the netCDF files of `wgrib2 -netcdf`, which hold a quantity and its level, as in TMP_850mb."""

import re

from cycleda.gridded.cf_axes import VerticalAxis
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE

NAMES = {
    "tmp": "t", "ugrd": "u", "vgrd": "v", "spfh": "q", "rh": "rh", "hgt": "z", "pres": "p", "dpt": "td",
    "vvel": "omega", "dzdt": "w", "prmsl": "mslp", "mslet": "mslp", "mslma": "mslp", "apcp": "precip",
    "prate": "precip_rate", "pwat": "tpw", "land": "land",
}  # fmt: skip
_LEVELS = {"mb": (PRESSURE, 100), "maboveground": ("height", 1), "hybridlevel": (MODEL_LEVEL, 1)}
_NAME = re.compile(rf"([A-Z]+)_(?:(\d+(?:D\d+)?)({'|'.join(_LEVELS)})|(surface|meansealevel|entireatmosphere\w*))")


def parse_name(label: str) -> tuple[str, bool, VerticalAxis] | None:
    """Return a variable's quantity, whether it is at the ground, and its level, or None if the name is not wgrib2's."""
    if not (parts := _NAME.fullmatch(label)) or not (quantity := NAMES.get(parts[1].lower())):
        return None
    if parts[4]:
        quantity = "mslp" if (quantity, parts[4]) == ("p", "meansealevel") else quantity
        return quantity, parts[4] == "surface", VerticalAxis()
    kind, unit = _LEVELS[parts[3]]
    return quantity, False, VerticalAxis(kind, None, (round(float(parts[2].replace("D", ".")) * unit, 6),))
