"""A run's report."""

import re
from collections import Counter
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.base.times import format_duration, format_time
from cycleda.grids.fields import STATE_BOUNDS
from cycleda.observations.downloads import redact_url
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.flags import flag_reasons
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.table import OK
from cycleda.report import figures, run_figures
from cycleda.report.cards import REFERENCES, health, skill
from cycleda.report.coverage import coverage_figure
from cycleda.report.document import Document
from cycleda.report.pooling import monthly_totals, pooled_impact, pooled_ranks, pooled_scores
from cycleda.report.style import styled
from cycleda.store import provenance
from cycleda.store.layout import EXPERIMENT, cycle_folder
from cycleda.store.records import CycleRecord
from cycleda.store.results import read_tables
from cycleda.store.run import experiment_of
from cycleda.store.status import status_and_records
from cycleda.verification.cycle import overall
from cycleda.verification.spectra import spectrum
from cycleda.verification.summary import headline, in_customary_units, pool_scores, widened

INTERVALS = "Shading is the 95 % block-bootstrap interval."

_ORDER = {name: place for place, name in enumerate(STATE_BOUNDS)}
_MAX_POINTS = 400  # on a curve against time
_MAX_VARIABLES = 15  # in one figure
_SPECTRA_CYCLES = 8
_FATES = {
    ASSIMILATED: "",
    WITHHELD: "it only verifies",
    OK: "it passed every check, and the method uses none",
}
_OTHER = "its file, or one of observations.filters, flags it so"


def write_report(run: Path) -> Path:
    with styled():
        return _Report(run).write()


