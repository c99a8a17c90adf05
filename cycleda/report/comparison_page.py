"""The page of `cycleda compare`."""

from pathlib import Path

import pandas as pd

from cycleda.report import comparison_figures
from cycleda.report.cards import REFERENCES
from cycleda.report.comparison import Comparison
from cycleda.report.document import Document
from cycleda.report.score_sections import INTERVAL_CAPTION
from cycleda.report.style import report_style
from cycleda.verification.summary import pivot_scores


def write_comparison(comparison: Comparison, folder: Path) -> Path:
    """Write a comparison's page, figures and data into a folder, and return the page's path."""
    reference, *others = comparison.names
    page, rows = Document(folder, f"{', '.join(others)} against {reference}"), comparison.overall()
    page.text(comparison.describe())
    with report_style():
        page.section("Scorecard")
        changes = rows[rows["score"].isin(("rmse", "crps_fair"))]
        for number, (run, own) in enumerate(changes.groupby("run", sort=False), 1):
            caption = (
                f"{run}: the change of RMSE and fair CRPS from {reference} in per cent, against "
                f"{REFERENCES[own['against'].iloc[0]]}. ▼ is significantly better, and ▲ worse."
            )
            page.figure(f"scorecard-{number}", comparison_figures.plot_scorecard(own), caption)
        for number, (title, table) in enumerate(comparison.summaries().items(), 1):
            page.table(f"summary-{number}", table, folded=title)
        aloft = rows[rows["level_hpa"].notna() & (rows["source"] == "background")]
        if len(aloft):
            page.section("Profiles")
            caption = f"The background's RMSE relative to {reference}, and its spread over its RMSE. {INTERVAL_CAPTION}"
            page.figure("profiles", comparison_figures.plot_change_profiles(aloft, reference), caption)
        if len(comparison.sections):
            _add_zonal_means(page, comparison)
    _add_precipitation(page, comparison.differences.query("variable == 'precip'"))
    page.data("differences", comparison.differences)
    page.data("sections", comparison.sections)
    return page.save()


def _add_zonal_means(page: Document, comparison: Comparison) -> None:
    page.section("Zonal means")
    (reference, base), *others = comparison.sections.groupby("run", sort=False)
    caption = f"{reference}: the zonal-mean spread of the background, and the error of its mean."
    page.figure("sections", comparison_figures.plot_zonal_means(base), caption)
    for number, (run, own) in enumerate(others, 1):
        caption = f"{run} minus {reference}: the background's zonal-mean spread and error. Red is larger."
        page.figure(f"sections-{number}", comparison_figures.plot_zonal_means(own, base), caption)


def _add_precipitation(page: Document, rain: pd.DataFrame) -> None:
    rows = rain[rain["score"].isin(("ets", "fss", "brier_skill")) & rain["difference"].notna()]
    if rows.empty:
        return
    page.section("Precipitation")
    page.text("Changes from the reference, by threshold in mm and neighbourhood in grid points. Higher is better.")
    cells = rows["difference"].map("{:+.3f}".format) + " " + rows["verdict"]
    first = rows["lead_hours"] == rows.groupby("source")["lead_hours"].transform("min")
    table = rows.assign(value=cells)[["run", "source", "lead_hours", "against", "threshold", "width", "score", "value"]]
    page.table("precipitation", pivot_scores(table[first]).fillna(""), folded="At the shortest leads")
    page.table("precipitation-later", pivot_scores(table[~first]).fillna(""), folded="At longer leads")
