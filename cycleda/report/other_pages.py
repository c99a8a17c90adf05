"""The pages of `cycleda compare` and `cycleda verify`."""

from pathlib import Path

import pandas as pd

from cycleda.report import comparison_figures, figures
from cycleda.report.cards import REFERENCES
from cycleda.report.comparison import Comparison
from cycleda.report.document import Document
from cycleda.report.page import INTERVALS
from cycleda.report.style import styled
from cycleda.verification.summary import in_customary_units, widened

_MAX_GROUPS = 6  # of precipitation that get figures


def write_comparison(comparison: Comparison, folder: Path) -> Path:
    reference, *others = comparison.names
    page, rows = Document(folder, f"{', '.join(others)} against {reference}"), comparison.overall()
    page.text(comparison.describe())
    with styled():
        page.section("Scorecard")
        for number, (run, own) in enumerate(
            rows[rows["score"].isin(("rmse", "crps_fair"))].groupby("run", sort=False), 1
        ):
            caption = (
                f"{run}: the change of RMSE and fair CRPS from {reference} in per cent, against "
                f"{REFERENCES[own['against'].iloc[0]]}. ▼ is significantly better, and ▲ worse."
            )
            page.figure(f"scorecard-{number}", comparison_figures.scorecard(own), caption)
        for number, (title, table) in enumerate(comparison.summaries().items(), 1):
            page.table(f"summary-{number}", table, folded=title)
        aloft = rows[rows["level_hpa"].notna() & (rows["source"] == "background")]
        if len(aloft):
            page.section("Profiles")
            caption = f"The background's RMSE relative to {reference}, and its spread over its RMSE. {INTERVALS}"
            page.figure("profiles", comparison_figures.changed_profiles(aloft, reference), caption)
        if len(comparison.sections):
            _add_sections(page, comparison)
    _add_precipitation(page, comparison.differences.query("variable == 'precip'"))
    page.data("differences", comparison.differences)
    page.data("sections", comparison.sections)
    return page.save()


def _add_sections(page: Document, comparison: Comparison) -> None:
    page.section("Zonal means")
    (reference, base), *others = comparison.sections.groupby("run", sort=False)
    caption = f"{reference}: the zonal-mean spread of the background, and the error of its mean."
    page.figure("sections", comparison_figures.zonal_sections(base), caption)
    for number, (run, own) in enumerate(others, 1):
        caption = f"{run} minus {reference}: the background's zonal-mean spread and error. Red is larger."
        page.figure(f"sections-{number}", comparison_figures.zonal_sections(own, base), caption)


def _add_precipitation(page: Document, rain: pd.DataFrame) -> None:
    rows = rain[rain["score"].isin(("ets", "fss", "brier_skill")) & rain["difference"].notna()]
    if rows.empty:
        return
    page.section("Precipitation")
    page.text("Changes from the reference, by threshold in mm and neighbourhood in grid points. Higher is better.")
    cells = rows["difference"].map("{:+.3f}".format) + " " + rows["verdict"]
    first = rows["lead_hours"] == rows.groupby("source")["lead_hours"].transform("min")
    table = rows.assign(value=cells)[["run", "source", "lead_hours", "against", "threshold", "width", "score", "value"]]
    page.table("precipitation", widened(table[first]).fillna(""), folded="At the shortest leads")
    page.table("precipitation-later", widened(table[~first]).fillna(""), folded="At longer leads")


def write_verification(tables: dict[str, pd.DataFrame], folder: Path) -> Path:
    page, scores = Document(folder, "Verification"), in_customary_units(tables["scores"])
    page.section("Amounts")
    amounts = scores[scores["threshold"].isna()]
    aloft = amounts["level_hpa"].notna() & (amounts["level_hpa"].nunique() > 1)
    page.table("amounts", widened(amounts[~aloft]))
    page.table("levels", widened(amounts[aloft]), folded="On each level")
    main = scores[scores["source"].isin(("forecast", "reference")) & (scores["region"] == "")]
    with styled():
        if "time" not in scores:
            _add_profiles(page, main[main["level_hpa"].notna() & (main["source"] == "forecast")])
            _add_events(page, main[main["threshold"].notna() & (main["score"] != "kendall_tau")])
        if "ranks" in tables:
            page.section("Ensemble")
            for number, (against, rows) in enumerate(tables["ranks"].query("region == ''").groupby("against"), 1):
                page.figure(
                    f"ranks-{number}",
                    figures.rank_histograms(rows),
                    f"Rank histograms against {against} values. Ties are shared out.",
                )
        if "spectra" in tables:
            page.section("Spectra")
            page.figure(
                "spectra",
                figures.spectra(tables["spectra"]),
                "Kinetic-energy spectra by DCT, averaged over levels and times.",
            )
    for name, table in tables.items():
        page.data(name, table)
    return page.save()


def _add_profiles(page: Document, rows: pd.DataFrame) -> None:
    rows = rows[rows.groupby(["against", "variable"])["level_hpa"].transform("nunique") > 1]
    lead = rows["lead_hours"].fillna(-1)
    for number, (against, own) in enumerate(
        rows[lead == lead.groupby(rows["against"]).transform("max")].groupby("against"), 1
    ):
        at = "" if pd.isna(hours := own["lead_hours"].iloc[0]) else f" at the longest lead, {hours:g} h"
        page.figure(f"profiles-{number}", figures.profiles(own), f"Profiles against {against} values{at}.")


def _add_events(page: Document, rows: pd.DataFrame) -> None:
    if rows.empty:
        return
    page.section("Precipitation")
    lead = rows["lead_hours"].map(lambda hours: "" if pd.isna(hours) else f", {hours:g} h")
    groups = rows.assign(line=rows["source"] + lead).groupby(["against", "period_hours"], dropna=False)
    for number, ((against, hours), own) in enumerate(list(groups)[:_MAX_GROUPS], 1):
        what = f"{'monthly' if pd.isna(hours) else f'{hours:g} h'} totals against {against} values"
        page.figure(f"events-{number}", figures.event_scores(own[own["width"].isna()]), f"Scores of {what}.")
        if len(near := own[own["width"].notna()]):
            page.figure(
                f"neighbourhoods-{number}", figures.neighbourhood_scores(near), f"Neighbourhood scores of {what}."
            )
    page.table("events", widened(rows[rows["width"].isna()]), folded="Scores at each threshold")
