"""The scores and the report of daily precipitation maps."""

import io
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from cycleda.base.errors import warn
from cycleda.base.files import write_atomically
from cycleda.observations.table import OK
from cycleda.precipitation.day import MASKED
from cycleda.precipitation.gauges.reports import format_stations
from cycleda.precipitation.inputs import format_days
from cycleda.precipitation.scores import compute_gains, score_table, station_gains
from cycleda.report.document import data_url, render_template
from cycleda.report.precipitation_maps import plot_day, plot_station_gains
from cycleda.store import provenance
from cycleda.store.precipitation import RECORD, PrecipitationRun

_MAX_REJECTED = 50


@dataclass(frozen=True)
class Results:
    """The path of the gauge maps' report, their cross-validation scores, and the number of totals with each flag."""

    page: Path
    scores: pd.DataFrame
    fates: dict[str, int]


def write_gauge_report(run: PrecipitationRun, days: list[date]) -> Results:
    """Write scores.csv and report/index.html for days that are done, and warn of days without a map.

    The page is left as it is if its settings and feedback have not changed.
    """
    settings, feedback, methods = run.settings, run.feedback(days), run.settings.scored_methods
    used = feedback[feedback["flag"] == OK]
    scores = score_table(used, methods) if methods and len(used) else pd.DataFrame()
    results = Results(run.path / "report" / "index.html", scores, feedback["flag"].value_counts().to_dict())
    if len(masked := feedback["station"][feedback["flag"] == MASKED]):
        warn(f"background: it is masked all around these gauges, which were left out: {format_stations(masked)}.")
    if unmapped := sorted(set(feedback["day"].drop_duplicates().dt.date) - set(used["day"].drop_duplicates().dt.date)):
        warn(f"gauges: all were rejected on {format_days(unmapped)}. They have no map; the report gives the causes.")
    if len(scores):
        write_atomically(run.path / "scores.csv", scores.to_csv(index=False, float_format="%.5g").encode())
    else:
        (run.path / "scores.csv").unlink(missing_ok=True)

    record = (run.path / RECORD).read_text(encoding="utf-8")
    fingerprint = provenance.fingerprint(record, [run.file("feedback", day) for day in days])
    if results.page.exists() and fingerprint.encode() in results.page.read_bytes():
        return results
    compared = len(scores) > 0 and "oi" in methods[1:]
    figures = _day_figures(run, feedback, used)
    if compared:
        stations = station_gains(used, methods[0], "oi")
        figures["Where it beats optimal interpolation"] = plot_station_gains(stations, methods[0])
    rejected = feedback[~feedback["flag"].isin([OK, MASKED, "outside", "duplicate"])]
    page = render_template(
        "precipitation.html.j2",
        fingerprint=fingerprint,
        settings=settings,
        period=[day.date() for day in feedback["day"].iloc[[0, -1]]],
        mapped=used["day"].nunique(),
        scores=scores,
        gains=compute_gains(used, methods[0], "oi") if compared else pd.DataFrame(),
        fates=results.fates,
        rejected=rejected.nlargest(_MAX_REJECTED, "value")[["day", "station", "value", "flag"]].astype({"day": str}),
        figures={title: _png_url(figure) for title, figure in figures.items()},
        record=record,
    )
    write_atomically(results.page, page.encode())
    return results


def _day_figures(run: PrecipitationRun, feedback: pd.DataFrame, used: pd.DataFrame) -> dict[str, Figure]:
    if used.empty:
        return {}
    shown = {used.groupby("day")["value"].mean().idxmax(): "The wettest day", used["day"].max(): "The latest day"}
    figures = {}
    for day, title in shown.items():
        maps = provenance.read(run.file("maps", day.date()))
        figures[f"{title}, {day.date()}"] = plot_day(maps, feedback[feedback["day"] == day])
    return figures


def _png_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return data_url("image/png", picture.getvalue())
