"""The section of a run's report that shows each sounder's departures, bias correction and impact."""

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cycleda.base.times import format_time
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.satellite.bias import CORRECTION, PREDICTORS, decode_coefficients
from cycleda.observations.satellite.rows import PASSIVE, group_channels, is_radiance, read_numbers
from cycleda.observations.table import OK
from cycleda.report import style
from cycleda.report.document import Document
from cycleda.report.run_results import RunResults
from cycleda.store import provenance
from cycleda.store.layout import cycle_folder
from cycleda.store.results import read_tables

POOLED_CYCLES = 8
_MAX_POINTS, _MAX_INSTRUMENTS, _MAX_CURVES = 200, 12, 16
_DEPARTURES = {"raw": "O-B before correction", "corrected": "O-B after correction", "analysis": "O-A"}
_COLOURS = {"raw": style.GREY, "corrected": style.ORANGE, "analysis": style.BLUE}
_CHANNEL = ["instrument", "channel"]


def add_radiances(page: Document, results: RunResults) -> None:
    """Add the departures by channel and scan position, the history of the bias, and each channel's impact."""
    if not results.experiment.observations.radiances:
        return
    folders = {time: cycle_folder(results.run, time) for time, _ in results.records}
    later = [time for time in list(folders)[len(folders) // 2 :] if folders[time].feedback.exists()][-POOLED_CYCLES:]
    parts = [sum_departures(provenance.read_table(folders[time].feedback)) for time in later]
    page.section("Radiances")
    if not (parts := [part for part in parts if len(part)]):
        page.text("No brightness temperature passed its checks in the last cycles. The cycles' logs say why.")
        return
    sums = pd.concat(parts)
    channels, scans = pool_departures(sums, [*_CHANNEL, "role"]), pool_departures(sums, [*_CHANNEL, "scan_position"])
    period = f"{format_time(later[0])} to {format_time(later[-1])}"
    page.text(f"Departures in K of the assimilated and the passive values of {period}.")
    if (impact := _pool_channel_impact(results)) is not None:
        channels = channels.merge(impact, "left", _CHANNEL)
    history = _read_bias_history((time, folder.estimate("bias")) for time, folder in folders.items())
    shown = channels.groupby("instrument")["count"].sum().nlargest(_MAX_INSTRUMENTS).index.sort_values()
    for place, instrument in enumerate(shown, 1):
        own = [table[table["instrument"] == instrument] for table in (channels, scans, history)]
        caption = f"{instrument}: departures by scan position, the constant of the bias, and departures by channel."
        caption += " A negative impact helped." * (impact is not None)
        page.figure(f"radiances-{place}", plot_instrument(*own), caption)
    page.table("radiances", channels, folded="The channels")
    for name, table in (("channels", channels), ("scan", scans), ("bias", history)):
        page.data(f"radiance-{name}", table)


def sum_departures(feedback: pd.DataFrame) -> pd.DataFrame:
    """Count and sum one cycle's departures and their squares, by instrument, channel, role and scan position."""
    table = feedback[is_radiance(feedback) & feedback["flag"].isin((ASSIMILATED, PASSIVE, OK)).to_numpy()]
    parts = []
    for key, rows in group_channels(table):
        own = table.iloc[rows]
        found = {"corrected": own["o_minus_b"], "analysis": own["o_minus_a"]}
        found["raw"] = own["o_minus_b"] + np.nan_to_num(read_numbers(own, CORRECTION))
        terms = pd.DataFrame({"count": 1} | found | {f"{name}_square": one**2 for name, one in found.items()})
        role = PASSIVE if (own["flag"] == PASSIVE).all() else "used"
        sums = terms.groupby(read_numbers(own, "scan_position").astype(int)).sum().rename_axis("scan_position")
        parts.append(sums.reset_index().assign(instrument=key.instrument, channel=key.channel, role=role))
    return pd.concat(parts) if parts else pd.DataFrame()


def pool_departures(sums: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Turn rows of `sum_departures` into the count, and the mean and standard deviation of each kind of departure."""
    total = sums.groupby(by).sum(numeric_only=True)
    pooled = total[["count"]]
    for name in _DEPARTURES:
        mean = total[name] / total["count"]
        deviation = np.sqrt(np.maximum(total[f"{name}_square"] / total["count"] - mean**2, 0))
        pooled = pooled.assign(**{f"{name}_mean": mean, f"{name}_std": deviation})
    return pooled.reset_index()


def plot_instrument(channels: pd.DataFrame, scans: pd.DataFrame, history: pd.DataFrame) -> Figure:
    """Draw one instrument's rows of the three tables that `add_radiances` writes."""
    figure, (raw, corrected, bias, mean, deviation, *impact) = style.make_panels(5 + ("impact" in channels), 3)
    for name, label in _DEPARTURES.items():
        mean.plot(channels["channel"], channels[f"{name}_mean"], "o", color=_COLOURS[name], label=label, markersize=5)
        deviation.plot(channels["channel"], channels[f"{name}_std"], "o", color=_COLOURS[name], markersize=5)
    mean.set(title="mean", xlabel="channel", ylabel="K")
    deviation.set(title="standard deviation", xlabel="channel", ylabel="K", ylim=(0, 1.1 * deviation.get_ylim()[1]))
    curves = sorted(channels.nlargest(_MAX_CURVES, "count")["channel"])
    for place, channel in enumerate(curves):
        dashed, colour = divmod(place, len(style.PALETTE))
        look: dict[str, Any] = {"color": style.PALETTE[colour], "linestyle": "--" if dashed else "-"}
        along, past = scans[scans["channel"] == channel], history[history["channel"] == channel]
        raw.plot(along["scan_position"], along["raw_mean"], label=f"channel {channel}", **look)
        corrected.plot(along["scan_position"], along["corrected_mean"], **look)
        bias.plot(past["cycle"], past["constant"], marker="o" if len(past) < 30 else "", **look)
    for axes, name in ((raw, "raw"), (corrected, "corrected")):
        axes.set(title=f"mean {_DEPARTURES[name]}", xlabel="scan position", ylabel="K")
    corrected.sharey(raw)
    bias.set(title="constant of the bias", ylabel="K")
    if len(history):
        style.format_time_axis(bias)
    for axes in impact:
        colours = np.where(channels["impact"] > 0, style.RED, style.BLUE).tolist()
        axes.bar(channels["channel"], channels["impact"].fillna(0), color=colours)
        axes.set(title="impact in a cycle, by EFSO", xlabel="channel", ylabel="J/kg")
    for axes in (mean, deviation, raw, corrected, *impact):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axes in (mean, raw, corrected, *impact):
        axes.axhline(0, color="0.3", linewidth=0.7)
    style.add_legend(figure, 7)
    return figure


def _pool_channel_impact(results: RunResults) -> pd.DataFrame | None:
    tables = results.late_tables
    if "total" not in tables and "total" in results.full_tables:
        tables = read_tables(results.run, ["total", "channels"], results.records)
    if "channels" not in tables:
        return None
    sums = tables["channels"].rename(columns={"station": "instrument"}).groupby(_CHANNEL)["impact"].sum()
    return (sums / len(tables["total"])).reset_index()


def _read_bias_history(files: Iterable[tuple[datetime, Path]]) -> pd.DataFrame:
    """The coefficients that the cycles left, at no more than about `_MAX_POINTS` of them."""
    stored = [(time, path) for time, path in files if path.exists()]
    rows = [
        (time, key.instrument, key.channel, *values)
        for time, path in stored[:: -(len(stored) // _MAX_POINTS + 1)][::-1]
        for key, values in decode_coefficients(provenance.read_table(path)).items()
    ]
    return pd.DataFrame(rows, columns=["cycle", *_CHANNEL, *PREDICTORS])
