"""The scores and the report of daily precipitation maps."""

import base64
import io
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from cycleda.base.errors import warn
from cycleda.base.files import write_atomically
from cycleda.observations.table import OK
from cycleda.precipitation.day import MASKED
from cycleda.precipitation.gauges.reports import named
from cycleda.precipitation.inputs import format_days
from cycleda.precipitation.scores import by_station, gains, score_table
from cycleda.report.precipitation_maps import day_figure, station_figure
from cycleda.store import provenance
from cycleda.store.precipitation import RECORD, PrecipitationRun

_MAX_REJECTED = 50


@dataclass(frozen=True)
class Results:
    page: Path
    scores: pd.DataFrame
    fates: dict[str, int]


def write_results(run: PrecipitationRun, days: list[date]) -> Results:
    """Write scores.csv and report/index.html for days that are done."""
    settings, feedback, methods = run.settings, run.feedback(days), run.settings.scored_methods
    used = feedback[feedback["flag"] == OK]
    scores = score_table(used, methods) if methods and len(used) else pd.DataFrame()
    results = Results(run.path / "report" / "index.html", scores, feedback["flag"].value_counts().to_dict())
    if len(masked := feedback["station"][feedback["flag"] == MASKED]):
        warn(f"background: it is masked all around these gauges, which were left out: {named(masked)}.")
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
        figures["Where it beats optimal interpolation"] = station_figure(by_station(used, methods[0], "oi"), methods[0])
    rejected = feedback[~feedback["flag"].isin([OK, MASKED, "outside", "duplicate"])]
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = environment.get_template("precipitation.html.j2").render(
        fingerprint=fingerprint,
        settings=settings,
        period=[day.date() for day in feedback["day"].iloc[[0, -1]]],
        mapped=used["day"].nunique(),
        scores=scores,
        gains=gains(used, methods[0], "oi") if compared else pd.DataFrame(),
        fates=results.fates,
        rejected=rejected.nlargest(_MAX_REJECTED, "value")[["day", "station", "value", "flag"]].astype({"day": str}),
        figures={title: _embedded(figure) for title, figure in figures.items()},
        record=record,
    )
    write_atomically(results.page, page.encode())
    return results


def _day_figures(run: PrecipitationRun, feedback: pd.DataFrame, used: pd.DataFrame) -> dict[str, Figure]:
    if used.empty:
        return {}
    shown = {used.groupby("day")["value"].mean().idxmax(): "The wettest day", used["day"].max(): "The latest day"}
    return {
        f"{title}, {day.date()}": day_figure(
            provenance.read(run.file("maps", day.date())), feedback[feedback["day"] == day]
        )
        for day, title in shown.items()
    }


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
