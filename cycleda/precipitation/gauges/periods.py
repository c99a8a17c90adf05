"""Adding up amounts over hours or minutes to the totals of days."""

import numpy as np
import pandas as pd

from cycleda.base.accounting import Ledger
from cycleda.observations.table import OK

_DAY = 24 * 60
_EPOCH = np.datetime64(0, "s")
_MINUTE = np.timedelta64(60, "s")


def sum_to_days(reports: pd.DataFrame, day_ends: pd.Series, name: str) -> pd.DataFrame:
    """Replace each station's amounts over less than a day by the totals of the days that they cover wholly.

    Amounts over an hour or more are moved to the nearest hour, since airports report some minutes before it. A day is
    made of amounts of one length: the longest that are all there, and if possible with none rejected. A day without
    such a set keeps the 24 h total that ends nearest to it, if the station has one.

    Args:
        reports: Rows of station, latitude, longitude, end in UTC, period in hours, value in mm and flag.
        day_ends: For each row, the hours after 00 UTC at which its station's day ends.
        name: The source, for the note on what is left out.

    Returns:
        The same columns without the period. A total takes the flag of any rejected amount in it.
    """
    is_short = reports["period"] != 24
    if not is_short.any():
        return reports.drop(columns="period")
    mixed = reports["station"].isin(reports["station"][is_short].unique())
    parts, shift = reports[mixed], (day_ends[mixed] * 60).round()
    length, since = (parts["period"] * 60).round(), (parts["end"].to_numpy() - _EPOCH) / _MINUTE - shift
    slot = since.where(length < 60, np.floor(since / 60 + 0.5) * 60)
    parts = parts.assign(length=length, slot=slot, day=np.ceil(slot / _DAY), off=(since - slot).abs(), shift=shift)
    fitting = parts[(length > 0) & (_DAY % length == 0) & (slot % length == 0)]
    fitting = fitting.sort_values("off", kind="stable").drop_duplicates(["station", "length", "slot"])
    days = fitting.assign(fault=fitting["flag"].where(fitting["flag"] != OK)).groupby(["station", "day", "length"])
    firsts = {column: (column, "first") for column in ("latitude", "longitude", "shift", "fault")}
    totals = days.agg(value=("value", "sum"), parts=("value", "size"), **firsts).reset_index()
    totals = totals.assign(is_sound=totals["fault"].isna())[totals["parts"] * totals["length"] == _DAY]
    totals = totals.sort_values(["is_sound", "length"], ascending=False).drop_duplicates(["station", "day"])
    ends = _EPOCH + (totals["day"] * _DAY + totals["shift"]).to_numpy(np.int64) * _MINUTE
    totals = totals.assign(end=ends, value=totals["value"].round(6), flag=totals["fault"].fillna(OK))

    whole = parts[length == _DAY].assign(
        day=np.floor(since / _DAY + 0.5), off=((since + _DAY / 2) % _DAY - _DAY / 2).abs()
    )
    whole = whole[whole["slot"].notna()].sort_values("off", kind="stable").drop_duplicates(["station", "day"])
    whole = whole[~_index_days(whole).isin(_index_days(totals))]

    ledger = Ledger(name, "amounts of stations that report more than daily", len(parts))
    summed = fitting.merge(totals[["station", "day", "length"]])
    is_covered = _index_days(parts).isin(_index_days(totals)) & ~parts.index.isin(whole.index)
    ledger.leave_out("in days that other amounts cover", is_covered.sum() - len(summed))
    ledger.leave_out("in days that are not wholly covered", (~is_covered).sum() - len(whole))
    ledger.close(int(totals["parts"].sum()) + len(whole))
    columns = reports.columns.drop("period")
    return pd.concat([table[columns] for table in (reports[~mixed], totals, whole)], ignore_index=True)


def _index_days(table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(table[["station", "day"]])
