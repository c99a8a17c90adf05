"""Who made a report, and when."""

import numpy as np
from numpy.typing import NDArray

from cycleda.observations.readers.wmo_bufr import descriptors as d
from cycleda.observations.readers.wmo_bufr.reports import Reports

_ANTARCTIC = 7  # its digit in a buoy's number, whereas code table 001003 has 0


def identify_stations(reports: Reports) -> NDArray[np.object_]:
    """Name each report's station, or give empty text.

    It is the first there is of: WMO number, call sign, buoy number, WIGOS identifier, name, another
    identifier and satellite. A buoy's number of three digits follows those of its region and sub-area.
    """
    forms = [
        ("{:02d}{:03d}", (d.BLOCK, d.STATION_NUMBER)),
        *(("{}", (code,)) for code in d.CALL_SIGNS),
        *(("{:05d}", (code,)) for code in d.BUOY_NUMBERS),
        ("{}-{}-{}-{}", (*d.WIGOS_NUMBERS, d.WIGOS_LOCAL)),
        *(("{}", (code,)) for code in (*d.STATION_NAMES, *d.OTHER_NAMES)),
        ("{}-{}", d.NATIONAL_NUMBER),
        *(("{}", (code,)) for code in d.OTHER_NUMBERS),
        *([("{}-{}", (d.SATELLITE, d.TRANSMITTER))] if reports.has(d.REFRACTIVITY) else []),
        ("{}", (d.SATELLITE,)),
    ]
    names = np.full(len(reports.values), "", dtype=object)
    for form, codes in forms:
        if not all(map(reports.has, codes)):
            continue
        numbers = np.hstack([_read_number(reports, code) for code in codes])
        wanting = np.flatnonzero((names == "") & np.isfinite(numbers).all(axis=1))
        for index, row in zip(wanting, numbers[wanting].tolist(), strict=True):
            parts = [reports.texts[int(n)] if code in d.TEXTS else int(n) for code, n in zip(codes, row, strict=True)]
            if "" not in parts:
                names[index] = form.format(*parts)
    return names


def _read_number(reports: Reports, code: int) -> NDArray[np.float64]:
    number = reports.whole.get(code)
    if code == d.BUOY_IN_AREA:
        region = reports.whole.get(d.REGION)
        area = 10 * np.where(region == 0, _ANTARCTIC, region) + reports.whole.get(*d.SUB_AREAS)
        return np.where(number < 1000, number + 1000 * np.nan_to_num(area), number)
    return number


def decode_times(reports: Reports) -> NDArray[np.datetime64]:
    """Return the reports' times as [report, 1].

    They are NaT where the date is missing or impossible. Some older encoders leave the century out of the year.
    """
    year, month, day, hour, minute, second = (reports.whole.get(code) for code in d.DATE_AND_TIME)
    year = np.where(year <= 100, year + np.where(year > 40, 1900, 2000), year)
    minute, second = np.nan_to_num(minute), np.nan_to_num(second)
    valid = (year < 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (hour <= 24) & (minute < 60) & (second <= 60)
    months = np.where(valid, 12 * (year - 1970) + month - 1, np.nan).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    dates[dates.astype("M8[M]") != months] = np.datetime64("NaT")
    return dates + np.rint(1000 * (3600 * hour + 60 * minute + second)).astype("m8[ms]")
