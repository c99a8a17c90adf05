"""The page of `cycleda verify`."""

from pathlib import Path

import pandas as pd

from cycleda.report import figures
from cycleda.report.document import Document
from cycleda.report.style import report_style
from cycleda.verification.summary import pivot_scores, to_customary_units

_MAX_GROUPS = 6  # of precipitation that get figures


def write_verification(tables: dict[str, pd.DataFrame], folder: Path) -> Path:
    """Write the page, figures and data of the tables from `verify_files`, and return the page's path."""
    page, scores = Document(folder, "Verification"), to_customary_units(tables["scores"])
    page.section("Amounts")
    amounts = scores[scores["threshold"].isna()]
    aloft = amounts["level_hpa"].notna() & (amounts["level_hpa"].nunique() > 1)
    page.table("amounts", pivot_scores(amounts[~aloft]))
    page.table("levels", pivot_scores(amounts[aloft]), folded="On each level")
    main = scores[scores["source"].isin(("forecast", "reference")) & (scores["region"] == "")]
    with report_style():
        if "time" not in scores:
            _add_profiles(page, main[main["level_hpa"].notna() & (main["source"] == "forecast")])
            _add_events(page, main[main["threshold"].notna() & (main["score"] != "kendall_tau")])
        if "ranks" in tables:
            page.section("Ensemble")
            for number, (against, rows) in enumerate(tables["ranks"].query("region == ''").groupby("against"), 1):
                caption = f"Rank histograms against {against} values. Ties are shared out."
                page.figure(f"ranks-{number}", figures.plot_rank_histograms(rows), caption)
        if "spectra" in tables:
            page.section("Spectra")
            caption = "Kinetic-energy spectra by DCT, averaged over levels and times."
            page.figure("spectra", figures.plot_spectra(tables["spectra"]), caption)
    for name, table in tables.items():
        page.data(name, table)
    return page.save()


def _add_profiles(page: Document, rows: pd.DataFrame) -> None:
    rows = rows[rows.groupby(["against", "variable"])["level_hpa"].transform("nunique") > 1]
    lead = rows["lead_hours"].fillna(-1)
    longest = rows[lead == lead.groupby(rows["against"]).transform("max")]
    for number, (against, own) in enumerate(longest.groupby("against"), 1):
        at = "" if pd.isna(hours := own["lead_hours"].iloc[0]) else f" at the longest lead, {hours:g} h"
        page.figure(f"profiles-{number}", figures.plot_profiles(own), f"Profiles against {against} values{at}.")


def _add_events(page: Document, rows: pd.DataFrame) -> None:
    if rows.empty:
        return
    page.section("Precipitation")
    lead = rows["lead_hours"].map(lambda hours: "" if pd.isna(hours) else f", {hours:g} h")
    groups = rows.assign(line=rows["source"] + lead).groupby(["against", "period_hours"], dropna=False)
    for number, ((against, hours), own) in enumerate(list(groups)[:_MAX_GROUPS], 1):
        what = f"{'monthly' if pd.isna(hours) else f'{hours:g} h'} totals against {against} values"
        page.figure(f"events-{number}", figures.plot_event_scores(own[own["width"].isna()]), f"Scores of {what}.")
        if len(near := own[own["width"].notna()]):
            caption = f"Neighbourhood scores of {what}."
            page.figure(f"neighbourhoods-{number}", figures.plot_neighbourhood_scores(near), caption)
    page.table("events", pivot_scores(rows[rows["width"].isna()]), folded="Scores at each threshold")
