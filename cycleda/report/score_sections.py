"""The sections of a run's report that show its scores."""

import numpy as np
import pandas as pd

from cycleda.base.times import format_duration, format_time
from cycleda.grids.fields import STATE_BOUNDS
from cycleda.observations.satellite.rows import PLATFORM as SOUNDER
from cycleda.report import figures, run_figures
from cycleda.report.cards import REFERENCES, health_card, skill_card
from cycleda.report.document import Document
from cycleda.report.pooling import monthly_totals, pool_impact, pool_ranks
from cycleda.report.run_results import RunResults
from cycleda.store.results import read_tables
from cycleda.verification.cycle import select_overall
from cycleda.verification.summary import headline_scores, pivot_scores, pool_scores, robust_scores

INTERVAL_CAPTION = "Shading is the 95 % block-bootstrap interval."
_ORDER = {name: place for place, name in enumerate(STATE_BOUNDS)}
_MAX_POINTS = 400  # on a curve against time
_MAX_VARIABLES = 15  # in one figure


def add_verdict(page: Document, results: RunResults) -> None:
    """Add the cards on the run's health and skill, and the table of RMSE over all levels."""
    table = headline_scores(select_overall(results.late_tables["scores"])) if results.references else pd.DataFrame()
    page.add("cards", cards=[("health", *health_card(results.status)), ("skill-summary", *skill_card(table))])
    if len(table):
        first, last = (format_time(results.late_cycles[end]) for end in (0, -1))
        page.table("skill", table.dropna(axis=1, how="all"))
        page.text(
            f"RMSE over all levels. All pooled scores on this page are for {first} to {last}, the later "
            "half of the run. The free run starts from the same mean state and sees no observations. "
            "The spread is the background's."
        )
    if len(robust := robust_scores(results.late_tables["scores"])):
        page.table("robust", robust)
        page.text(
            "The same against withheld observations, beside the robust RMSE, which leaves out the gross errors. Those "
            "are found from the reports alone, so every run leaves out the same."
        )
    page.data("scores", results.pooled)


def add_errors(page: Document, results: RunResults) -> None:
    """Add the errors against time, level and lead, and the scores by platform and region."""
    if not results.references:
        return
    series = results.series
    page.section("Errors")
    page.data("series", series.drop(columns="level_hpa"))
    curves, size = _coarsen_series(series)
    for against in results.references:
        together = f" Each point pools {size} cycles." if size > 1 else ""
        caption = f"RMSE against {REFERENCES[against]}, and ensemble spread, over all levels.{together}"
        rows = _keep_top_variables(curves[curves["against"] == against])
        page.figure(f"errors-{against}", figures.plot_error_series(rows), caption)
    overall_rows = results.customary.query("platform == '' and region == '' and variable != 'precip'")
    for against in results.references[:2]:
        rows = overall_rows[overall_rows["against"] == against]
        if against != "truth":  # their RMSE includes the observations' own error
            rows = rows[rows["score"] != "spread_over_rmse"]
        if len(aloft := rows[rows["level_hpa"].notna() & rows["source"].isin(("background", "analysis"))]):
            caption = f"Profiles against {REFERENCES[against]}. {INTERVAL_CAPTION}"
            page.figure(f"profiles-{against}", figures.plot_profiles(_keep_top_variables(aloft, 6)), caption)
        if against == results.references[0] and (rows["source"] == "forecast").any():
            caption = f"Forecasts against {REFERENCES[against]} over all levels, from the analysis at lead 0."
            all_levels = _keep_top_variables(rows[rows["level_hpa"].isna()])
            page.figure("leads", figures.plot_error_growth(all_levels), f"{caption} {INTERVAL_CAPTION}")
    together = results.customary.query(
        "level_hpa.isna() and variable != 'precip' and score in ('rmse', 'robust_rmse', 'bias', 'mad', 'spread')"
    )
    for name, other in (("platform", "region"), ("region", "platform")):
        rows = together[(together[name] != "") & (together[other] == "")].sort_values(
            [name, "against", "variable"], kind="stable"
        )
        page.table(f"{name}s", pivot_scores(rows[[name, *rows.columns.drop(name)]]), folded=f"Scores by {name}")


