"""Numbers that stand for a missing value in a file that does not declare them, such as -999 K."""

import numpy as np

from cycleda.base.errors import warn
from cycleda.base.units import Conversion
from cycleda.grids.base import Floats

_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 32766, 32767, 32768, 65535, 99999, 999999])
_MIN_HUGE = 9e6  # from here on every number is a code, as GrADS's -9.99e8 and wgrib2's 9.999e20 are

# Beyond these values in SI units, a number that looks like a code is one.
_POSSIBLE = {
    **dict.fromkeys(("u", "v", "w", "omega"), (-400.0, 400.0)),
    **dict.fromkeys(("u10", "v10"), (-95.0, 95.0)),
    **dict.fromkeys(("t2m", "td2m", "tskin", "sst"), (175.0, 370.0)),
    **dict.fromkeys(("q", "q2m"), (-0.05, 0.09)),
    **dict.fromkeys(("rh", "rh2m", "land"), (-0.5, 5.0)),
    **dict.fromkeys(("ps", "mslp"), (2e4, 1.3e5)),
    "t": (100.0, 400.0),
    "z": (-2000.0, 9e5),
    "p": (0.0, 1.3e5),
    "tpw": (-50.0, 500.0),
    "orography": (-990.0, 9000.0),
    "precip": (-np.inf, 900.0),
    "precip_rate": (-np.inf, 0.01),
}
_MAX_RAIN_CODE = -0.99  # -1, as packing may have moved it


def mask_codes(values: Floats, name: str, conversion: Conversion, source: str) -> Floats:
    """Put NaN for the usual codes of a missing value, with a warning, where the quantity cannot have such a value.

    Precipitation of -1 or less is a code too, as -3 is for no radar coverage. That is usual, and gets no warning.

    Args:
        values: In the file's units. They are not changed.
        name: The quantity, as `open_fields` names it.
        conversion: From those units to SI.
        source: What the warning calls the variable.
    """
    low, high = ((limit - conversion[1]) / conversion[0] for limit in _POSSIBLE[name])
    least, greatest = find_extremes(values)
    if name.startswith("precip") and least < _MAX_RAIN_CODE:
        values = np.where(values < _MAX_RAIN_CODE, np.nan, values)
    if least < low or greatest > high:
        found = np.unique(values[(values < low) | (values > high)])
        is_listed = np.isclose(np.abs(found)[:, None], _CODES, rtol=2e-7, atol=0).any(axis=1)
        if len(codes := found[is_listed | (np.abs(found) >= _MIN_HUGE)]):
            warn(
                f"{source} holds {codes[0]:g}, which is no possible value. It is taken as missing. "
                "To confirm that, declare it as _FillValue."
            )
            values = np.where(np.isin(values, codes), np.nan, values)
    return values


def find_extremes(values: Floats) -> tuple[float, float]:
    """Return the least and the greatest value that is not NaN, or infinities in reverse order if there is none."""
    return float(np.fmin.reduce(values, None, initial=np.inf)), float(np.fmax.reduce(values, None, initial=-np.inf))