class _Report:
    def __init__(self, run: Path) -> None:
        self.run, self.experiment = run, experiment_of(run)
        self.status, self.records = status_and_records(run)
        self.series = overall(read_tables(run, ["scores"], self.records, brief=True)["scores"])
        self.page = Document(run / "report", self.status["name"])
        cycles = self.series["cycle"].unique()
        self.late_cycles = cycles[len(cycles) // 2 :]
        late = [entry for entry in self.records if not len(cycles) or entry[0] >= self.late_cycles[0]]
        self.late = read_tables(run, records=late)
        early = read_tables(run, ["amounts", "total"], self.records[: len(self.records) - len(late)])
        self.whole = {
            name: pd.concat([part[name] for part in (early, self.late) if name in part], ignore_index=True)
            for name in {"amounts", "total"} & (early.keys() | self.late.keys())
        }
        self.pooled = pooled_scores(self.late)
        self.readable = in_customary_units(self.pooled)
        self.references = [name for name in REFERENCES if name in set(self.late["scores"]["against"])]

    def write(self) -> Path:
        page = self.page
        self._verdict()
        self._timeline()
        self._errors()
        self._ensemble()
        self._observations()
        self._analysis()
        self._precipitation()
        self._impact()
        page.section("Settings")
        page.add("settings", text=_without_secrets((self.run / EXPERIMENT).read_text(encoding="utf-8")))
        path = page.save()
        for pattern in ("figures/*.pdf", "data/*.csv", "data/*.nc"):  # of an earlier report
            for outdated in set(page.folder.glob(pattern)) - set(page.written):
                outdated.unlink()
        return path

    def _verdict(self) -> None:
        table = headline(overall(self.late["scores"])) if self.references else pd.DataFrame()
        self.page.add("cards", cards=[("health", *health(self.status)), ("skill-summary", *skill(table))])
        if len(table):
            first, last = (format_time(self.late_cycles[end]) for end in (0, -1))
            self.page.table("skill", table.dropna(axis=1, how="all"))
            self.page.text(
                f"RMSE over all levels. All pooled scores on this page are for {first} to {last}, the later "
                "half of the run. The free run starts from the same mean state and sees no observations. "
                "The spread is the background's."
            )
        self.page.data("scores", self.pooled)

    def _timeline(self) -> None:
        page, cycles = self.page, self.status["cycles"]
        if not cycles:
            return
        page.section("Timeline")
        caption = "The state of each cycle, any warnings, and the time of each stage."
        page.figure("timeline", run_figures.timeline(self.status, self.experiment.interval), caption)
        warnings = pd.DataFrame(self.status["warnings"][::-1], columns=["kind", "first", "last", "message"])
        page.table("warnings", warnings)
        page.data("warnings", warnings)
        troubles = [
            {"cycle": cycle["cycle"], "state": cycle["state"], "cause": cause}
            for cycle in reversed(cycles)
            for cause in (
                [cycle["error"]]
                if cycle["error"]
                else [f"replaced member {n}: {why}" for n, why in cycle["failed_members"].items()]
            )
        ]
        page.table("failures", pd.DataFrame(troubles))
        page.data("failures", pd.DataFrame(troubles))
        rows = [
            {name: cycle[name] for name in ("cycle", "state", "seconds")}
            | {f"{stage}_seconds": seconds for stage, seconds in cycle["stages"].items()}
            | cycle["flags"]
            for cycle in cycles
        ]
        page.data("cycles", pd.DataFrame(rows))

    def _errors(self) -> None:
        if not self.references:
            return
        page, series = self.page, self.series
        page.section("Errors")
        page.data("series", series.drop(columns="level_hpa"))
        curves, size = _fewer_points(series)
        for against in self.references:
            together = f" Each point pools {size} cycles." if size > 1 else ""
            caption = f"RMSE against {REFERENCES[against]}, and ensemble spread, over all levels.{together}"
            page.figure(
                f"errors-{against}", figures.error_curves(_commonest(curves[curves["against"] == against])), caption
            )
        whole = self.readable.query("platform == '' and region == '' and variable != 'precip'")
        for against in self.references[:2]:
            rows = whole[whole["against"] == against]
            if against != "truth":  # their RMSE includes the observations' own error
                rows = rows[rows["score"] != "spread_over_rmse"]
            if len(aloft := rows[rows["level_hpa"].notna() & rows["source"].isin(("background", "analysis"))]):
                caption = f"Profiles against {REFERENCES[against]}. {INTERVALS}"
                page.figure(f"profiles-{against}", figures.profiles(_commonest(aloft, 6)), caption)
            if against == self.references[0] and (rows["source"] == "forecast").any():
                caption = (
                    f"Forecasts against {REFERENCES[against]} over all levels, from the analysis at lead 0. {INTERVALS}"
                )
                page.figure("leads", figures.lead_curves(_commonest(rows[rows["level_hpa"].isna()])), caption)
        together = self.readable.query(
            "level_hpa.isna() and variable != 'precip' and score in ('rmse', 'bias', 'mad', 'spread')"
        )
        for name, other in (("platform", "region"), ("region", "platform")):
            rows = together[(together[name] != "") & (together[other] == "")].sort_values(
                [name, "against", "variable"], kind="stable"
            )
            page.table(f"{name}s", widened(rows[[name, *rows.columns.drop(name)]]), folded=f"Scores by {name}")

    def _ensemble(self) -> None:
        if "ranks" not in self.late:
            return
        page, ranks = self.page, pooled_ranks(self.late["ranks"])
        page.section("Ensemble")
        page.data("ranks", ranks)
        source, lead = ranks.sort_values(["source", "lead_hours"]).iloc[0][["source", "lead_hours"]]
        shown = (ranks["source"] == source) & (ranks["lead_hours"] == lead) & ranks["against"].isin(self.references[:2])
        for against, rows in ranks[shown].groupby("against"):
            noise = "" if against == "truth" else " The members carry noise of the observations' error."
            caption = f"Rank histograms of the {lead:g} h {source} against {REFERENCES[against]}. "
            caption += f"Flat is reliable, a U too narrow and a dome too wide.{noise}"
            page.figure(f"ranks-{against}", figures.rank_histograms(_commonest(rows)), caption)
        rows = self.readable.query(
            "level_hpa.isna() and platform == '' and region == '' and score in ('crps', 'crps_fair')"
        )
        page.table("crps", widened(rows), folded="CRPS over all levels")

    def _observations(self) -> None:
        totals = sum((Counter(record.flags) for _, record in self.records), Counter[str]())
        if not totals:
            return
        page, order = self.page, sorted(totals, key=lambda flag: (flag != ASSIMILATED, -totals[flag]))
        page.section("Observations")
        time = max(
            reversed(self.records[-4:]),
            key=lambda entry: len(entry[1].innovation_stats.get("platforms", ())) + bool(entry[1].flags),
        )[0]
        if (
            (path := cycle_folder(self.run, time).feedback).exists()
            and "x" not in set((table := provenance.read_table(path))["variable"])
            and len(table)
        ):
            usable = table["flag"].isin((ASSIMILATED, WITHHELD, OK)).to_numpy()
            page.figure("coverage", coverage_figure(table, usable), f"The observations of {format_time(time)}.")
        flags = pd.DataFrame([record.flags for _, record in self.records], columns=order)
        figure = run_figures.fates([time for time, _ in self.records], flags, self.experiment.interval)
        page.figure("fates", figure, "What became of each cycle's observations.")
        rows = [
            (
                flag,
                totals[flag],
                100 * totals[flag] / totals.total(),
                (_FATES | flag_reasons()).get(flag, _OTHER),
            )
            for flag in order
        ]
        page.table("fates", pd.DataFrame(rows, columns=["flag", "values", "%", "why"]))

    def _analysis(self) -> None:
        whole = [entry for entry in self.records[-50:] if not _lacks_fields(self.run, *entry)]
        if not whole:
            return
        time = next((time for time, record in reversed(whole) if record.flags.get(ASSIMILATED)), whole[-1][0])
        page, files = self.page, cycle_folder(self.run, time)
        before, after = (provenance.read(files.mean(stage)) for stage in ("background", "analysis"))
        page.section("Analysis")
        what = "Increments of the mean, with the assimilated sites as dots," if "level" in after.dims else "The means"
        page.figure(
            "increments",
            run_figures.increments(before, after, provenance.read_table(files.feedback)),
            f"{what} at {format_time(time)}.",
        )
        box, found = self.experiment.verification.box, []
        for time, _ in whole[len(whole) // 2 :][-_SPECTRA_CYCLES:] if "u" in after else ():
            files = cycle_folder(self.run, time)
            paths = {"free": files.free, "background": files.mean("background"), "analysis": files.mean("analysis")}
            for source, path in (paths | ({"truth": files.truth} if self.experiment.twin else {})).items():
                if (table := spectrum(provenance.read(path), box)) is not None:
                    found.append(table.assign(source=source))
        if found:
            table = (
                pd.concat(found).groupby(["source", "wavenumber", "wavelength_km"], sort=False, as_index=False).mean()
            )
            where = "in the verification box" if box else "of the domain, or 20°N to 70°N of a global one"
            page.figure(
                "spectra",
                figures.spectra(table),
                f"Kinetic-energy spectra by DCT {where}, averaged over levels and the last cycles.",
            )
            page.data("spectra", table)

    def _precipitation(self) -> None:
        page, rain = self.page, self.readable[self.readable["variable"] == "precip"]
        if rain.empty:
            return
        page.section("Precipitation")
        leads = np.unique(rain.loc[rain["source"] == "forecast", "lead_hours"])
        drawn = rain[(rain["source"] != "forecast") | rain["lead_hours"].isin([*leads[:1], *leads[-1:]])]
        drawn = drawn.sort_values("lead_hours", kind="stable").assign(
            line=drawn["source"].mask(drawn["source"] == "forecast", drawn["lead_hours"].map("{:g} h forecast".format))
        )
        for against, rows in drawn.groupby("against", sort=False):
            what = f"{format_duration(self.experiment.interval)} totals against {REFERENCES[against]}"
            page.figure(
                f"events-{against}", figures.event_scores(rows[rows["width"].isna()]), f"Scores of {what}. {INTERVALS}"
            )
            if (near := rows[rows["width"].notna()])["value"].notna().any():
                caption = f"Neighbourhood scores of {what}. Brier skill is relative to the free run."
                page.figure(f"neighbourhoods-{against}", figures.neighbourhood_scores(near), caption)
        page.table("precipitation", widened(rain[rain["threshold"].isna()]))
        months = monthly_totals(self.whole["amounts"], pd.Timedelta(self.experiment.interval))
        page.table(
            "months",
            months.dropna(axis=1, how="all"),
            folded="Monthly totals in mm, as means over the area or the gauges",
        )
        page.data("monthly", months)

    def _impact(self) -> None:
        if "total" not in self.whole:
            return
        tables = self.late if "total" in self.late else read_tables(self.run, ["total", "stations"], self.records)
        page, total, values = self.page, tables["total"], tables["stations"]
        kinds, stations = (pooled_impact(values, by) for by in (["platform", "variable"], ["platform", "station"]))
        on_ring = set(values["variable"]) == {"x"}
        unit, norm = ("", "mean square error") if on_ring else (" (J/kg)", "error in moist total energy")
        page.section("Impact")
        caption = (
            f"What the observations of {len(total):,} cycles did to the {total['lead_hours'].iloc[0]:g} h "
            f"forecast's {norm} against {'the truth' if self.experiment.twin else 'the analysis'}, by EFSO. "
            "Negative values helped."
        )
        page.figure("impact", run_figures.impact_summary(total, kinds, stations, unit), caption)
        if not on_ring:
            page.figure(
                "impact-map",
                run_figures.impact_map(stations, unit),
                "The impact of each station. Blue helped, and red hurt.",
            )
        page.table("impact", stations[::-1], folded="The stations, from the most harmful")
        for name, table in (("cycles", self.whole["total"]), ("platforms", kinds), ("stations", stations)):
            page.data(f"impact-{name}", table)


def _fewer_points(series: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    codes, cycles = pd.factorize(series["cycle"], sort=True)
    if (size := -(-len(cycles) // _MAX_POINTS)) <= 1:
        return series, 1
    middle = cycles[np.minimum(codes // size * size + size // 2, len(cycles) - 1)]
    return pool_scores(series.assign(cycle=middle), ["against", "variable", "source", "cycle"]), size


def _commonest(rows: pd.DataFrame, most: int = _MAX_VARIABLES) -> pd.DataFrame:
    weight = rows["count" if "count" in rows else "cases"]
    kept = rows[rows["variable"].isin(weight.groupby(rows["variable"]).sum().nlargest(most).index)]
    return kept.sort_values("variable", key=lambda names: names.map(_ORDER), kind="stable")


def _lacks_fields(run: Path, time: datetime, record: CycleRecord) -> bool:
    return any("member" not in name for name in record.damaged_files(cycle_folder(run, time)))


def _without_secrets(settings: str) -> str:
    """Reports are passed around, and a URL can hold a password or a token."""
    return re.sub(r"\w+://\S+", lambda url: redact_url(url[0]).partition("?")[0], settings)