def add_ensemble(page: Document, results: RunResults) -> None:
    """Add the rank histograms and the CRPS, if the run scored its members."""
    if "ranks" not in results.late_tables:
        return
    ranks = pool_ranks(results.late_tables["ranks"])
    page.section("Ensemble")
    page.data("ranks", ranks)
    source, lead = ranks.sort_values(["source", "lead_hours"]).iloc[0][["source", "lead_hours"]]
    shown = (ranks["source"] == source) & (ranks["lead_hours"] == lead) & ranks["against"].isin(results.references[:2])
    for against, rows in ranks[shown].groupby("against"):
        noise = "" if against == "truth" else " The members carry noise of the observations' error."
        caption = f"Rank histograms of the {lead:g} h {source} against {REFERENCES[against]}. "
        caption += f"Flat is reliable, a U too narrow and a dome too wide.{noise}"
        page.figure(f"ranks-{against}", figures.plot_rank_histograms(_keep_top_variables(rows)), caption)
    rows = results.customary.query(
        "level_hpa.isna() and platform == '' and region == '' and score in ('crps', 'crps_fair')"
    )
    page.table("crps", pivot_scores(rows), folded="CRPS over all levels")


def add_precipitation(page: Document, results: RunResults) -> None:
    """Add the contingency and neighbourhood scores and the monthly totals, if rain was verified."""
    rain = results.customary[results.customary["variable"] == "precip"]
    if rain.empty:
        return
    page.section("Precipitation")
    leads = np.unique(rain.loc[rain["source"] == "forecast", "lead_hours"])
    drawn = rain[(rain["source"] != "forecast") | rain["lead_hours"].isin([*leads[:1], *leads[-1:]])]
    drawn = drawn.sort_values("lead_hours", kind="stable").assign(
        line=drawn["source"].mask(drawn["source"] == "forecast", drawn["lead_hours"].map("{:g} h forecast".format))
    )
    for against, rows in drawn.groupby("against", sort=False):
        what = f"{format_duration(results.experiment.interval)} totals against {REFERENCES[against]}"
        caption = f"Scores of {what}. {INTERVAL_CAPTION}"
        page.figure(f"events-{against}", figures.plot_event_scores(rows[rows["width"].isna()]), caption)
        if (near := rows[rows["width"].notna()])["value"].notna().any():
            caption = f"Neighbourhood scores of {what}. Brier skill is relative to the free run."
            page.figure(f"neighbourhoods-{against}", figures.plot_neighbourhood_scores(near), caption)
    page.table("precipitation", pivot_scores(rain[rain["threshold"].isna()]))
    months = monthly_totals(results.full_tables["amounts"], pd.Timedelta(results.experiment.interval))
    summary = "Monthly totals in mm, as means over the area or the gauges"
    page.table("months", months.dropna(axis=1, how="all"), folded=summary)
    page.data("monthly", months)


def add_impact(page: Document, results: RunResults) -> None:
    """Add the observation impact (EFSO) by platform and station, if the run computed it."""
    if "total" not in results.full_tables:
        return
    tables = (
        results.late_tables
        if "total" in results.late_tables
        else read_tables(results.run, ["total", "stations"], results.records)
    )
    total, values = tables["total"], tables["stations"]
    kinds, stations = (pool_impact(values, by) for by in (["platform", "variable"], ["platform", "station"]))
    on_ring = set(values["variable"]) == {"x"}
    unit, norm = ("", "mean square error") if on_ring else (" (J/kg)", "error in moist total energy")
    page.section("Impact")
    caption = (
        f"What the observations of {len(total):,} cycles did to the {total['lead_hours'].iloc[0]:g} h "
        f"forecast's {norm} against {'the truth' if results.experiment.twin else 'the analysis'}, by EFSO. "
        "Negative values helped."
    )
    page.figure("impact", run_figures.plot_impact_summary(total, kinds, stations, unit), caption)
    fixed = stations[stations["platform"] != SOUNDER] if results.experiment.observations.radiances else stations
    if len(fixed) and not on_ring:
        caption = "The impact of each station. Blue helped, and red hurt."
        page.figure("impact-map", run_figures.plot_impact_map(fixed, unit), caption)
    page.table("impact", stations[::-1], folded="The stations, from the most harmful")
    for name, table in (("cycles", results.full_tables["total"]), ("platforms", kinds), ("stations", stations)):
        page.data(f"impact-{name}", table)


def _coarsen_series(series: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    codes, cycles = pd.factorize(series["cycle"], sort=True)
    if (size := -(-len(cycles) // _MAX_POINTS)) <= 1:
        return series, 1
    middle = cycles[np.minimum(codes // size * size + size // 2, len(cycles) - 1)]
    return pool_scores(series.assign(cycle=middle), ["against", "variable", "source", "cycle"]), size


def _keep_top_variables(rows: pd.DataFrame, most: int = _MAX_VARIABLES) -> pd.DataFrame:
    weight = rows["count" if "count" in rows else "cases"]
    kept = rows[rows["variable"].isin(weight.groupby(rows["variable"]).sum().nlargest(most).index)]
    return kept.sort_values("variable", key=lambda names: names.map(_ORDER), kind="stable")
